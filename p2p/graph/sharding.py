"""Cutting one server's links out of a graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.graph.model import Graph
from p2p.graph.shard import Boundary, Links
from p2p.jit import kernel

# Reading from disk: links in one read, and the foreign links worth reading through to save a seek.
_WINDOW = 1 << 21
_GAP = 1 << 12


class Rows(NamedTuple):
    """The outgoing links of some pages, with global target numbers."""

    offsets: Array
    targets: Array
    weights: Array


@dataclass
class Cut:
    """A server's links, before it has heard which of its pages others link to."""

    pages: Array
    inner: Links
    outer: Links
    out_pages: Array
    out_owners: Array

    def requests(self) -> dict[int, Array]:
        """Return the pages that this server links to, by the server that hosts them."""
        owners, starts = np.unique(self.out_owners, return_index=True)
        return dict(zip(owners.tolist(), np.split(self.out_pages, starts[1:])))

    def boundary(self, requested: dict[int, Array]) -> Boundary:
        neighbours = sorted(requested.keys() | set(np.unique(self.out_owners).tolist()))
        out_offsets = np.append(np.searchsorted(self.out_owners, neighbours), len(self.out_pages))
        wanted = [requested.get(neighbour, self.pages[:0]) for neighbour in neighbours]
        in_pages = np.searchsorted(self.pages, np.concatenate([self.pages[:0], *wanted]))
        in_offsets = offsets_of(np.array([len(pages) for pages in wanted], np.int64))
        return Boundary(tuple(neighbours), out_offsets, self.out_pages, in_offsets, in_pages)


def take_pages(values: Array, pages: Array) -> Array:
    """Return `values[pages]` for sorted pages, reading a dataset one window at a time."""
    if isinstance(values, np.ndarray):
        return values[pages]
    parts = np.split(pages, np.flatnonzero(np.diff(pages // _WINDOW)) + 1)
    taken = [values[part[0] : part[-1] + 1][part - part[0]] for part in parts if len(part)]
    return np.concatenate([np.empty(0, values.dtype), *taken])


def read_rows(graph: Graph, pages: Array) -> Rows:
    starts, ends = take_pages(graph.offsets, pages), take_pages(graph.offsets, pages + 1)
    offsets = offsets_of(ends - starts)
    rows = Rows(offsets, np.empty(offsets[-1], np.int32), np.empty(0 if graph.weights is None else offsets[-1]))
    breaks: list[int] = []
    if not isinstance(graph.targets, np.ndarray):
        far = (starts[1:] - ends[:-1] > _GAP) | (np.diff(starts // _WINDOW) > 0)
        breaks = (np.flatnonzero(far) + 1).tolist()
    for first, last in zip([0, *breaks], [*breaks, len(pages)]):
        for source, copy in ((graph.targets, rows.targets), (graph.weights, rows.weights)):
            if source is not None and last > first:
                window = source[starts[first] : ends[last - 1]]
                _copy_rows(window, starts[first:last] - starts[first], offsets[first : last + 1], copy)
    return rows


def cut_rows(rows: Rows, pages: Array, owner: Array) -> Cut:
    """Split rows into local and foreign links. It reuses the memory of `rows`."""
    # Zeroed memory costs nothing until it is touched, and a server touches only the pages it knows.
    place = np.zeros(len(owner), np.int32)
    place[pages] = np.arange(1, len(pages) + 1, dtype=np.int32)
    foreign, cut_links = _foreign_targets(rows.targets, place)
    foreign = np.sort(foreign)
    foreign = foreign[np.argsort(owner[foreign], kind="stable")].astype(np.int64)
    place[foreign] = -np.arange(1, len(foreign) + 1, dtype=np.int32)
    outer = Links(
        np.zeros_like(rows.offsets), np.empty(cut_links, np.uint32), np.empty(min(cut_links, len(rows.weights)))
    )
    _separate(*rows, place, *outer)
    kept = rows.offsets[-1]
    inner = Links(rows.offsets, rows.targets[:kept].view(np.uint32), rows.weights[:kept])
    return Cut(pages, inner, outer, foreign, owner[foreign])


def count_density(rows: Rows, pages: Array, total_pages: int, density: Array) -> None:
    """Add the links to a coarse picture of the link matrix: source range by target range."""
    _count_density(rows.offsets, rows.targets, pages, (len(density) << 40) // total_pages + 1, density)


@kernel()
def _count_density(offsets: Array, targets: Array, pages: Array, cells_a_page: int, density: Array) -> None:
    for row, page in enumerate(pages):
        cells = density[min(page * cells_a_page >> 40, len(density) - 1)]
        for link in range(offsets[row], offsets[row + 1]):
            cells[min(targets[link] * cells_a_page >> 40, len(cells) - 1)] += 1


@kernel()
def _copy_rows(window: Array, starts: Array, offsets: Array, copy: Array) -> None:
    for row, start in enumerate(starts):
        for link in range(offsets[row + 1] - offsets[row]):
            copy[offsets[row] + link] = window[start + link]


@kernel()
def _foreign_targets(targets: Array, place: Array) -> tuple[Array, int]:
    found = np.empty(min(len(targets), len(place)), np.int32)
    count = cut_links = 0
    for target in targets:
        cut_links += place[target] <= 0
        if place[target] == 0:
            place[target] = -1
            found[count] = target
            count += 1
    return found[:count], cut_links


@kernel()
def _separate(
    offsets: Array,
    targets: Array,
    weights: Array,
    place: Array,
    outer_offsets: Array,
    outer_targets: Array,
    outer_weights: Array,
) -> None:
    inside = outside = start = 0
    for page in range(len(offsets) - 1):
        end = offsets[page + 1]
        for link in range(start, end):
            position = place[targets[link]]
            if position > 0:
                targets[inside] = position - 1
                if len(weights):
                    weights[inside] = weights[link]
                inside += 1
            else:
                outer_targets[outside] = -position - 1
                if len(weights):
                    outer_weights[outside] = weights[link]
                outside += 1
        offsets[page + 1], outer_offsets[page + 1], start = inside, outside, end
