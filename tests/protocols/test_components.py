"""The solver by strong components, and the runs that lean on it."""

import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

import p2p
from p2p.graph.components import number_components
from p2p.graph.shard import Links
from p2p.protocols.components.solver import ComponentSolver
from tests.helpers import assert_identical, direct_solve, distance, execute


def random_links(seed, pages, degree, weighted=False):
    random = np.random.default_rng(seed)
    sources = random.integers(pages, size=int(degree * pages))
    targets = (sources + random.integers(-9, 14, len(sources))) % pages
    weights = random.uniform(0.01, 5, len(sources)) if weighted else np.ones(len(sources))
    matrix = scipy.sparse.csr_array((weights, (sources, targets)), (pages, pages))
    if not weighted:
        matrix.data[:] = 1
    return matrix, Links(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data[: weighted * matrix.nnz]
    )


@pytest.mark.parametrize("degree", [0.5, 1.5, 4])
def test_components_are_scipys_and_come_after_all_that_link_to_them(degree):
    matrix, links = random_links(1, 500, degree)
    labels = np.zeros(500, np.uint32)
    count = number_components(links.offsets, links.targets, labels)
    expected_count, expected = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
    assert count == expected_count == len(set(zip(labels, expected)))
    sources, targets = matrix.nonzero()
    assert (labels[sources] <= labels[targets]).all()


@pytest.mark.parametrize("seed", range(24))
def test_it_agrees_with_a_direct_solve(seed):
    random = np.random.default_rng(seed)
    pages, damping = int(random.choice([1, 7, 9, 60, 900])), random.choice([0.5, 0.85, 0.999])
    matrix, links = random_links(seed, pages, random.choice([1, 2, 6]), weighted=bool(seed % 2))
    kept = random.uniform(0, 0.5, pages) if seed % 3 == 0 else np.zeros(pages)
    shares = damping * (1 - kept) / np.maximum(matrix.sum(axis=1), 1e-9)
    system = scipy.sparse.diags_array(1 - damping * kept) - matrix.T @ scipy.sparse.diags_array(shares)
    right = random.normal(size=pages) * (random.random(pages) < 0.6)
    solver = ComponentSolver(links, shares, damping * kept if kept.any() else None)
    exact = np.atleast_1d(scipy.sparse.linalg.spsolve(system.tocsc(), right))
    for precision in (1e-3, 1e-11):
        assert distance(solver.solve(right, precision), exact) <= precision * np.abs(right).sum() / (1 - damping)


@pytest.mark.slow
def test_a_cpu_with_no_vector_instructions_gets_the_same_bits(tmp_path, monkeypatch):
    expected = p2p.pagerank("web:3000", tol=1e-12, reference="off")
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    program = "import p2p; p2p.pagerank('web:3000', tol=1e-12, reference='off', out='generic.h5')"
    assert execute([sys.executable, "-c", program]).returncode == 0
    assert np.array_equal(p2p.load("generic.h5").values, expected.values)


def test_two_servers_cut_a_large_graph_between_its_components():
    """Even pages and odd ones form a component each, so that a cut by page number would cross both ways."""
    pages = np.arange(140_000)
    edges = np.vstack([np.column_stack([pages, (pages + step) % len(pages)]) for step in (2, 4, 6, -2)])
    edges = np.vstack([edges, np.column_stack([pages[:400:2], pages[1:400:2]])])
    settings = {"tol": 1e-10, "reference": "off", "trajectory": False}
    whole = p2p.pagerank(edges, simulate=2, **settings)
    assert np.array_equal(whole.page_servers, pages % 2) and whole.summary["rounds"] <= 8
    assert distance(whole.values, direct_solve(edges, len(pages))) <= whole.summary["error_bound"] <= 1e-10
    assert_identical(whole, p2p.pagerank(edges, ranks=2, **settings))
    by_runs = p2p.pagerank(edges, simulate=2, whole_components=False, **settings)
    assert (np.diff(by_runs.page_servers) >= 0).all() and by_runs.summary["rounds"] > 20
