"""The in-process transport, and the interface that the MPI one extends."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError

Value = TypeVar("Value")


class World:
    """The processes of a job. Each hosts some servers: here, one process hosts them all.

    `send` carries all that servers say to each other. The rest are collectives, for loading and for
    the observer, so that MPI's own point-to-point count equals the ledger.
    """

    transport = "simulated"
    rank = 0
    size = 1
    # The server that this process started as, if it is a real rank.
    first_rank: int | None = None

    def __init__(self, servers: int) -> None:
        self.host_of = [0] * servers
        self.message_limit = 2**30
        self._mailboxes: dict[tuple[int, int], deque[Array]] = defaultdict(deque)

    @property
    def servers(self) -> int:
        return len(self.host_of)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def versions(self) -> dict[str, str]:
        return {}

    def hosted_by(self, rank: int) -> list[int]:
        return [server for server, host in enumerate(self.host_of) if host == rank]

    def mailbox(self, source: int, target: int) -> deque[Array]:
        """Return the queue in which messages from `source` arrive, in the order sent."""
        return self._mailboxes[source, target]

    def send(self, source: int, target: int, message: Array) -> None:
        """Send bytes that nobody will change."""
        self._mailboxes[source, target].append(message)

    def poll(self) -> None:
        """Move what has arrived into the mailboxes."""

    def wait(self, done: Callable[[], Any]) -> None:
        if not done():
            raise RuntimeError("a server waits for a message that no server will send")

    def finish_sends(self) -> None:
        """Leave no request pending."""

    def swap_counts(self, counts: Array, sizes: list[int]) -> Callable[[], Array]:
        """Start to give each process `sizes[rank]` of `counts`, and to get as many. Return what waits for those."""
        return lambda: counts

    def gather(self, rows: Any) -> Array:
        """Give a row for each hosted server, and get those of all."""
        return np.array(rows, np.float64)

    def maxima(self, row: Any) -> Array:
        """Give a few numbers, and get the largest of each over all processes, in few messages."""
        return np.array(row, np.float64)

    def barrier(self) -> None:
        """Wait for every process."""

    def broadcast(self, value: Value) -> Value:
        """Return the root's value."""
        return value

    def exchange(self, outgoing: dict[int, Any]) -> dict[int, Any]:
        """Hand objects to other processes, by rank. Return those handed to this one, by rank."""
        return outgoing

    def collect(self, values: list[Value]) -> list[Value]:
        """Give a value for each hosted server. The root gets all, in the order of the servers."""
        received = self.exchange({0: dict(zip(self.hosted_by(self.rank), values))})
        merged = {server: value for part in received.values() for server, value in part.items()}
        return [merged[server] for server in sorted(merged)]

    def deal(self, outgoing: dict[tuple[int, int], Value]) -> dict[int, dict[int, Value]]:
        """Hand objects from server to server, keyed by both. Return them by target, then by source."""
        by_rank: dict[int, dict] = defaultdict(dict)
        for (source, target), value in outgoing.items():
            by_rank[self.host_of[target]][source, target] = value
        dealt: dict[int, dict[int, Value]] = defaultdict(dict)
        for part in self.exchange(by_rank).values():
            for (source, target), value in part.items():
                dealt[target][source] = value
        return dealt

    def together(self, action: Callable[[], Value]) -> Value:
        """Run `action`, which must not communicate. If any process refuses its input, all do."""
        problem, value = None, None
        try:
            value = action()
        except InputError as error:
            problem = str(error)
        problems = self.exchange(dict.fromkeys(range(self.size), problem) if problem else {})
        if problems:
            raise InputError(problems[min(problems)]).on_every_rank()
        return value  # type: ignore[return-value]

    def on_root(self, action: Callable[[], Value]) -> Value:
        """As `together`, but only the root runs `action`. The others get None."""
        return self.together(action if self.is_root else lambda: None)  # type: ignore[return-value]

    def from_root(self, action: Callable[[], Value]) -> Value:
        """As `on_root`, but every process gets the value."""
        return self.broadcast(self.on_root(action))

    def require_survival(self, setting: str) -> None:
        raise InputError(
            f"{setting} needs real ranks under Open MPI 5: give --ranks 2 or more. "
            "In the simulator, use a crash, or stop the job and `p2p resume` it"
        ).on_every_rank()

    def agree_to_end(self) -> None:
        """Return on every process, or report a death on every one."""

    def is_death(self, error: BaseException) -> bool:
        """Whether `error` says that another process is gone."""
        return False

    def without_the_dead(self) -> list[int]:
        """Deal the servers of dead processes to the survivors, and return them."""
        raise NotImplementedError

    def fail(self, error: BaseException, announce: Callable[[BaseException], int]) -> None:
        """End a job whose other processes do not know of `error`. One of them calls `announce`."""
