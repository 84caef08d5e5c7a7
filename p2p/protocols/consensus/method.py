"""What holds for a whole run of consensus over all links: the graphs that suit its weights, and its limit."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.problems.base import Inspection, wants_reference
from p2p.problems.consensus import closed_components, require_undirected
from p2p.protocols.method import ConsensusMethod

_QUICK_ITERATIONS = 1000
_DIRECT_SOLVE_LINKS = 400_000


class StaticMethod(ConsensusMethod):
    def inspect(self, graph: Graph) -> Inspection:
        config = self.config
        self._check_weights(graph)
        inspection = super().inspect(graph)
        labels, closed = closed_components(graph)
        if len(closed) == 1 and wants_reference(graph, config) and inspection.initial is not None:
            root = np.flatnonzero(labels == labels[closed[0]])
            shares = self._shares_of_the_limit(graph, root)
            if shares is None:
                inspection.notes.append("predicting the agreed value needs a large solve; give --reference on")
            else:
                inspection.facts["predicted_value"] = (shares @ inspection.initial[root]).squeeze()
        return inspection

    def _check_weights(self, graph: Graph) -> None:
        if self.config.weights == "metropolis":
            require_undirected(graph, "weights: metropolis")
        if self.config.weights == "given" and graph.has_ratios_only:
            raise InputError("weights: this prepared graph keeps only the ratios of a page's weights; prepare it again")
        if self.config.weights == "given" and graph.weight_exponents is None:
            raise InputError("weights: given needs a graph with weights, and this one has none; give --weights equal")

    def _shares_of_the_limit(self, graph: Graph, root: Array) -> Array | None:
        """Return the left Perron vector of W, on the agents that reach all others."""
        from scipy.sparse import diags_array, tril, triu

        if self.config.weights == "metropolis":
            return np.full(len(root), 1 / len(root))
        if self.config.weights == "given" and graph.weight_exponents is not None:
            links = (diags_array(np.ldexp(1.0, graph.weight_exponents[:])) @ graph.adjacency()).tocsr()[root][:, root]
            own = np.where(links.diagonal() > 0, links.diagonal(), 1.0)
        else:
            links = graph.adjacency()[root][:, root].astype(bool).astype(np.float64)
            own = np.ones(len(root))
        return _left_perron_vector((triu(links, 1) + tril(links, -1)).tocsr(), own, self.config.reference == "on")


def _left_perron_vector(links: Any, own: Array, at_any_cost: bool) -> Array | None:
    """With p = shares / (own + incoming weight), the equations are incoming weight * p = links @ p."""
    from scipy.sparse import diags_array

    incoming = links.sum(axis=0)
    total = incoming + own
    p = np.full(len(total), 1 / total.sum())
    for _ in range(_QUICK_ITERATIONS):
        p, before = (own * p + links @ p) / total, p
        if np.abs(p - before) @ total < 1e-15:
            break
    else:
        if links.nnz > _DIRECT_SOLVE_LINKS and not at_any_cost:
            return None
        from scipy.sparse.linalg import spsolve

        pinned = int(np.argmax(p))
        free = np.arange(len(p)) != pinned
        system = (diags_array(incoming) - links)[free][:, free].tocsc()
        p[free] = spsolve(system, links[:, [pinned]].toarray()[free, 0] * p[pinned])
    return p * total / (p @ total)
