"""What one server holds: its pages, their outgoing links, and where those meet other servers."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of, runs_of, sum_by
from p2p.jit import FLOATS, INTEGERS, LINKS, TABLE, kernel


class Links(NamedTuple):
    """Links by source: page i has `targets[offsets[i]:offsets[i + 1]]`. Empty `weights` are all 1."""

    offsets: Array
    targets: Array
    weights: Array

    @classmethod
    def of_matrix(cls, matrix: Any, weighted: bool = True) -> "Links":
        rows = matrix.tocsr()
        weights = rows.data.astype(np.float64) if weighted else np.empty(0)
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), weights)

    def matrix(self, columns: int) -> Any:
        """Return the weights as a SciPy matrix, row = source, with repeated links summed."""
        from scipy.sparse import csr_array

        weights = self.weights if len(self.weights) else np.ones(len(self.targets))
        shape = (len(self.offsets) - 1, columns)
        matrix = csr_array((weights, self.targets.view(np.int32), self.offsets), shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    def of_sources(self, chosen: Array) -> "Links":
        """Return the rows that are flagged."""
        kept = np.repeat(chosen, np.diff(self.offsets))
        weights = self.weights[kept] if len(self.weights) else self.weights
        return Links(offsets_of(np.diff(self.offsets)[chosen]), self.targets[kept], weights)

    def distinct(self, keep_loops: bool) -> "Links":
        """Return each link once, unweighted. The copies of a link are next to each other."""
        sources = runs_of(self.offsets)
        kept = keep_loops | (sources != self.targets)
        kept[1:] &= (sources[1:] != sources[:-1]) | (self.targets[1:] != self.targets[:-1])
        counts = np.bincount(sources[kept], minlength=len(self.offsets) - 1)
        return Links(offsets_of(counts), self.targets[kept], np.empty(0))

    def spread(self, amounts: Array, size: int) -> Array:
        """Send each source's amount times the weight along every link, and sum at the targets."""
        amounts = np.ascontiguousarray(amounts, np.float64)
        offsets, targets, weights = self
        if amounts.ndim == 1:
            totals = np.zeros(size)
            spread(offsets, targets, weights, amounts, totals)
        else:
            totals = np.zeros((size, amounts.shape[1]))
            _spread_columns(offsets, targets, weights, amounts, totals)
        return totals


@dataclass(frozen=True)
class Boundary:
    """The slots of a server's messages: one for each pair of sending server and target page.

    Slots `out_offsets[k]:out_offsets[k + 1]` go to `neighbours[k]`, and hold the foreign pages
    `out_pages` (global numbers). The same range of `in_offsets` comes from that neighbour, for
    the local pages `in_pages` (positions in the shard).
    """

    neighbours: tuple[int, ...]
    out_offsets: Array
    out_pages: Array
    in_offsets: Array
    in_pages: Array
    # Where some in-slots are mirrors: `in_links`. A mirror's place in `in_pages` then has just the first of its pages,
    # and its sender's `out_pages` has -1 less its source.
    dealing: Links | None = None

    @cached_property
    def senders(self) -> list[int]:
        """The neighbours that have in-slots here."""
        return list(compress(self.neighbours, np.diff(self.in_offsets).tolist()))

    @cached_property
    def in_links(self) -> Links:
        """The pages that each in-slot's flow goes to, and the share of each."""
        if self.dealing is not None:
            return self.dealing
        return Links(np.arange(len(self.in_pages) + 1), self.in_pages.astype(np.uint32), np.empty(0))

    def outgoing(self, values: Array) -> dict[int, Array]:
        """Split one row an out-slot by neighbour."""
        return self._split(values, self.out_offsets)

    def incoming(self, values: Array) -> dict[int, Array]:
        """Split one row an in-slot by neighbour."""
        return self._split(values, self.in_offsets)

    def _split(self, values: Array, offsets: Array) -> dict[int, Array]:
        ranges = zip(self.neighbours, offsets[:-1].tolist(), offsets[1:].tolist())
        return {neighbour: values[start:end] for neighbour, start, end in ranges if end > start}

    def reversed(self) -> "Boundary":
        return Boundary(self.neighbours, self.in_offsets, self.in_pages, self.out_offsets, self.out_pages)


