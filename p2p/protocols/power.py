"""The distributed power method, the baseline."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.graph.union import Union, share
from p2p.jit import FLOATS, INTEGERS, LINKS, kernel
from p2p.problems.exchange import Tally
from p2p.protocols.base import Joinable, PageRankProtocol, Protocol
from p2p.protocols.following import Following
from p2p.protocols.method import PageRankMethod
from p2p.protocols.stop_tests import ResidualTest
from p2p.protocols.warm import awaited_after_change, awaited_at_start, still_awaited
from p2p.protocols.wire import Inbox, Wire


class PowerMethod(PageRankMethod):
    stop_test = ResidualTest
    forgets_lies = sends_flows = takes_mirrors = True


class Power(Joinable, Following, PageRankProtocol):
    """x(k+1) = (1-m) A x(k) + m v, with the last inflow heard from each neighbour.

    A round sends one float64 for each slot. The step just taken is the
    residual of the previous vector, and the next residual is at most 1-m times it.
    """

    method = PowerMethod
    saved = ("x", "last_step", "awaited")
    saved_by_page = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.wire = Wire("values", shard.boundary, steady=True)
        self.x = self.start_vector()
        self.last_step = np.array([1.0, 0.0, 0.0])
        self.awaited = awaited_at_start(shard)
        # Where the pages of each server that it plays start.
        self.starts = np.array([0, shard.size])

    def can_join(self) -> bool:
        return not len(self.awaited)

    def stand_in_for(self, parts: list["Power"], union: Union) -> None:
        self.starts = union.pages
        share(self, parts, "x", union.pages)
        share(self, parts, "last_step", 3 * np.arange(len(parts) + 1))

    def reports(self) -> Array:
        return self.last_step.reshape(-1, 3).copy()

    def send(self, round: int) -> Array:
        self.shares = self.x * self.shard.scale
        return self.shard.to_other_servers(self.shares)

    def work(self, round: int) -> None:
        self.arriving = self.shard.to_own_pages(self.shares)

    def receive(self, round: int, inbox: Inbox) -> None:
        self.awaited = still_awaited(self.awaited, round, inbox)
        if len(self.awaited):
            return
        shard, damping = self.shard, self.config.damping
        inflow = shard.heeded(inbox.values)
        _step(
            *shard.boundary.in_links,
            inflow,
            shard.teleport,
            damping,
            self.starts,
            self.x,
            self.arriving,
            self.last_step,
        )

    def follow(self, shard: Shard) -> None:
        self.awaited = awaited_after_change(self.awaited, shard)
        self.move_to(shard)

    def estimate(self) -> Array:
        return self.x

    def report(self) -> Tally:
        return Tally(self.last_step.tolist())

    def warm_start(self, round: int, estimate: Array) -> Array:
        self.x, self.awaited = estimate.copy(), self.awaited[:0]
        outflow = self.send(round)
        self.work(round)
        return outflow


@kernel(LINKS, FLOATS, FLOATS, "f8", INTEGERS, FLOATS, FLOATS, FLOATS)
def _step(
    offsets: Array, pages: Array, shares: Array, inflow: Array, v: Array, damping: float, starts: Array, x: Array,
    arriving: Array, reports: Array,
) -> None:  # fmt: skip
    """Add the inflow to `arriving`, take the step, and fill in the fields of each server's `Residual`."""
    for slot in range(len(inflow)):
        for link in range(offsets[slot], offsets[slot + 1]):
            arriving[pages[link]] += inflow[slot] * shares[link] if len(shares) else inflow[slot]
    for server in range(len(starts) - 1):
        size = signed = mass = 0.0
        for page in range(np.uint64(starts[server]), np.uint64(starts[server + 1])):
            following = damping * arriving[page] + (1 - damping) * v[page]
            change, x[page] = following - x[page], following
            size, signed, mass = size + abs(change), signed + change, mass + following
        reports[3 * server], reports[3 * server + 1], reports[3 * server + 2] = damping * size, damping * signed, mass


def choose(config: Config) -> type[Protocol]:
    return Power
