"""Consensus over all links in every round."""

import numpy as np

from p2p.arrays import Array, runs_of
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.graph.union import Union
from p2p.jit import FLAGS, FLOATS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.problems.exchange import Exchange, Swap
from p2p.protocols.base import ConsensusProtocol, Joinable
from p2p.protocols.consensus.method import StaticMethod
from p2p.protocols.wire import Inbox, Wire


class StaticConsensus(Joinable, ConsensusProtocol):
    """A slot carries the sum of the values for one agent. Under loss, an agent averages what arrived."""

    method = StaticMethod
    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()
        self.wire = Wire("values", shard.boundary, self.x.shape[1:], steady=True)
        self.sums = np.zeros_like(self.x)
        self.outflow = np.zeros((shard.out_slots, self.x.shape[1]))
        self.own_terms = 1 + self.shard.to_own_pages(np.ones(shard.size))
        # Spelled out once: with a thousand small servers in a process, look-ups are much of a round.
        self.inner, self.outer = self.shard.inner[:2], self.shard.outer[:2]

    def setup(self) -> Exchange[None]:
        boundary = self.shard.boundary
        links = self.shard.to_other_servers(np.ones(self.shard.size))
        slot_terms = yield Swap(boundary, links.astype(np.int32))
        # For each in-slot: its neighbour, its agent, and how many values it sums.
        self.in_slots = np.column_stack([runs_of(boundary.in_offsets), boundary.in_pages, slot_terms]).astype(np.int64)

    def stand_in_for(self, parts: list["StaticConsensus"], union: Union) -> None:
        super().stand_in_for(parts, union)
        boundary, terms = self.shard.boundary, np.concatenate([part.in_slots[:, 2] for part in parts])
        self.in_slots = np.column_stack([runs_of(boundary.in_offsets), boundary.in_pages, terms]).astype(np.int64)

    def send(self, round: int) -> Array:
        _sum_along(*self.outer, self.x, self.outflow)
        return self.outflow

    def work(self, round: int) -> None:
        _sum_along(*self.inner, self.x, self.sums)

    def receive(self, round: int, inbox: Inbox) -> None:
        _average(self.sums, self.own_terms, self.in_slots, inbox.heard_from, inbox.values, self.x)

    def estimate(self) -> Array:
        return self.x


@kernel(INTEGERS, "u4[::1]", TABLE, TABLE)
def _sum_along(offsets: Array, targets: Array, x: Array, sums: Array) -> None:
    sums[:] = 0
    for column in range(x.shape[1]):
        for agent in range(len(x)):
            for link in range(np.uint64(offsets[agent]), np.uint64(offsets[agent + 1])):
                sums[targets[link], column] += x[agent, column]


@kernel(TABLE, FLOATS, WHOLE_TABLE, FLAGS, TABLE, TABLE)
def _average(sums: Array, own_terms: Array, in_slots: Array, heard_from: Array, received: Array, x: Array) -> None:
    terms = own_terms.copy()
    for slot in range(len(in_slots)):
        if heard_from[in_slots[slot, 0]]:
            agent = in_slots[slot, 1]
            terms[agent] += in_slots[slot, 2]
            for column in range(x.shape[1]):
                sums[agent, column] += received[slot, column]
    for column in range(x.shape[1]):
        for agent in range(len(x)):
            x[agent, column] = (x[agent, column] + sums[agent, column]) / terms[agent]
