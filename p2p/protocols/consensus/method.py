"""What holds for a whole run of consensus over all links: the graphs that suit its weights, and its limit."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.graph.model import ORIENTATION, Graph
from p2p.problems.base import Inspection, wants_reference
from p2p.problems.consensus import closed_components, require_undirected
from p2p.problems.mixing_matrix import sum_to_one, weights_as_given
from p2p.protocols.method import ConsensusMethod

_QUICK_ITERATIONS = 1000
_DIRECT_SOLVE_LINKS = 400_000


class StaticMethod(ConsensusMethod):
    def inspect(self, graph: Graph) -> Inspection:
        config = self.config
        self._check_weights(graph)
        inspection = super().inspect(graph)
        labels, closed = closed_components(graph)
        if config.weights == "given":
            inspection.notes += self._doubts_of_given_weights(graph)
        facts = inspection.facts
        has_a_limit = facts.get("rows_sum_to_one", True) and (facts.get("second_largest_modulus") or 0) < 1 - 1e-12
        if len(closed) == 1 and has_a_limit and wants_reference(graph, config) and inspection.initial is not None:
            root = np.flatnonzero(labels == labels[closed[0]])
            shares = self._shares_of_the_limit(graph, root)
            if shares is None:
                inspection.notes.append("predicting the agreed value needs a large solve; give --reference on")
            else:
                inspection.facts["predicted_value"] = (shares @ inspection.initial[root]).squeeze()
        return inspection

    def _check_weights(self, graph: Graph) -> None:
        weights = self.config.weights
        if weights == "metropolis":
            require_undirected(graph, "weights: metropolis")
        if weights == "given" and graph.has_ratios_only:
            raise InputError("weights: this prepared graph keeps only the ratios of a page's weights; prepare it again")
        if weights in ("given", "matrix") and graph.weight_exponents is None:
            raise InputError(f"weights: {weights} needs a graph with weights, and this has none; give --weights equal")

    def _doubts_of_given_weights(self, graph: Graph) -> list[str]:
        links, read, doubts = weights_as_given(graph), graph.provenance, []
        sides = (0, 1) if read.reading.startswith(ORIENTATION) else (0,)
        # People round the entries.
        if any(sum_to_one(links.sum(axis=side), 1e-2) for side in sides) and (1 in sides or self._lacks_loops(graph)):
            doubts.append(
                "the weights sum to 1, as in a mixing matrix. Given weights are links from each row to its columns, "
                "scaled, and an agent with no loop counts itself 1; to run x(k+1) = W x(k), give --weights matrix"
            )
        if read.left_out.get("weight zero") and not isinstance(graph.targets, np.ndarray):
            doubts.append("a prepared graph has no links of weight 0; if an agent's own is 0, give the file itself")
        return doubts

    @staticmethod
    def _lacks_loops(graph: Graph) -> bool:
        has_loop = graph.adjacency().diagonal() > 0
        return not (has_loop if graph.zero_loops is None else has_loop | graph.zero_loops).all()

    def _shares_of_the_limit(self, graph: Graph, root: Array) -> Array | None:
        """Return the left Perron vector of W, on the agents that reach all others."""
        from scipy.sparse import tril, triu

        weights = self.config.weights
        if weights == "metropolis":
            return np.full(len(root), 1 / len(root))
        if weights == "equal":
            links, own = graph.adjacency()[root][:, root].astype(bool).astype(np.float64), np.ones(len(root))
        else:
            links = weights_as_given(graph)[root][:, root]
            zero_loops = None if graph.zero_loops is None else graph.zero_loops[root]
            own = links.diagonal() if weights == "matrix" else own_weights_given(links.diagonal(), zero_loops)
        if len(root) == 1:
            return np.ones(1)
        return _left_perron_vector((triu(links, 1) + tril(links, -1)).tocsr(), own, self.config.reference == "on")


def own_weights_given(loop_weights: Array, zero_loops: Array | None) -> Array:
    """An agent counts itself 1, unless a loop states otherwise."""
    return np.where(loop_weights > 0, loop_weights, 1.0 if zero_loops is None else 1.0 - zero_loops)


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
