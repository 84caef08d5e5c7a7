"""Ratio consensus (Hadjicostis, Vaidya and Dominguez-Garcia): the exact mean on a directed graph."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.problems.consensus import AVERAGE
from p2p.protocols.base import ConsensusProtocol, Protocol
from p2p.protocols.method import ConsensusMethod
from p2p.protocols.wire import Inbox, Wire

_SURE_DIGITS = 1e12


class AverageMethod(ConsensusMethod):
    problem = AVERAGE

    def caveats(self) -> list[str]:
        if self.conditions.forgets:
            return ["a server that loses its memory loses mass, so the agreed value is not the mean"]
        if self.conditions.unmended:
            return ['with recovery = "none", mass is lost or repeated, so the agreed value is not the mean']
        return []


class RatioConsensus(ConsensusProtocol):
    """An agent holds (y, w) = (x(0), 1), keeps 1/(out-degree + 1) of both, and sends as much on each link.

    No mass is lost, so y/w tends to the mean. The network turns the mass into running sums.
    """

    method = AverageMethod
    saved = ("mass", "ratio")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.ratio = self.start_vector()
        self.mass = np.column_stack([self.ratio, np.ones(shard.size)])
        self.wire = Wire("mass", shard.boundary, self.mass.shape[1:], precise=True)
        self.shares = (self.shard.out_degree + 1.0)[:, None]

    def send(self, round: int) -> Array:
        self.mass /= self.shares
        return self.shard.to_other_servers(self.mass)

    def work(self, round: int) -> None:
        self.mass += self.shard.to_own_pages(self.mass)

    def receive(self, round: int, inbox: Inbox) -> None:
        self.mass += self.shard.from_other_servers(inbox.values)
        # An agent that hears nothing for long runs out of mass. It keeps its last ratio, where a new one would be
        # made of rounding errors. A link's total weight grows by about 1 a round.
        least = max(1e-280, _SURE_DIGITS * round * (self.wire.resolution if self.wire else 0))
        np.divide(self.mass[:, :-1], self.mass[:, -1:], out=self.ratio, where=self.mass[:, -1:] > least)

    def estimate(self) -> Array:
        return self.ratio


def choose(config: Config) -> type[Protocol]:
    return RatioConsensus
