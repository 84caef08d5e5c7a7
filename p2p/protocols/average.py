"""Ratio consensus (Hadjicostis, Vaidya and Dominguez-Garcia): the exact mean on a directed graph."""

from typing import ClassVar

import numpy as np

from p2p.arrays import Array, padded, runs_of
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.problems.consensus import AVERAGE
from p2p.problems.exchange import Exchange
from p2p.protocols.base import ConsensusProtocol, Joinable, Protocol
from p2p.protocols.following import Following
from p2p.protocols.method import ConsensusMethod
from p2p.protocols.wire import Inbox, Wire

_SURE_DIGITS = 1e12
# With a coarse payload no weight is that sure, but one above this is still worth using.
_MOST_HELD = 1e-6


class AverageMethod(ConsensusMethod):
    problem = AVERAGE

    def caveats(self) -> list[str]:
        caveats = super().caveats()
        if self.conditions.forgets:
            caveats.insert(0, "a server that loses its memory loses mass, so the agreed value is not the mean")
        if self.conditions.unmended:
            caveats.insert(0, 'with recovery = "none", mass is lost or repeated, so the agreed value is not the mean')
        return caveats


class WithWeights(Following, ConsensusProtocol):
    """An agent holds (y, w) = (x(0), 1), and passes on shares of both. No mass is lost, so y/w tends to the mean.

    The network turns the mass into running sums. When a neighbour is given up, the server takes back all that it sent
    there, less all that it got. So those who stay hold just their own first mass, though some weights may be negative.
    """

    method = AverageMethod
    saved: ClassVar[tuple[str, ...]] = ("mass", "ratio")
    saved_when_live = ("lent",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.ratio = self.start_vector()
        self.mass = np.column_stack([self.ratio, np.ones(shard.size)])
        self.wire: Wire = Wire("mass", shard.boundary, self.mass.shape[1:], precise=True)
        # On a live shard, for each neighbour: the mass that went there, less what came.
        self.lent = np.zeros((len(shard.boundary.neighbours), self.mass.shape[1]))

    def follow(self, shard: Shard) -> None:
        assert shard.present is not None
        self.lent = padded(self.lent, len(shard.boundary.neighbours))
        taken_back = (self.newly_gone(shard)[:, None] * self.lent).sum(axis=0)
        self.mass[shard.present] += taken_back / max(np.count_nonzero(shard.present), 1)
        self.move_to(shard.plain())

    def lend(self, outflow: Array) -> Array:
        if self.shard.present is not None:
            np.add.at(self.lent, runs_of(self.shard.boundary.out_offsets), outflow)
        return outflow

    def receive(self, round: int, inbox: Inbox) -> None:
        if self.shard.present is not None:
            np.subtract.at(self.lent, runs_of(self.shard.boundary.in_offsets), inbox.values)
        self.mass += self.shard.from_other_servers(self.shard.heeded(inbox.values))
        # An agent that hears nothing for long runs out of mass. It keeps its last ratio, where a new one would be
        # made of rounding errors. A link's total weight grows by about 1 a round.
        rounding = round * self.wire.resolution
        least = _SURE_DIGITS * rounding
        if least > _MOST_HELD:
            # Lost memory can leave every weight small for good.
            least = _MOST_HELD * min(1.0, self.mass[:, -1].max(initial=0))
        least = max(least, 1e-280)
        np.divide(self.mass[:, :-1], self.mass[:, -1:], out=self.ratio, where=self.mass[:, -1:] > least)

    def estimate(self) -> Array:
        return self.ratio

    def set_values(self, values: Array) -> None:
        changed = (values != self.ratio).any(axis=1)
        self.ratio[:] = values
        self.mass[changed, :-1] = values[changed] * self.mass[changed, -1:]


class RatioConsensus(Joinable, WithWeights):
    """An agent keeps 1/(out-degree + 1) of its mass, and sends as much on each link that is up."""

    def setup(self) -> Exchange[None]:
        self.wire.steady = not self.hazards.links_fail and self.shard.present is None
        return super().setup()

    def send(self, round: int) -> Array:
        shard = self.shard
        self.mass /= (1.0 + (shard.out_weight() if self.hazards.links_fail else shard.out_degree))[:, None]
        return self.lend(shard.to_other_servers(self.mass))

    def work(self, round: int) -> None:
        self.mass += self.shard.to_own_pages(self.mass)


def choose(config: Config) -> type[Protocol]:
    return RatioConsensus
