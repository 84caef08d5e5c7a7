"""The topologies of the consensus literature. A bad parameter raises `ValueError`."""

import math

import numpy as np
from numpy.random import Generator

from p2p.arrays import Array
from p2p.graph.limits import check_declared
from p2p.graph.model import LinkList
from p2p.graph.names import Names

# While they are drawn and sorted.
_BYTES_AN_EDGE = 40


def _undirected(agents: int, first: Array, second: Array) -> LinkList:
    low = np.minimum(first, second).astype(np.int64)
    high = np.maximum(first, second)
    low, high = np.divmod(np.unique((low * agents + high)[low != high]), agents)
    return LinkList(Names.of_numbers(np.arange(agents)), low, high).mirror()


def _check_size(agents: int, edges: float) -> None:
    check_declared(agents, "graph", 2 * edges, _BYTES_AN_EDGE * edges)


def ring(agents: int, random: Generator) -> LinkList:
    each = np.arange(agents)
    return _undirected(agents, each, (each + 1) % agents)


def grid(agents: int, random: Generator, columns: float | None = None) -> LinkList:
    """Rows of `columns` agents, square by default; the last row may be short."""
    width = math.isqrt(agents - 1) + 1 if columns is None else int(columns)
    if width < 1:
        raise ValueError
    each = np.arange(agents)
    left, upper = each[:-1][each[1:] % width > 0], each[:-width]
    return _undirected(agents, np.append(left, upper), np.append(left + 1, upper + width))


def torus(agents: int, random: Generator, columns: float | None = None) -> LinkList:
    """A grid whose edges wrap round. By default it is as near to square as whole rows allow."""
    width = (
        next(each for each in range(math.isqrt(agents), 0, -1) if agents % each == 0) if columns is None else columns
    )
    if width < 1 or agents % width:
        raise ValueError
    each = np.arange(agents).reshape(-1, int(width))
    return _undirected(agents, np.tile(each.ravel(), 2), np.append(np.roll(each, 1, 0), np.roll(each, 1, 1)))


def exponential(agents: int, random: Generator) -> LinkList:
    """Directed: agent i sends to i + 1, i + 2, i + 4 and so on, round a ring."""
    spans = 2 ** np.arange((agents - 1).bit_length())
    _check_size(agents, agents * len(spans) / 2)
    sources = np.repeat(np.arange(agents), len(spans))
    return LinkList(Names.of_numbers(np.arange(agents)), sources, (sources + np.tile(spans, agents)) % agents)


def complete(agents: int, random: Generator) -> LinkList:
    return erdos_renyi(agents, random, 1.0)


def star(agents: int, random: Generator) -> LinkList:
    return _undirected(agents, np.zeros(agents, np.int64), np.arange(agents))


def erdos_renyi(agents: int, random: Generator, probability: float | None = None) -> LinkList:
    """G(n, p). The default p is three times the threshold for connectivity."""
    if probability is None:
        probability = min(1.0, 3 * math.log(agents) / agents)
    if not 0 <= probability <= 1:
        raise ValueError
    pairs = agents * (agents - 1) // 2
    _check_size(agents, pairs * probability)
    chosen = random.choice(pairs, random.binomial(pairs, probability), replace=False, shuffle=False)
    row_starts = np.arange(agents) * (np.arange(agents) - 1) // 2
    rows = np.searchsorted(row_starts, chosen, side="right") - 1
    return _undirected(agents, rows, chosen - row_starts[rows])


def usual_radius(agents: int) -> float:
    return math.sqrt(math.log(agents + 1) / agents)


def geometric(agents: int, random: Generator, radius: float | None = None) -> LinkList:
    """Points in the unit square, joined within `radius`, and numbered from left to right."""
    from scipy.spatial import KDTree

    if radius is None:
        radius = usual_radius(agents)
    if not radius > 0:
        raise ValueError
    _check_size(agents, agents**2 / 2 * min(1, math.pi * radius**2))
    points = random.random((agents, 2))
    pairs = KDTree(points[np.argsort(points[:, 0])]).query_pairs(radius, output_type="ndarray")
    return _undirected(agents, pairs[:, 0], pairs[:, 1])


def small_world(agents: int, random: Generator, degree: float = 4, rewiring: float = 0.1) -> LinkList:
    """Watts and Strogatz. A rewired edge that lands on an existing one is dropped."""
    if degree < 2 or degree % 2 or not 0 <= rewiring <= 1:
        raise ValueError
    _check_size(agents, agents * degree / 2)
    first = np.repeat(np.arange(agents), int(degree) // 2)
    steps = np.tile(np.arange(1, int(degree) // 2 + 1), agents)
    rewired = random.random(len(first)) < rewiring
    steps[rewired] = random.integers(1, max(agents, 2), np.count_nonzero(rewired))
    return _undirected(agents, first, (first + steps) % agents)
