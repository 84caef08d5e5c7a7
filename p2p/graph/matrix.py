"""The link matrix: direction, component, duplicates, self-loops, then dangling pages."""

import math

import numpy as np

from p2p.arrays import Array, Runs, runs_of
from p2p.config.schema import GraphOptions
from p2p.graph.model import DENSITY_CELLS, ORIENTATION, Graph, LinkList, Provenance, density_scale, distribution
from p2p.jit import kernel

_MOST_PICTURED = 500_000
REVERSED = "; then each was reversed"
# Offsets, targets and weights, which are empty if there are none.
Rows = tuple[Array, Array, Array]


def build_graph(links: LinkList, options: GraphOptions, provenance: Provenance) -> Graph:
    """Turn `links` into a graph. It empties `links` on the way, to hold less at once."""
    zero_loops = _zero_loops(links, options)
    links.values = links.values | ({} if zero_loops is None else {"zero_loops": zero_loops})
    if options.is_mixing_matrix and provenance.reading.startswith(ORIENTATION):
        links.sources, links.targets = links.targets, links.sources
        provenance.reading = provenance.reading.replace(ORIENTATION, "a mixing matrix, whose rows are receivers")
    direct(links, options, provenance)
    provenance.counts = {"pages": len(links.names), "links": len(links.sources)}
    removed = _keep_largest_component(links, provenance) if options.component == "largest" else ()

    offsets, targets, weights = resolved_rows(links, len(links.names), 0, options, provenance)
    dangling_density = _dangling_density(offsets, targets) if len(targets) <= _MOST_PICTURED else None
    if options.dangling == "back":
        is_wanted = (np.diff(offsets) == 0)[targets]
        back = targets[is_wanted], runs_of(offsets)[is_wanted]
        offsets, targets, weights = with_back_links(links, (offsets, targets, weights), *back, provenance)
    exponents = scale_rows(offsets, weights)
    graph = Graph(links.names, offsets, targets, weights if (weights != 1).any() else None, links.ids)
    graph.provenance = provenance
    graph.removed = removed
    graph.initial, graph.zero_loops = links.values.get("initial"), links.values.get("zero_loops")
    graph.weight_exponents = exponents if len(weights) else None
    graph.dangling_density = dangling_density
    if "teleport" in links.values:
        graph.teleport = distribution(links.values["teleport"], "teleport")
    return graph.sealed()


def _zero_loops(links: LinkList, options: GraphOptions) -> Array | None:
    """A link of weight 0 is left out. But that an agent gives its own value no weight says something."""
    if links.weights is None or links.weights.all() or options.unweighted or options.self_loops == "drop":
        return None
    stated = links.sources[(links.weights == 0) & (links.sources == links.targets)]
    return np.bincount(stated, minlength=len(links.names)) > 0 if len(stated) else None


def _dangling_density(offsets: Array, targets: Array) -> Array:
    pages = len(offsets) - 1
    links = np.flatnonzero((np.diff(offsets) == 0)[targets])
    cells = min(pages, DENSITY_CELLS)
    ends = np.array([offsets.searchsorted(links, "right") - 1, targets[links]])
    rows, columns = np.minimum(ends * density_scale(pages) >> 40, cells - 1)
    return np.bincount(rows * cells + columns, minlength=cells**2).reshape(cells, cells).astype(np.int32)


def direct(links: LinkList, options: GraphOptions, provenance: Provenance) -> None:
    """Drop links of weight zero, and turn or double the rest as asked."""
    if options.unweighted:
        links.weights = None
    if links.weights is not None and not links.weights.all():
        provenance.leave_out("weight zero", int(np.count_nonzero(links.weights == 0)))
        links.select(links.weights != 0)
    if options.transpose:
        links.sources, links.targets = links.targets, links.sources
        if provenance.reading:
            provenance.reading += REVERSED
    if options.undirected and not links.mirrored:
        links.mirror()