@dataclass(frozen=True)
class Shard:
    """One server's part of the graph. Per-page arrays follow the order of `pages`."""

    server: int
    servers: int
    total_pages: int
    pages: Array
    inner: Links  # to local pages
    outer: Links  # to out-slots
    boundary: Boundary
    scale: Array  # 1 / outgoing weight, and 0 for a dangling page
    teleport: Array
    initial: Array | None = None
    groups: Array | None = None  # a column for each level, finest first
    link_rows: Array | None = None  # the rows of `Inspection.link_rows` that start here
    weight_exponents: Array | None = None  # see `Graph`
    zero_loops: Array | None = None  # the same
    stubborn: Array | None = None  # the agents that keep their initial values
    honest: Array | None = None  # those that count towards agreement, if not all
    # Where pages stand for groups: the share of their weight that no link carries.
    partial_leak: Array | None = field(default=None, repr=False)
    # Where some out-slots are mirrors: the target of each link of `outer`, in the whole graph.
    outer_pages: Array | None = field(default=None, repr=False)
    # Where the web or its servers change: the pages that exist so far, and the neighbours that were given up.
    # Teleport weights then need not add up to 1.
    present: Array | None = None
    gone: Array | None = None

    @property
    def size(self) -> int:
        return len(self.pages)

    @property
    def out_slots(self) -> int:
        return len(self.boundary.out_pages)

    @property
    def leak(self) -> Array:
        """The share of each page's mass that jumps by the teleport vector."""
        return (self.scale == 0).astype(np.float64) if self.partial_leak is None else self.partial_leak

    @cached_property
    def out_degree(self) -> Array:
        return np.diff(self.inner.offsets) + np.diff(self.outer.offsets)

    def out_weight(self) -> Array:
        return row_sums(*self.inner) + row_sums(*self.outer)

    def to_own_pages(self, amounts: Array) -> Array:
        """Send each page's amount along each of its local links; return what every page gets."""
        return self.inner.spread(amounts, self.size)

    def to_other_servers(self, amounts: Array) -> Array:
        """Send each page's amount along each of its foreign links; return the sum in every out-slot."""
        return self.outer.spread(amounts, self.out_slots)

    def from_other_servers(self, received: Array) -> Array:
        """Sum one row an in-slot by page."""
        if self.boundary.dealing is not None:
            return self.boundary.dealing.spread(received, self.size)
        if received.ndim == 1:
            return sum_by(self.boundary.in_pages, received, self.size)
        totals = np.zeros((self.size, received.shape[1]))
        _add_rows(self.boundary.in_pages, np.ascontiguousarray(received, np.float64), totals)
        return totals

    def heeded(self, received: Array) -> Array:
        """Return one row an in-slot, with zeros for what came from neighbours that are gone."""
        if self.gone is None or not self.gone.any():
            return received
        heeded = received.copy()
        heeded[np.repeat(self.gone, np.diff(self.boundary.in_offsets))] = 0
        return heeded

    def link_ends(self) -> tuple[Array, Array]:
        """Return the source and the target of each link, local ones first. Targets count pages, then out-slots."""
        sources = np.concatenate([runs_of(self.inner.offsets), runs_of(self.outer.offsets)]).astype(np.int64)
        return sources, np.concatenate([self.inner.targets, self.outer.targets + np.int64(self.size)]).astype(np.int64)

    def link_weights(self) -> Array:
        """Return the weights, in the order of `link_ends`."""
        parts = [
            links.weights if len(links.weights) else np.ones(len(links.targets)) for links in (self.inner, self.outer)
        ]
        return np.concatenate(parts)

    @property
    def known_pages(self) -> Array:
        """The numbers in the whole graph of its pages, then of its out-slots'."""
        return np.concatenate([self.pages, self.boundary.out_pages])

    def matrix(self) -> Any:
        """Return the weights as a SciPy matrix: a row a page, and columns for pages, then out-slots."""
        from scipy.sparse import hstack

        return hstack([self.inner.matrix(self.size), self.outer.matrix(self.out_slots)], format="csr")

    def plain(self) -> "Shard":
        """Return the shard with no weights, repeated links or self-loops, as consensus sees it."""
        inner = self.inner.distinct(keep_loops=False)
        outer = self.outer.distinct(keep_loops=True)
        return replace(self, inner=inner, outer=outer, scale=inverse_out_weight(inner, outer))


def inverse_out_weight(inner: Links, outer: Links) -> Array:
    totals = row_sums(*inner) + row_sums(*outer)
    return np.divide(1.0, totals, out=totals, where=totals > 0)


@kernel(LINKS)
def row_sums(offsets: Array, targets: Array, weights: Array) -> Array:
    """Kahan sums: the certificate allows for a fixed number of roundings, whatever the degree."""
    sums = np.empty(len(offsets) - 1)
    for page in range(len(sums)):
        total = lost = 0.0
        if len(weights):
            for link in range(offsets[page], offsets[page + 1]):
                term = weights[link] - lost
                grown = total + term
                lost, total = (grown - total) - term, grown
        else:
            total = offsets[page + 1] - offsets[page]
        sums[page] = total
    return sums


@kernel(LINKS, FLOATS, FLOATS)
def spread(offsets: Array, targets: Array, weights: Array, amounts: Array, totals: Array) -> None:
    for page in range(len(amounts)):
        amount = amounts[page]
        start, end = np.uint64(offsets[page]), np.uint64(offsets[page + 1])
        if len(weights):
            for link in range(start, end):
                totals[targets[link]] += amount * weights[link]
        else:
            for link in range(start, end):
                totals[targets[link]] += amount


@kernel(LINKS, TABLE, TABLE)
def _spread_columns(offsets: Array, targets: Array, weights: Array, amounts: Array, totals: Array) -> None:
    for page in range(len(amounts)):
        for column in range(amounts.shape[1]):
            amount = amounts[page, column]
            for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
                totals[targets[link], column] += amount * weights[link] if len(weights) else amount


@kernel(INTEGERS, TABLE, TABLE)
def _add_rows(pages: Array, rows: Array, totals: Array) -> None:
    for slot, page in enumerate(pages):
        for column in range(rows.shape[1]):
            totals[page, column] += rows[slot, column]
