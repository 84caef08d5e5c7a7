"""What can be said of the W in x(k+1) = W x(k), before it is run."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.graph.model import Graph
from p2p.problems.base import Inspection

# Sums this near 1 differ from it by rounding alone.
_ROUNDING = 1e-12
# ARPACK needs more rows than it keeps vectors. A matrix with no more than those is as small as they are.
_VECTORS = 80
_MOST_WORK = 2e8


def weights_as_given(graph: Graph) -> Any:
    """Return the links as a SciPy matrix, row = source, with the weights that they came with."""
    from scipy.sparse import diags_array

    if graph.weight_exponents is None:
        return graph.adjacency()
    return (diags_array(np.ldexp(1.0, graph.weight_exponents[:])) @ graph.adjacency()).tocsr()


def sum_to_one(sums: Array, within: float = _ROUNDING) -> bool:
    return bool((np.abs(sums - 1) <= within).all())


def describe(graph: Graph, inspection: Inspection, at_any_cost: bool) -> None:
    """Add W's facts to the summary."""
    matrix = weights_as_given(graph).T
    rows, modulus = matrix.sum(axis=1), _second_largest_modulus(matrix, at_any_cost)
    inspection.facts |= {"rows_sum_to_one": sum_to_one(rows), "columns_sum_to_one": sum_to_one(matrix.sum(axis=0))}
    inspection.facts["second_largest_modulus"] = modulus
    if modulus is None:
        inspection.notes.append("the matrix's second eigenvalue needs a long solve; give --reference on")
    if not sum_to_one(rows):
        farthest = rows[np.argmax(np.abs(rows - 1))]
        hint = "; its columns do, so see --transpose" if inspection.facts["columns_sum_to_one"] else ""
        inspection.notes.append(f"a row of the matrix sums to {farthest:.15g}, so agreeing agents would not rest{hint}")


def _second_largest_modulus(matrix: Any, at_any_cost: bool) -> float | None:
    from scipy.sparse.linalg import ArpackError, eigs

    size = matrix.shape[0]
    if size <= 2 * _VECTORS:
        return float(np.sort(np.append(np.abs(np.linalg.eigvals(matrix.toarray())), 0))[-2])
    restarts = None if at_any_cost else max(int(_MOST_WORK / (_VECTORS * (matrix.nnz + 4 * size))), 2)
    start = np.random.default_rng(0).random(size)
    try:
        values = eigs(matrix, 4, ncv=_VECTORS, v0=start, maxiter=restarts, tol=1e-12, return_eigenvectors=False)
    except ArpackError:
        return None
    return float(np.sort(np.abs(values))[-2])
