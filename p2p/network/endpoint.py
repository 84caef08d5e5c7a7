"""Where one server's protocol meets the network: headers, faults and the ledger.

In each round a running server attempts one message, perhaps empty, to each server that it links to.
The receiver works out from the faults how many will come, so it never waits for a lost one.
"""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.shard import Shard
from p2p.network.bits import pack_integers, unpack_integers
from p2p.network.channels import open_channel
from p2p.network.encoding import NOTHING, pack_numbers, unpack_number
from p2p.network.faults import DROPPED, NO_COPY, LinkFaults
from p2p.network.ledger import Ledger
from p2p.network.world import RELIABLE, ROUNDS, World
from p2p.protocols.wire import Wire
from p2p.store.state import EndpointState


class Endpoint:
    """One server's links. It packs what the protocol sends, applies the faults, and counts every byte."""

    def __init__(self, world: World, shard: Shard, config: Config, trace: Array) -> None:
        self.world, self.server, self.neighbours = world, shard.server, shard.boundary.neighbours
        faults = config.faults
        self.lossy = faults.touch_messages
        self.mended = self.lossy and faults.recovery == "sums"
        self.has_epochs = self.mended and faults.wipe_memory
        # A message carries its round only where it could arrive in another.
        self.stamped = self.lossy or config.schedule == "async"
        self.link_of = {neighbour: link for link, neighbour in enumerate(self.neighbours)}
        # Acknowledgements and epochs must also travel against the links.
        self.out_links, self.in_links = (
            np.flatnonzero((np.diff(offsets) > 0) | self.mended).tolist()
            for offsets in (shard.boundary.out_offsets, shard.boundary.in_offsets)
        )
        links = [(self.server, self.neighbours[link]) for link in self.out_links]
        links += [(self.neighbours[link], self.server) for link in self.in_links]
        self.fates = LinkFaults(faults, config.seed, trace, links) if self.lossy else None
        self.mailboxes = [world.mailbox(neighbour, self.server, ROUNDS) for neighbour in self.neighbours]
        self.ledger = Ledger(self.neighbours)
        self.owed = [0] * len(self.neighbours)
        # By the round of arrival: delayed messages that this server sent, and links that owe it one.
        self.held: dict[int, list[tuple[int, Array, str]]] = {}
        self.due: dict[int, list[int]] = {}
        self.open(None, 1)

    def open(self, wire: Wire | None, round: int) -> None:
        """Use `wire` from `round` on. Messages of earlier rounds belong to another, and are ignored."""
        self.wire, self.opened = wire, round
        self.forget(0)

    def forget(self, epoch: int) -> None:
        """Lose all that the links remember. A new epoch tells the neighbours to do the same."""
        self.channel = open_channel(self.wire, self.lossy, self.mended) if self.wire else None
        self.epoch, self.their_epochs = epoch, [0] * len(self.neighbours)

    def post(self, round: int, values: Array | None, stage: str, running: bool = True) -> None:
        """Send this round's messages. Those already delayed arrive even if the server is down."""
        counts, channel = self.ledger.counts, self.channel
        if channel and running:
            if values is not None and values.shape != channel.out_shape:
                raise InputError(
                    f"protocol: send() returned shape {values.shape}; a row an out-slot makes {channel.out_shape}"
                )
            channel.load(values)
        if self.fates is None:
            for link in self.out_links:
                counts["attempted"][link] += 1
                self._hand_over(link, ROUNDS, self._pack(link, round), stage)
            for link in self.in_links:
                self.owed[link] += 1
            return
        fates = self.fates.delays(round)
        for link, delays in zip(self.out_links if running else (), fates):
            message = self._pack(link, round)
            counts["attempted"][link] += 1
            counts["duplicated"][link] += delays[1] != NO_COPY
            for delay in delays:
                if delay == DROPPED:
                    counts["dropped"][link] += 1
                    counts["dropped_bytes"][link] += len(message)
                elif delay != NO_COPY:
                    counts["in_flight"][link] += 1
                    self.held.setdefault(round + delay, []).append((link, message, stage))
        for link, message, sent_in_stage in self.held.pop(round, ()):
            counts["in_flight"][link] -= 1
            self._hand_over(link, ROUNDS, message, sent_in_stage)
        for link, delays in zip(self.in_links, fates[len(self.out_links) :]):
            for delay in delays:
                if delay >= 0:
                    self.due.setdefault(round + delay, []).append(link)
        for link in self.due.pop(round, ()):
            self.owed[link] += 1

    def _pack(self, link: int, round: int) -> Array:
        body, plain = self.channel.pack(link, round) if self.channel else (NOTHING, 0)
        if not self.stamped:
            return body
        epochs = (self.epoch, self.their_epochs[link]) if self.has_epochs and self.channel else ()
        message = np.concatenate([np.frombuffer(pack_numbers(round, *epochs), np.uint8), body])
        if self.mended:
            self.ledger.counts["recovery_bytes"][link] += max(len(message) - plain, 0)
        return message

    def _hand_over(self, link: int, lane: int, message: Array, stage: str) -> None:
        pieces = self.world.send(self.server, self.neighbours[link], lane, message)
        self.ledger.count_sent(link, len(message), pieces, stage)

    def has_all(self) -> bool:
        """Whether every message of the rounds so far has arrived."""
        for link in self.in_links:  # noqa: SIM110  (a generator costs more than the test)
            if len(self.mailboxes[link]) < self.owed[link]:
                return False
        return True

    def take_owed(self, round: int) -> None:
        for link in self.in_links:
            while self.owed[link] > 0:
                self._take(link, round)

    def take_arrived(self, round: int, horizon: int) -> None:
        """Take what is there, but for messages sent after `horizon`, whose wire may not be open yet."""
        # Mass from a later round depends on draws that this server has yet to use, which would bias an average.
        horizon = round if self.wire and self.wire.kind == "mass" else horizon
        for link in self.in_links:
            mailbox = self.mailboxes[link]
            while mailbox and unpack_number(mailbox[0])[0] <= horizon:
                self._take(link, horizon)

    def _take(self, link: int, stamp: int) -> None:
        body = self.mailboxes[link].popleft()
        self.owed[link] -= 1
        self.ledger.counts["delivered"][link] += 1
        if self.stamped:
            stamp, body = unpack_number(body)
        if self.channel is None or stamp < self.opened or (self.mended and not len(body)):
            return
        if self.has_epochs:
            theirs, body = unpack_number(body)
            mine, body = unpack_number(body)
            if theirs > self.their_epochs[link]:
                self.their_epochs[link] = theirs
                self.channel.reset(link)
            if (theirs, mine) != (self.their_epochs[link], self.epoch):
                return
        self.channel.unpack(link, stamp, body)

    def send_reliably(self, neighbour: int, rows: Array, stage: str) -> None:
        link, flat = self.link_of[neighbour], rows.flatten()
        message = pack_integers(flat.astype(np.int64)) if flat.dtype.kind == "i" else flat.view(np.uint8)
        self.ledger.counts["attempted"][link] += 1
        self.ledger.counts["reliable_bytes"][link] += len(message)
        self._hand_over(link, RELIABLE, message, stage)

    def receive_reliably(self, neighbour: int, rows: Array) -> None:
        mailbox = self.world.mailbox(neighbour, self.server, RELIABLE)
        self.world.wait(mailbox.__len__)
        self.ledger.counts["delivered"][self.link_of[neighbour]] += 1
        message = mailbox.popleft()
        flat = unpack_integers(message, rows.size) if rows.dtype.kind == "i" else message.view(rows.dtype)
        rows[:] = flat.reshape(rows.shape)

    def state(self) -> EndpointState:
        """Valid when nothing is owed, as between two rounds of lockstep."""
        channel = self.channel.state() if self.channel else None
        return EndpointState(
            self.held, self.due, self.opened, self.epoch, self.their_epochs, channel, self.ledger.state()
        )

    def restore(self, wire: Wire | None, state: EndpointState) -> None:
        self.open(wire, state.opened)
        self.held, self.due = state.held, state.due
        self.epoch, self.their_epochs = state.epoch, state.their_epochs
        self.ledger.restore(state.ledger)
        if self.channel and state.channel:
            self.channel.restore(state.channel)
