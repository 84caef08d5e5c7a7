"""Cutting one server's links out of a graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, Runs, offsets_of
from p2p.graph.model import WINDOW, Graph, density_scale, take_pages
from p2p.graph.partition import Owners
from p2p.graph.shard import Boundary, Links
from p2p.jit import kernel

# The foreign links worth reading through on disk, to save a seek.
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


def read_rows(graph: Graph, pages: Array) -> Rows:
    starts = take_pages(graph.offsets, pages)
    ends = take_pages(graph.offsets, pages + 1)
    offsets = offsets_of(ends - starts)
    rows = Rows(offsets, np.empty(offsets[-1], np.int32), np.empty(0 if graph.weights is None else offsets[-1]))
    breaks: list[int] = []
    if not isinstance(graph.targets, np.ndarray):
        far = (starts[1:] - ends[:-1] > _GAP) | (np.diff(starts // WINDOW) > 0)
        breaks = (np.flatnonzero(far) + 1).tolist()
    for first, last in zip([0, *breaks], [*breaks, len(pages)]):
        for source, copy in ((graph.targets, rows.targets), (graph.weights, rows.weights)):
            if source is not None and last > first:
                window = source[starts[first] : ends[last - 1]]
                _copy_rows(window, starts[first:last] - starts[first], offsets[first : last + 1], copy)
    return rows


def cut_rows(rows: Rows, pages: Array, owners: Owners) -> Cut:
    """Split rows into local and foreign links. It reuses the memory of `rows`."""
    starts = np.flatnonzero(np.diff(pages, prepend=-2) != 1)
    runs = pages[starts], np.append(starts, len(pages))
    cut_links = _mark_foreign(rows.targets, *runs)
    outer = Links(
        np.zeros_like(rows.offsets), np.empty(cut_links, np.uint32), np.empty(min(cut_links, len(rows.weights)))
    )
    _separate(*rows, *outer)
    # Sorting is far quicker than `np.unique`, which hashes.
    foreign = Runs.of(np.sort(outer.targets)).values.astype(np.int64)
    hosts = owners[foreign]
    order = np.argsort(hosts, kind="stable")
    slots = np.empty(len(foreign), np.uint32)
    slots[order] = np.arange(len(foreign))
    _look_up(outer.targets, foreign, slots)
    kept = rows.offsets[-1]
    inner = Links(rows.offsets, rows.targets[:kept].view(np.uint32), rows.weights[:kept])
    return Cut(pages, inner, outer, foreign[order], hosts[order])


def count_density(rows: Rows, pages: Array, total_pages: int, density: Array) -> None:
    """Add the links to a coarse picture of the link matrix: source range by target range."""
    _count_density(rows.offsets, rows.targets, pages, density_scale(total_pages), density)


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
def _mark_foreign(targets: Array, firsts: Array, places: Array) -> int:
    """Own pages are runs, from `firsts`. Turn each into its place, and each foreign page p into -1 - p. Count those."""
    cut_links = low = high = shift = 0
    for link, target in enumerate(targets):
        # Most links stay in the run of the one before.
        if not low <= target < high and len(firsts):
            run = max(np.searchsorted(firsts, target, "right") - 1, 0)
            low, shift = firsts[run], places[run] - firsts[run]
            high = low + places[run + 1] - places[run]
        is_own = low <= target < high
        targets[link] = target + shift if is_own else -1 - target
        cut_links += not is_own
    return cut_links


@kernel()
def _look_up(targets: Array, known: Array, slots: Array) -> None:
    """Replace each page by its slot. A coarse index of the sorted `known` pages saves most of each search."""
    if len(known):
        width = known[-1] // len(known) + 1
        index = np.searchsorted(known, np.arange(len(known) + 2) * width)
        for link, target in enumerate(targets):
            low, high = index[target // width], index[target // width + 1]
            targets[link] = slots[low + np.searchsorted(known[low:high], target)]


@kernel()
def _separate(
    offsets: Array, targets: Array, weights: Array, outer_offsets: Array, outer_targets: Array, outer_weights: Array
) -> None:
    inside = outside = start = 0
    for page in range(len(offsets) - 1):
        end = offsets[page + 1]
        for link in range(start, end):
            position = targets[link]
            if position >= 0:
                targets[inside] = position
                if len(weights):
                    weights[inside] = weights[link]
                inside += 1
            else:
                outer_targets[outside] = -position - 1
                if len(weights):
                    outer_weights[outside] = weights[link]
                outside += 1
        offsets[page + 1], outer_offsets[page + 1], start = inside, outside, end
