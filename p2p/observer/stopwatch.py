"""The time that a solve takes, less that of measuring it."""

from collections.abc import Iterator
from contextlib import contextmanager

from p2p.jit import seconds_at_work
from p2p.transport.world import World


class Stopwatch:
    """Starts on all processes together."""

    def __init__(self, world: World) -> None:
        self._world = world
        world.barrier()
        self._zero = seconds_at_work()

    @property
    def seconds(self) -> float:
        return seconds_at_work() - self._zero

    def set(self, seconds: float) -> None:
        self._zero = seconds_at_work() - seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a measurement out of the time. The wait for the slowest server before it stays in."""
        self._world.barrier()
        start = seconds_at_work()
        yield
        self._world.barrier()
        self._zero += seconds_at_work() - start
