"""Cutting one server's links out of a graph."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, Runs, offsets_of
from p2p.graph.mirrors import cover_of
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


class SlotList(NamedTuple):
    """What a server tells a neighbour of its slots: the page of each. If some are mirrors, each one's pages."""

    pages: Array
    dealing: Links | None = None


@dataclass
class Cut:
    """A server's links, before it has heard which of its pages others link to."""

    pages: Array
    inner: Links
    outer: Links
    out_pages: Array
    out_owners: Array
    # With mirrors: the target of each foreign link, and by slot those of the mirrors.
    outer_pages: Array | None = None
    dealing: Links | None = None

    def use_mirrors(self) -> None:
        if cover := cover_of(self.outer, self.pages, self.out_pages, self.out_owners):
            self.outer_pages = self.out_pages[self.outer.targets].astype(np.uint32)
            self.outer = self.outer._replace(targets=cover.slots)
            self.out_pages, self.out_owners, self.dealing = cover.out_pages, cover.out_owners, cover.dealing

    def requests(self) -> dict[int, SlotList]:
        """Return the slots of this server, by the server that they lead to."""
        owners, starts = np.unique(self.out_owners, return_index=True)
        spans = pairwise([*starts.tolist(), len(self.out_pages)])
        return {owner: self._slot_list(*span) for owner, span in zip(owners.tolist(), spans)}

    def _slot_list(self, start: int, end: int) -> SlotList:
        pages, dealing = self.out_pages[start:end], self.dealing
        if dealing is None or pages[-1] >= 0:
            return SlotList(pages)
        offsets = dealing.offsets[start : end + 1]
        moved, plain = slice(offsets[0], offsets[-1]), pages[pages >= 0]
        targets = np.append(plain, dealing.targets[moved])
        offsets = offsets_of(np.diff(offsets).clip(1))
        shares = np.append(np.ones(len(plain)), dealing.weights[moved])
        return SlotList(targets[offsets[:-1]], Links(offsets, targets, shares))

    def boundary(self, requested: dict[int, SlotList]) -> Boundary:
        neighbours = sorted(requested.keys() | set(np.unique(self.out_owners).tolist()))
        out_offsets = np.append(np.searchsorted(self.out_owners, neighbours), len(self.out_pages))
        wanted = [requested.get(neighbour, SlotList(self.pages[:0])) for neighbour in neighbours]
        in_pages = np.searchsorted(self.pages, np.concatenate([self.pages[:0], *(each.pages for each in wanted)]))
        in_offsets = offsets_of(np.array([len(each.pages) for each in wanted], np.int64))
        return Boundary(tuple(neighbours), out_offsets, self.out_pages, in_offsets, in_pages, self._dealing_of(wanted))

    def _dealing_of(self, wanted: list[SlotList]) -> Links | None:
        if all(each.dealing is None for each in wanted):
            return None
        parts = [
            each.dealing or Links(np.arange(len(each.pages) + 1), each.pages, np.ones(len(each.pages)))
            for each in wanted
        ]
        counts, targets, shares = (np.concatenate(column) for column in zip(*((np.diff(a), b, c) for a, b, c in parts)))
        return Links(offsets_of(counts), self.pages.searchsorted(targets).astype(np.uint32), shares)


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
