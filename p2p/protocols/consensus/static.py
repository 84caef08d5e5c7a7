"""Consensus over all links in every round."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import FLOATS, INTEGERS, TABLE, kernel
from p2p.problems.base import Inspection, wants_reference
from p2p.problems.consensus import closed_components
from p2p.problems.exchange import Exchange, Swap
from p2p.protocols.base import ConsensusProtocol
from p2p.protocols.method import ConsensusMethod
from p2p.protocols.wire import Inbox

_QUICK_ITERATIONS = 1000
_DIRECT_SOLVE_LINKS = 400_000


class StaticMethod(ConsensusMethod):
    def inspect(self, graph: Graph) -> Inspection:
        inspection, config = super().inspect(graph), self.config
        labels, closed = closed_components(graph)
        if len(closed) == 1 and wants_reference(graph, config) and inspection.initial is not None:
            root = np.flatnonzero(labels == labels[closed[0]])
            weights = _left_perron_vector(graph.adjacency()[root][:, root], config.reference == "on")
            if weights is None:
                inspection.notes.append("predicting the agreed value needs a large solve; give --reference on")
            else:
                inspection.facts["predicted_value"] = (weights @ inspection.initial[root]).squeeze()
        return inspection


class StaticConsensus(ConsensusProtocol):
    """A slot carries the sum of the values for one agent. Under loss, an agent averages what arrived."""

    method = StaticMethod
    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()
        self.own_terms = 1 + self.shard.to_own_pages(np.ones(shard.size))

    def setup(self) -> Exchange[None]:
        links = self.shard.to_other_servers(np.ones(self.shard.size))
        self.slot_terms = (yield Swap(self.shard.boundary, links.astype(np.int32))).astype(np.float64)
        self.all_terms = self.own_terms + self.shard.from_other_servers(self.slot_terms)

    def send(self, round: int) -> Array:
        return self.shard.to_other_servers(self.x)

    def work(self, round: int) -> None:
        self.sums = self.shard.to_own_pages(self.x)

    def receive(self, round: int, inbox: Inbox) -> None:
        values, terms = inbox.values, self.all_terms
        if not all(inbox.heard_from.tolist()) and not (arrived := inbox.arrived).all():
            values = values * arrived[:, None]
            terms = self.own_terms + self.shard.from_other_servers(self.slot_terms * arrived)
        _average(self.sums, self.shard.boundary.in_pages, values, terms, self.x)

    def estimate(self) -> Array:
        return self.x


def _left_perron_vector(adjacency: Any, at_any_cost: bool) -> Array | None:
    """With p = weights / (1 + in-degree), the equations are in-degree * p = links @ p."""
    from scipy.sparse import diags_array, tril, triu

    links = (triu(adjacency, 1) + tril(adjacency, -1)).astype(bool).astype(np.float64).tocsr()
    degree = links.sum(axis=0)
    p = np.full(len(degree), 1 / (degree + 1).sum())
    for _ in range(_QUICK_ITERATIONS):
        p, before = (p + links @ p) / (degree + 1), p
        if np.abs(p - before) @ (degree + 1) < 1e-15:
            break
    else:
        if links.nnz > _DIRECT_SOLVE_LINKS and not at_any_cost:
            return None
        from scipy.sparse.linalg import spsolve

        pinned = int(np.argmax(p))
        free = np.arange(len(p)) != pinned
        system = (diags_array(degree) - links)[free][:, free].tocsc()
        p[free] = spsolve(system, links[:, [pinned]].toarray()[free, 0] * p[pinned])
    return p * (degree + 1) / (p @ (degree + 1))


@kernel(TABLE, INTEGERS, TABLE, FLOATS, TABLE)
def _average(sums: Array, in_pages: Array, received: Array, terms: Array, x: Array) -> None:
    for column in range(x.shape[1]):
        for slot, agent in enumerate(in_pages):
            sums[agent, column] += received[slot, column]
        for agent in range(len(x)):
            x[agent, column] = (x[agent, column] + sums[agent, column]) / terms[agent]
