"""Messages to and from the servers of other processes."""

import numpy as np

from p2p.arrays import Array
from p2p.faults.decisions import LinkFaults
from p2p.network.links import COPY, Framing, promised_round
from p2p.transport.world import World


class Remote:
    """Knows from each link's promise, and from its faults, which messages will come. It never waits for another.

    A delayed message travels at once, and waits at its receiver. The receiving protocol learns nothing from this.
    """

    def __init__(self, world: World, links: Array, indices: Array, faults: LinkFaults | None, framing: Framing) -> None:
        """`indices` are the links whose neighbour is elsewhere. `faults` has those links, towards this process."""
        self.world = world
        self.faults = faults
        self.framing = framing
        self.indices = indices.tolist()
        self.ends = dict(zip(self.indices, links[["server", "neighbour"]][indices].tolist()))
        self.mailboxes = [world.mailbox(neighbour, server) for server, neighbour in self.ends.values()]
        # The round of the next message that each neighbour sends.
        self.due = [0] * len(self.indices)
        self._copies: list[tuple[int, ...]] = []
        self._messages: list[Array] = []
        self._end = 0

    def start(self, links: Array) -> None:
        """Learn, while loading, when each neighbour will first send."""
        dealt = self.world.deal({ends: int(links["due"][index]) for index, ends in self.ends.items()})
        self.due = [dealt[server][neighbour] for server, neighbour in self.ends.values()]

    def send(self, copies: Array, buffer: Array) -> None:
        for link, _, _, _, start, end in copies.tolist():
            if ends := self.ends.get(link):
                self.world.send(ends[0], ends[1], buffer[start:end])

    def receive(self, round: int, needed: int) -> tuple[Array, Array]:
        """Return what was sent up to `round`, and its bytes. Wait for all that was sent up to `needed`."""
        self.world.poll()
        self.world.wait(lambda: self._take(round) > needed)
        copies = np.array(self._copies, COPY)
        buffer = np.concatenate(self._messages) if self._messages else np.empty(0, np.uint8)
        self._copies, self._messages, self._end = [], [], 0
        return copies, buffer

    def _take(self, round: int) -> int:
        """Take what is in the mailboxes. Return the first round of which a message may still be missing."""
        due = self.due
        for at, mailbox in enumerate(self.mailboxes):
            while (stamp := due[at]) <= round:
                fates = self.faults.fates(stamp, np.array([at]))[0].tolist() if self.faults else [0]
                delays = [delay for delay in fates if delay >= 0]
                if len(mailbox) < len(delays):
                    break
                due[at] = promised_round(mailbox[0], stamp, self.framing) if delays else stamp + 1
                for delay in delays:
                    message, start = mailbox.popleft(), self._end
                    self._end += len(message)
                    self._messages.append(message)
                    self._copies.append((self.indices[at], 0, stamp, stamp + delay, start, self._end))
        return min(due, default=round + 1)
