"""The link matrix: direction, component, duplicates, self-loops, then dangling pages."""

import math

import numpy as np

from p2p.arrays import Array, runs_of
from p2p.config.schema import GraphOptions
from p2p.graph.model import Graph, LinkList, Provenance, digest_of, distribution
from p2p.jit import kernel


def build_graph(links: LinkList, options: GraphOptions, provenance: Provenance) -> Graph:
    """Turn `links` into a graph. It empties `links` on the way, to hold less at once."""
    if options.unweighted:
        links.weights = None
    if links.weights is not None and not links.weights.all():
        provenance.leave_out("weight zero", int(np.count_nonzero(links.weights == 0)))
        links.select(links.weights != 0)
    if options.transpose:
        links.sources, links.targets = links.targets, links.sources
    if options.undirected and not links.mirrored:
        links.mirror()
    provenance.counts = {"pages": len(links.names), "links": len(links.sources)}
    removed = _keep_largest_component(links, provenance) if options.component == "largest" else ()

    rows = _sorted_rows(links)
    merge, drop = options.duplicates == "merge", options.self_loops == "drop"
    kept, duplicates, self_loops = _resolve(*rows, merge, drop)
    offsets, targets, weights = rows[0], rows[1][:kept], rows[2][:kept]
    dangling = np.diff(offsets) == 0
    provenance.counts |= {"duplicates": duplicates, "self_loops": self_loops, "dangling": int(dangling.sum())}
    if options.dangling == "back":
        offsets, targets, weights = _link_back(links, offsets, targets, weights, dangling)
        provenance.counts["back_links"] = len(targets) - kept
    exponents = _scale_rows(offsets, weights)
    graph = Graph(links.names, offsets, targets, weights if (weights != 1).any() else None, links.ids)
    graph.provenance, graph.removed, graph.initial = provenance, removed, links.values.get("initial")
    graph.weight_exponents = exponents if len(weights) else None
    if "teleport" in links.values:
        graph.teleport = distribution(links.values["teleport"], "teleport")
    graph.digest = digest_of(offsets, targets, graph.weights, graph.names.text, graph.names.offsets)
    return graph


def _sorted_rows(links: LinkList) -> tuple[Array, Array, Array]:
    """Sort links by source, then target, so that no result depends on the order of a file."""
    weights = np.empty(0) if links.weights is None else np.require(links.weights, np.float64, ["C", "W"])
    sources, targets = (np.require(ends, np.int32, ["C", "W"]) for ends in (links.sources, links.targets))
    links.sources = links.targets = np.empty(0, np.int32)
    rows = _group_by_source(sources, targets, weights, len(links.names))
    _sort_within_rows(*rows)
    return rows


def _keep_largest_component(links: LinkList, provenance: Provenance) -> tuple:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(links.names)
    matrix = coo_array((np.ones(len(links.sources), bool), (links.sources, links.targets)), (count, count))
    _, labels = connected_components(matrix, connection="strong")
    inside = labels == labels[np.argmax(np.bincount(labels)[labels])]
    chosen = inside[links.sources] & inside[links.targets]
    provenance.leave_out("outside the largest component", int(np.count_nonzero(~chosen)))
    links.select(chosen)
    numbers = (np.cumsum(inside) - 1).astype(np.int32)
    links.sources, links.targets = numbers[links.sources], numbers[links.targets]
    removed = tuple(names.take(np.flatnonzero(~inside)) for names in (links.names, links.ids) if names)
    links.names = links.names.take(np.flatnonzero(inside))
    links.ids = links.ids and links.ids.take(np.flatnonzero(inside))
    links.values = {key: values[inside] for key, values in links.values.items()}
    return removed


def _link_back(
    links: LinkList, offsets: Array, targets: Array, weights: Array, dangling: Array
) -> tuple[Array, Array, Array]:
    sources = runs_of(offsets)
    first_copy = np.ones(len(targets), bool)
    first_copy[1:] = (targets[1:] != targets[:-1]) | (sources[1:] != sources[:-1])
    back = np.flatnonzero(dangling[targets] & first_copy)
    links.sources = np.concatenate([sources, targets[back]])
    links.targets = np.concatenate([targets, sources[back]])
    links.weights = np.concatenate([weights, np.ones(len(back))]) if len(weights) else None
    del sources
    return _sorted_rows(links)


@kernel()
def _group_by_source(sources: Array, targets: Array, weights: Array, pages: int) -> tuple:
    offsets = np.zeros(pages + 2, np.int64)
    for source in sources:
        offsets[source + 2] += 1
    for page in range(pages):
        offsets[page + 2] += offsets[page + 1]
    row_targets, row_weights = np.empty_like(targets), np.empty_like(weights)
    for link, source in enumerate(sources):
        position = offsets[source + 1]
        offsets[source + 1] += 1
        row_targets[position] = targets[link]
        if len(weights):
            row_weights[position] = weights[link]
    return offsets[:-1], row_targets, row_weights


@kernel()
def _sort_within_rows(offsets: Array, targets: Array, weights: Array) -> None:
    """Shell sort in place: rows are mostly short or sorted already."""
    weighted = len(weights) > 0
    for page in range(len(offsets) - 1):
        start, end = offsets[page], offsets[page + 1]
        gap = 1
        while gap * 9 < end - start:
            gap = 3 * gap + 1
        while gap:
            for link in range(start + gap, end):
                target, weight = targets[link], weights[link] if weighted else 0.0
                hole = link
                while hole - gap >= start and (
                    targets[hole - gap] > target
                    or (weighted and targets[hole - gap] == target and weights[hole - gap] < weight)
                ):
                    targets[hole] = targets[hole - gap]
                    if weighted:
                        weights[hole] = weights[hole - gap]
                    hole -= gap
                targets[hole] = target
                if weighted:
                    weights[hole] = weight
            gap //= 3


@kernel()
def _resolve(offsets: Array, targets: Array, weights: Array, merge: bool, drop_loops: bool) -> tuple:
    """Compact the rows in place. The heaviest copy of a link comes first, and is the one merged to."""
    kept = duplicates = self_loops = start = 0
    for page in range(len(offsets) - 1):
        end, previous = offsets[page + 1], -1
        for link in range(start, end):
            target = targets[link]
            repeated, previous = target == previous, target
            duplicates += repeated
            self_loops += target == page and not repeated
            if not ((repeated and merge) or (target == page and drop_loops)):
                targets[kept] = target
                if len(weights):
                    weights[kept] = weights[link]
                kept += 1
        offsets[page + 1], start = kept, end
    return kept, duplicates, self_loops


@kernel()
def _scale_rows(offsets: Array, weights: Array) -> Array:
    """Bring each row's largest weight into [1, 2), so that no sum overflows. Return the powers of two that undo it."""
    exponents = np.zeros(len(offsets) - 1 if len(weights) else 0, np.int16)
    if len(weights):
        for page in range(len(offsets) - 1):
            if offsets[page] < offsets[page + 1]:
                _, exponent = math.frexp(weights[offsets[page] : offsets[page + 1]].max())
                for link in range(offsets[page], offsets[page + 1]):
                    weights[link] = math.ldexp(weights[link], 1 - exponent)
                exponents[page] = exponent - 1
    return exponents
