"""How a process knows that a round has ended, when other processes host the neighbours of its servers."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from p2p.arrays import Array
from p2p.transport.world import World

_LONGEST_NAP = 0.001


class Pacer:
    """Counts are of all messages so far, for each link to another process."""

    # The round takes just the messages that it waited for. Else it takes all that have come.
    is_exact = True
    # What pacing has put on the wire from this process.
    wire_bytes = 0

    def tell(self, round: int, sent: list[int]) -> None:
        """Called once the messages of the round have left."""

    def wait(self, round: int) -> list[int]:
        """Return how many messages must have come before the round ends."""
        raise NotImplementedError

    def settle(self) -> None:
        """Called when all processes pause between two rounds."""


class ByMessages(Pacer):
    """Each link that has slots speaks in every round, so its messages pace the rounds."""

    def __init__(self, speaks: list[bool]) -> None:
        self._speaks, self._rounds = speaks, 0

    def wait(self, round: int) -> list[int]:
        self._rounds += 1
        return [self._rounds * speaks for speaks in self._speaks]


class ByCounts(Pacer):
    """Stands in for a clock: neighbouring processes tell each other how many messages to wait for."""

    def __init__(self, world: World, ends: Array, lead: int, overhead: int) -> None:
        """`ends` has a server and a neighbour for each link. A round waits for the counts of `lead` rounds before."""
        self._world, self._lead, self.is_exact = world, lead, not lead
        hosts = np.array(world.host_of)[ends[:, 1]]
        # Both sides list the links between them by sender, and then by receiver.
        self._told = np.lexsort((ends[:, 1], ends[:, 0], hosts))
        self._heard = np.argsort(np.lexsort((ends[:, 0], ends[:, 1], hosts)))
        self._sizes = np.bincount(hosts, minlength=world.size).tolist()
        self._bytes_a_round = 8 * len(ends) + overhead * len(set(hosts.tolist()))
        self._under_way: deque[Callable[[], Array]] = deque()

    def tell(self, round: int, sent: list[int]) -> None:
        self._under_way.append(self._world.swap_counts(np.array(sent, np.int64)[self._told], self._sizes))
        self.wire_bytes += self._bytes_a_round

    def wait(self, round: int) -> list[int]:
        if len(self._under_way) <= self._lead:
            return [0] * len(self._heard)
        return self._under_way.popleft()()[self._heard].tolist()

    def settle(self) -> None:
        while self._under_way:
            self._under_way.popleft()()


class ByWallClock(Pacer):
    """Each round lasts as long as it should, as in a deployed system. What has not come by then is late."""

    is_exact = False

    def __init__(self, world: World, links: int, length: float, now: Callable[[], float]) -> None:
        """`now` gives seconds that leave out the observer's pauses."""
        self._world, self._none, self._length, self._now = world, [0] * links, length, now
        self._zero: float | None = None

    def tell(self, round: int, sent: list[int]) -> None:
        if self._zero is None:
            self._world.barrier()
            self._zero = self._now() - (round - 1) * self._length

    def wait(self, round: int) -> list[int]:
        assert self._zero is not None
        while (left := self._zero + round * self._length - self._now()) > 0:
            self._world.poll()
            time.sleep(min(left, _LONGEST_NAP))
        return self._none

    def settle(self) -> None:
        self._zero = None
