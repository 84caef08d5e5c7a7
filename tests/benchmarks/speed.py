"""Solving and loading, beside igraph, NetworKit, PETSc and SciPy."""

import math
import os
import subprocess
from pathlib import Path

import numpy as np
import scipy.sparse

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from tests.benchmarks.measuring import crawls, edges_of, medians, show, timed, weights_of, write_edge_list
from tests.benchmarks.peers import peers_bin, seconds_of_peer
from tests.helpers import distance, link_matrix

TOLERANCE = 1e-10
IGRAPH_READS = "import igraph, timeit; print(timeit.timeit(lambda: igraph.Graph.Read_Edgelist('links.txt'), number=1))"


def scipy_power(matrix, tolerance):
    x = np.full(matrix.shape[0], 1 / matrix.shape[0])
    while True:
        following = matrix @ x
        following += (1 - following.sum()) / len(x)
        if distance(following, x) < tolerance:
            return following
        x = following


def loosest(solve, exact):
    """Give a peer the loosest tolerance with which its true error is within ours."""
    return next(t for t in TOLERANCE * 0.7 ** np.arange(-4, 30) if distance(solve(t), exact) <= TOLERANCE)


def petsc_seconds():
    places = sorted(Path("/usr/lib/petscdir").glob("*/*-real/lib/python3/dist-packages"))
    if not places:
        return math.nan
    launcher = ["/usr/bin/mpirun.openmpi", "-n", "2", "--oversubscribe", *["--allow-run-as-root"] * (os.geteuid() == 0)]
    command = [*launcher, "/usr/bin/python3", Path(__file__).with_name("with_petsc.py"), "system.npz", str(TOLERANCE)]
    environment = {"PATH": "/usr/bin:/bin", "PYTHONPATH": str(places[-1]), "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, env=environment, timeout=600))


def race(prepared):
    edges = np.column_stack(edges_of(prepared))
    pages, weights = int(edges.max()) + 1, weights_of(prepared)
    matrix = (0.85 * link_matrix(edges, pages, weights if len(weights) else None)).tocsr()
    exact = scipy_power(matrix, 1e-15)
    for_scipy = loosest(lambda tolerance: scipy_power(matrix, tolerance), exact)
    system = (scipy.sparse.eye_array(pages) - matrix).tocsr()
    offsets, columns = system.indptr.astype(np.int32), system.indices.astype(np.int32)
    np.savez(
        "system.npz", offsets=offsets, columns=columns, values=system.data, exact=exact, edges=edges, weights=weights
    )

    def ours(**where):
        result = p2p.pagerank(prepared, tol=TOLERANCE, reference="off", **where)
        assert distance(result.values, exact) <= TOLERANCE
        return result.summary["solve_seconds"]

    contenders = {
        "2 ranks": lambda: ours(ranks=2),
        "1 rank": lambda: ours(ranks=1),
        "one process": ours,
        "igraph": lambda: seconds_of_peer("igraph", TOLERANCE),
        "NetworKit": lambda: seconds_of_peer("NetworKit", TOLERANCE),
        "PETSc": petsc_seconds,
        "SciPy": lambda: timed(lambda: scipy_power(matrix, for_scipy)),
    }
    return medians(contenders, 5)


def against_peers():
    show("graph (ms)", "2 ranks", "1 rank", "one process", "igraph", "NetworKit", "PETSc, 2 ranks", "SciPy")
    for name, source in (crawls() | {"web:300000": {"graph": "web:300000"}}).items():
        p2p.prepare(source["graph"], "graph.h5", force=True)
        show(name, *(1e3 * seconds for seconds in race("graph.h5").values()))


def loading():
    p2p.prepare("web:1000000", "graph.h5")
    write_edge_list("graph.h5", "links.txt")
    contenders = {
        "ours": lambda: timed(lambda: load_graph(make_config(graph="links.txt"))),
        "igraph": lambda: float(subprocess.check_output([peers_bin() / "python", "-c", IGRAPH_READS])),
    }
    seconds = medians(contenders, 5)
    show("ours (s)", "igraph (s)", "times as fast")
    show(*seconds.values(), seconds["igraph"] / seconds["ours"])
