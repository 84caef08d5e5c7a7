"""Consensus with equal weights, on a graph that switches."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.protocols.base import ConsensusProtocol
from p2p.protocols.following import Following
from p2p.protocols.wire import Inbox, Wire


class SwitchingConsensus(Following, ConsensusProtocol):
    """A slot carries the sum of the values for one agent, and their number, which only the sender knows."""

    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()
        self.wire = Wire("values", shard.boundary, (self.x.shape[1] + 1,), precise=True, sparse=True)

    def follow(self, shard: Shard) -> None:
        self.move_to(shard.plain())

    def send(self, round: int) -> Array:
        self.terms = np.column_stack([self.x, np.ones(len(self.x))])
        return self.shard.to_other_servers(self.terms)

    def work(self, round: int) -> None:
        self.terms += self.shard.to_own_pages(self.terms)

    def receive(self, round: int, inbox: Inbox) -> None:
        terms = self.terms + self.shard.from_other_servers(inbox.values * inbox.arrived[:, None])
        self.x = terms[:, :-1] / terms[:, -1:]

    def estimate(self) -> Array:
        return self.x
