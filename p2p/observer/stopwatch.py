"""The time that a solve takes, less that of measuring it."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from p2p.transport.world import World


class Stopwatch:
    """Starts on all processes together."""

    def __init__(self, world: World) -> None:
        self._world = world
        world.barrier()
        self._zero = perf_counter()

    @property
    def seconds(self) -> float:
        return perf_counter() - self._zero

    def set(self, seconds: float) -> None:
        self._zero = perf_counter() - seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a measurement out of the time. The wait for the slowest server before it stays in."""
        self._world.barrier()
        start = perf_counter()
        yield
        self._world.barrier()
        self._zero += perf_counter() - start
