"""The schedule in which every server waits for its neighbours in every round."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.engine.carrier import count_waiting
from p2p.engine.server import Detail, Sample, Server
from p2p.network.world import World
from p2p.problems.exchange import Tally


class Lockstep:
    """Moves the hosted servers from one stop test to the next. Here, that is one round."""

    overlaps = False

    def __init__(self, world: World, servers: list[Server], round: int, limit: int) -> None:
        self.world, self.servers, self.round, self.limit = world, servers, round, limit
        self._has_all = servers[0].endpoint.has_all if len(servers) == 1 else self._all_have_all

    def advance(self) -> None:
        self.round = round = self.round + 1
        for server in self.servers:
            server.begin(round)
        self._wait(self._has_all)
        for server in self.servers:
            server.finish(round)

    def _all_have_all(self) -> bool:
        return all(server.endpoint.has_all() for server in self.servers)

    def _wait(self, done: Callable[[], Any]) -> None:
        start = perf_counter()
        self.world.wait(done)
        count_waiting(self.world, self.servers, start)

    def reports(self) -> list[Tally]:
        """Return each hosted server's report as of `round`."""
        return [server.report() for server in self.servers]

    def samples(self, detail: Detail) -> list[Sample]:
        """Return each hosted server as of `round`."""
        return [server.sample(detail) for server in self.servers]

    def gather(self, rows: Any) -> Array:
        done, result = self.world.start_gather(np.array(rows, np.float64))
        self._wait(done)
        return result()

    def steer(self, steering: float) -> None:
        for server in self.servers:
            server.steer(self.round, steering)

    def settle(self) -> None:
        """Bring all servers to one round, with every message that was sent taken in."""
