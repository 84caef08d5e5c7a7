"""The central solve against which true errors are measured. It shares no kernel with a protocol or the certificate."""

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.jit import kernel

DIRECT_SOLVE_PAGES = 2000
_MOST_SWEEPS = 200_000
# A page is passed over while it has less than this share of the mean residual for its links.
_NOT_WORTH_IT = 0.5


def reference_solve(graph: Graph, damping: float) -> Array:
    """Solve y = damping A y + v as far as float64 goes, and normalise."""
    pages = graph.page_count
    teleport = np.full(pages, 1 / pages) if graph.teleport is None else np.array(graph.teleport[:], np.float64)
    if damping > 0.99 and pages <= DIRECT_SOLVE_PAGES:
        total = _factored(graph, damping, teleport)
    else:
        weights = np.empty(0) if graph.weights is None else np.ascontiguousarray(graph.weights[:], np.float64)
        targets = np.ascontiguousarray(graph.targets[:], np.int32).view(np.uint32)
        total = _gauss_seidel(np.ascontiguousarray(graph.offsets[:], np.int64), targets, weights, damping, teleport)
        if not len(total):
            raise InputError(f"damping {damping} is too close to 1 for a reference solve; give --reference off")
    return total / total.sum()


def _factored(graph: Graph, damping: float, teleport: Array) -> Array:
    from scipy.sparse import diags_array, eye_array
    from scipy.sparse.linalg import spsolve

    links = graph.adjacency()
    out_weight = links.sum(axis=1)
    shares = np.divide(damping, out_weight, out=np.zeros(len(teleport)), where=out_weight > 0)
    return np.atleast_1d(spsolve((eye_array(len(teleport)) - (diags_array(shares) @ links).T).tocsc(), teleport))


@kernel()
def _gauss_seidel(offsets: Array, targets: Array, weights: Array, damping: float, residual: Array) -> Array:
    """Pass each page's residual on along its links, until next to none is left. Return nothing if that takes too long.

    A dangling page only collects, so it needs no turn.
    """
    y, shares, gains = np.zeros(len(residual)), np.zeros(len(residual)), np.zeros(len(residual))
    linking, count, left = np.empty(len(residual), np.uint32), 0, 0.0
    for page in range(len(residual)):
        total = loop = 0.0
        for link in range(offsets[page], offsets[page + 1]):
            weight = weights[link] if len(weights) else 1.0
            total, loop = total + weight, loop + weight * (targets[link] == page)
        if total > 0:
            shares[page], gains[page] = damping / total, 1 / (1 - damping * loop / total)
            linking[count], count, left = page, count + 1, left + residual[page]
    for _ in range(_MOST_SWEEPS):
        if left <= 1e-16:
            for page in range(len(y)):
                y[page] += residual[page]
            return y
        least = _NOT_WORTH_IT * left / (len(targets) + count)
        for page in linking[:count]:
            start, end = np.uint64(offsets[page]), np.uint64(offsets[page + 1])
            if residual[page] > least * (end - start + 1):
                amount = residual[page] * gains[page]
                y[page], sent = y[page] + amount, amount * shares[page]
                for link in range(start, end):
                    residual[targets[link]] += sent * weights[link] if len(weights) else sent
                residual[page] = 0
        left = 0.0
        for page in linking[:count]:
            left += residual[page]
    return y[:0]