def resolved_rows(links: LinkList, pages: int, first: int, options: GraphOptions, provenance: Provenance) -> Rows:
    """Return the rows of `pages` pages, with duplicates and self-loops dealt with. Sources count from page `first`."""
    offsets, targets, weights = _sorted_rows(links, pages)
    merge = options.duplicates == "merge"
    drop = options.self_loops == "drop"
    kept, duplicates, self_loops = _resolve(offsets, targets, weights, first, merge, drop)
    dangling = int(np.count_nonzero(offsets[1:] == offsets[:-1]))
    provenance.counts |= {"duplicates": duplicates, "self_loops": self_loops, "dangling": dangling}
    return offsets, targets[:kept], weights[:kept]


def with_back_links(links: LinkList, rows: Rows, sources: Array, targets: Array, provenance: Provenance) -> Rows:
    """Add the distinct links from `sources`, which are dangling, to `targets`. `links` is the room to work in."""
    back = Runs.of(np.sort(sources.astype(np.int64) << 32 | targets)).values
    provenance.counts["back_links"] = len(back)
    links.sources = np.concatenate([runs_of(rows[0]), (back >> 32).astype(np.int32)])
    links.targets = np.concatenate([rows[1], back.astype(np.int32)])
    links.weights = None if links.weights is None else np.concatenate([rows[2], np.ones(len(back))])
    return _sorted_rows(links, len(rows[0]) - 1)


def _sorted_rows(links: LinkList, pages: int) -> Rows:
    """Sort links by source, then target, so that no result depends on the order of a file."""
    weights = np.empty(0) if links.weights is None else np.require(links.weights, np.float64, ["C", "W"])
    sources, targets = (np.require(ends, np.int32, ["C", "W"]) for ends in (links.sources, links.targets))
    links.sources = links.targets = np.empty(0, np.int32)
    rows = group_by_source(sources, targets, weights, pages)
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
    links.sources = numbers[links.sources]
    links.targets = numbers[links.targets]
    removed = tuple(names.take(np.flatnonzero(~inside)) for names in (links.names, links.ids) if names)
    links.names = links.names.take(np.flatnonzero(inside))
    links.ids = links.ids and links.ids.take(np.flatnonzero(inside))
    links.values = {key: values[inside] for key, values in links.values.items()}
    return removed


@kernel()
def group_by_source(sources: Array, targets: Array, weights: Array, pages: int) -> tuple:
    offsets = np.zeros(pages + 2, np.int64)
    for source in sources:
        offsets[source + 2] += 1
    for page in range(pages):
        offsets[page + 2] += offsets[page + 1]
    row_targets = np.empty_like(targets)
    row_weights = np.empty_like(weights)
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
def _resolve(offsets: Array, targets: Array, weights: Array, first: int, merge: bool, drop_loops: bool) -> tuple:
    """Compact the rows in place. The heaviest copy of a link comes first, and is the one merged to."""
    kept = duplicates = self_loops = start = 0
    for page in range(len(offsets) - 1):
        end, previous = offsets[page + 1], -1
        for link in range(start, end):
            target = targets[link]
            repeated, previous = target == previous, target
            duplicates += repeated
            self_loops += target == first + page and not repeated
            if not ((repeated and merge) or (target == first + page and drop_loops)):
                targets[kept] = target
                if len(weights):
                    weights[kept] = weights[link]
                kept += 1
        offsets[page + 1], start = kept, end
    return kept, duplicates, self_loops


@kernel()
def scale_rows(offsets: Array, weights: Array) -> Array:
    """Bring each row's largest weight into [1, 2), so that no sum overflows. Return the powers of two that undo it."""
    exponents = np.zeros(len(offsets) - 1 if len(weights) else 0, np.int16)
    if len(weights):
        for page in range(len(offsets) - 1):
            if offsets[page] < offsets[page + 1]:
                _, exponent = math.frexp(np.abs(weights[offsets[page] : offsets[page + 1]]).max())
                for link in range(offsets[page], offsets[page + 1]):
                    weights[link] = math.ldexp(weights[link], 1 - exponent)
                exponents[page] = exponent - 1
    return exponents
