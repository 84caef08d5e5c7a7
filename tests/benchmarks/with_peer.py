"""Time igraph or NetworKit on the graph of system.npz: python with_peer.py NAME TOLERANCE"""

import sys
import time

import numpy as np

saved, tolerance = np.load("system.npz"), float(sys.argv[2])
edges, weights, exact = saved["edges"], saved["weights"], saved["exact"]


def is_close(x):
    return np.abs(np.array(x) - exact).sum() <= tolerance


def with_igraph():
    import igraph

    graph = igraph.Graph(len(exact), edges, directed=True)
    if len(weights):
        graph.es["weight"] = weights
    return lambda: graph.pagerank(weights="weight" if len(weights) else None)


def with_networkit():
    """It uses all cores, and gets the loosest tolerance that gives the error."""
    import networkit

    ends = tuple(np.ascontiguousarray(edges.T, np.uint64))
    graph = networkit.GraphFromCoo((weights, ends) if len(weights) else ends, len(exact), len(weights) > 0, True)

    def solve(stop):
        sinks = networkit.centrality.SinkHandling.DistributeSinks
        ranking = networkit.centrality.PageRank(graph, 0.85, stop, distributeSinks=sinks)
        ranking.norm = networkit.centrality.Norm.L1_NORM
        return ranking.run().scores()

    loosest = next(stop for stop in tolerance * 0.7 ** np.arange(-1, 30) if is_close(solve(stop)))
    return lambda: solve(loosest)


solve = {"igraph": with_igraph, "NetworKit": with_networkit}[sys.argv[1]]()
assert is_close(solve())
start = time.perf_counter()
solve()
print(time.perf_counter() - start)
