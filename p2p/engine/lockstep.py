"""The schedule in which every server waits for its neighbours in every round."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.engine.conversation import count_waiting
from p2p.engine.server import Detail, Glimpse, Server
from p2p.network.world import World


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

    def reports(self) -> list[Array]:
        """Return each hosted server's report as of `round`."""
        return [server.report() for server in self.servers]

    def glimpses(self, detail: Detail) -> list[Glimpse]:
        """Return each hosted server as of `round`."""
        return [server.glimpse(detail) for server in self.servers]

    def gather(self, rows: Any) -> Array:
        done, result = self.world.start_gather(np.array(rows, np.float64))
        self._wait(done)
        return result()

    def order(self, order: tuple) -> None:
        for server in self.servers:
            server.obey(self.round, order)

    def settle(self) -> None:
        """Bring all servers to one round, with every message that was sent taken in."""
