"""The network, as one process sees it. It takes its servers' messages, and says which have come when a round ends."""

from collections.abc import Callable

import numpy as np

from p2p.arrays import Array
from p2p.codec.header import Framing, reframed
from p2p.config import Config
from p2p.faults.decisions import LinkFaults
from p2p.faults.scene import Pairs, Scene
from p2p.network.flight import Queue, laid_out, post
from p2p.network.ledger import Ledger
from p2p.network.remote import Remote
from p2p.network.timing import NO_TIMES, Timing
from p2p.store.state import NetworkState
from p2p.transport.pacing import ByCounts, ByMessages, ByWallClock, Pacer
from p2p.transport.world import World

_NO_FAULTS = np.empty((0, 2), np.int64)


class Network:
    """Places count the hosted servers from 0. Time counts in hops, which on direct links are the rounds."""

    def __init__(
        self, world: World, config: Config, scene: Scene, pairs: Array, first_links: Array, timing: Timing
    ) -> None:
        """`pairs` has a server and a neighbour for each link, and `first_links` where each server's start."""
        self._world, self._config, self._pairs, self.timing = world, config, pairs, timing
        self._first_links = first_links.tolist()
        self.ledger = Ledger(pairs, first_links)
        self._opposite = _opposite_ends(pairs)
        self._faults = LinkFaults(config.faults, scene, Pairs(pairs))
        self._has_faults = config.faults.touch_messages
        is_known = config.faults.known and config.faults.take_down
        self._reverse_faults = LinkFaults(config.faults, scene, Pairs(pairs[:, ::-1])) if is_known else None
        self._queue = Queue()
        self.remote: Remote | None = None
        self._earlier_pacing_bytes = 0

    def connect(self, speaks: Array, framing: Framing, now: Callable[[], float]) -> None:
        """Reach the other processes. `speaks` flags the links on which slots come in, and `now` is the wall clock."""
        world, timing, network = self._world, self.timing, self._config.network
        self._framing, links = framing, np.flatnonzero(self._opposite < 0)
        pacer: Pacer
        if timing.pacing == "real-time":
            pacer = ByWallClock(world, len(links), network.round or 0.0, now)
        elif world.size == 1:
            return
        elif timing.pacing == "messages":
            pacer = ByMessages(speaks[links].tolist())
        else:
            pacer = ByCounts(world, self._pairs[links], timing.lead, network.overhead)
        self.remote = Remote(world, self._pairs, links, pacer, framing.stamps)

    @property
    def pacing_bytes(self) -> int:
        return self._earlier_pacing_bytes + (self.remote.pacer.wire_bytes if self.remote else 0)

    def count_earlier_pacing(self, wire_bytes: int) -> None:
        self._earlier_pacing_bytes = wire_bytes

    def known_links(self, round: int) -> tuple[Array, Array] | None:
        """With `faults.known`, return whether each link is up, and whether its reverse is."""
        return (self._faults.are_up(round), self._reverse_faults.are_up(round)) if self._reverse_faults else None

    def send(self, hop: int, messages: Array, buffer: Array, links_worked: list[float] | None) -> None:
        """Take the hop's messages, and with `network.compute` how much each server has worked."""
        times, lateness = self.timing.record(hop, messages, links_worked)
        fates, hops = _NO_FAULTS, self.timing.hops_a_round
        if self._has_faults or lateness is not None:
            # A message is late by whole rounds.
            lateness = None if lateness is None else -(-lateness // hops)
            fates = self._faults.fates(-(-hop // hops), np.ascontiguousarray(messages["link"]), lateness)
            fates = fates if hops == 1 else np.where(fates > 0, hops * fates, fates)
        parcels = post(hop, messages, fates, times, self._opposite, self.ledger.counts, self._world.message_limit)
        if not self.remote:
            self._queue.add(parcels, buffer)
            return
        self.remote.send(hop, parcels, buffer)
        if len(self._first_links) > 2:
            self._queue.add(parcels[parcels["link"] >= 0], buffer)

    def deliver(self, hop: int, reading: Array | None) -> tuple[Array, Array]:
        """End the hop. Return the messages that have come, and their bytes. Some servers may not be `reading`."""
        if self.remote:
            self._queue.add(*self.remote.receive(hop))
        until = self.timing.now
        if reading is not None:
            until = np.where(reading, until if len(until) else np.inf, -np.inf)
        return self._queue.take(hop, until[self.ledger.places] if len(until) else NO_TIMES, self.ledger.counts)

    def newest_stamp(self) -> int:
        """Return the latest round of which a message waits here."""
        return int(self._queue.parcels["sent"].max(initial=0))

    def settle(self, round: int) -> None:
        """Bring every message so far into its receiver's queue."""
        if self.remote:
            self._queue.add(*self.remote.settle(round * self.timing.hops_a_round))
        self.ledger.counts["in_flight"] = np.bincount(self._queue.parcels["link"], minlength=len(self._pairs))

    def state(self, place: int, stage: str, round: int) -> NetworkState:
        queue = self._queue.of_links(*self._first_links[place : place + 2])
        return NetworkState(
            self.ledger.state(place, stage, round), queue, tuple(self._framing), self.timing.uplink_free_at(place)
        )

    def restore(self, place: int, state: NetworkState) -> None:
        self.ledger.restore(place, state.ledger)
        queue, framing = state.queue, Framing(*state.framing)
        if queue and framing != self._framing:
            # A run that goes on to a tolerance has a stop, and so other headers, where one of set rounds had none.
            spans = zip(queue["start"], queue["end"], queue["sent"])
            queue = queue | laid_out(
                [reframed(queue["bytes"][a:b], sent, framing, self._framing) for a, b, sent in spans]
            )
        self._queue.restore(self._first_links[place], queue)
        self.timing.restore_uplink(place, state.uplink_free_at)


def _opposite_ends(pairs: Array) -> Array:
    """Return, for each (server, neighbour), the row of (neighbour, server); or if that is elsewhere, -1 - its own."""
    keys = pairs[:, 0] << 32 | pairs[:, 1]
    wanted = pairs[:, 1] << 32 | pairs[:, 0]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1 - np.arange(len(keys)))
