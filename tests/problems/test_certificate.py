"""The certified bound against the residual in exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import p2p
from tests.helpers import as_matrix, direct_solve


class Fixed(p2p.PageRankProtocol):
    """Hands the certificate the vector in `parameters`."""

    def send(self, round):
        return None

    def receive(self, round, inbox): ...

    def estimate(self):
        return np.array(self.config.parameters["x"])[self.shard.pages]


def certified_and_exact(edges, x, **settings):
    pages = len(x)
    result = p2p.pagerank(
        as_matrix(edges, pages), protocol=Fixed, parameters={"x": list(x)}, rounds=1, reference="off", **settings
    )
    x, d = [Fraction(value) for value in result.values], Fraction(0.85)
    degree = np.bincount(edges[:, 0], minlength=pages).tolist()
    jump = (1 - d + d * sum(value for value, links in zip(x, degree) if not links)) / pages
    residual = [jump - value for value in x]
    for source, target in edges.tolist():
        residual[target] += d * x[source] / degree[source]
    return Fraction(result.error_bound), sum(map(abs, residual)) / (1 - d)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("tol", [None, 1e-3, 1e-8])
def test_the_bound_is_never_below_the_exact_residual(seed, tol):
    """An error far below the tolerance is of the size that the rounded flows and the allowance must cover."""
    random = np.random.default_rng(seed)
    pages = (2, 3, 12)[seed % 3]
    edges = random.integers(0, pages, (3 * pages, 2))
    x = direct_solve(edges, pages) * (1 + (tol or 1e-3) * 10.0 ** -random.integers(1, 4) * random.normal(size=pages))
    bound, exact = certified_and_exact(edges, x, simulate=2 + seed % 2, tol=tol)
    assert exact <= bound <= exact + Fraction(0.05 * (tol or 0) + 1e-13)


def test_sums_over_many_links_lose_nothing():
    """Plain addition of 60,000 equal shares errs the same way each time, and by far more than the allowance."""
    pages = 60_001
    edges = np.column_stack([np.arange(pages), np.zeros(pages, int)])
    x = np.full(pages, 0.15 / pages)
    x[0] += 0.85
    bound, exact = certified_and_exact(edges, x)
    assert exact <= bound <= exact + Fraction(3e-14)
