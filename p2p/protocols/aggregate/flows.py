"""The protocol of a stage that only hands a fixed vector's flows to the neighbours."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.protocols.aggregate.level import outflow_of
from p2p.protocols.base import PageRankProtocol
from p2p.protocols.wire import Inbox, Wire


class FlowExchange(PageRankProtocol):
    """Sends the flows of z once. Where messages can be lost, the network repeats them."""

    saved = ("z", "inflow", "unheard", "unsent")

    def __init__(self, shard: Shard, config: Config, z: Array) -> None:
        super().__init__(shard, config)
        self.z = z
        self.wire = Wire("values", shard.boundary, precise=True, reliable=True)
        self.inflow = np.zeros(len(shard.boundary.in_pages))
        self.unheard = np.diff(shard.boundary.in_offsets) > 0
        self.unsent, self.sending = True, False

    def send(self, round: int) -> Array | None:
        self.sending, self.unsent = self.unsent, False
        return outflow_of(self.shard, self.z) if self.sending else None

    def links_worked(self) -> float:
        return super().links_worked() * self.sending

    def receive(self, round: int, inbox: Inbox) -> None:
        self.inflow = inbox.values.copy()
        self.unheard = self.unheard & ~inbox.heard_from

    def estimate(self) -> Array:
        return self.z

    @property
    def waiting(self) -> bool:
        return bool(self.unheard.any())
