"""The links into and out of a server's pages, one by one."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of, runs_of, sum_by
from p2p.graph.shard import Boundary, Shard
from p2p.problems.exchange import Exchange, Swap


class OutLinks(NamedTuple):
    """The links out of a server's pages, by source and then by target. Repeats are one, of their total weight."""

    source: Array  # its position on this server
    target: Array  # its number in the whole graph
    weight: Array


class InLinks(NamedTuple):
    """The links into a server's pages, by target and then by source."""

    source: Array  # its number in the whole graph
    target: Array  # its position on this server
    weight: Array
    source_degree: Array  # the source's number of links out
    source_weight: Array  # and their total weight
    position: Array  # of this link among those, from 0


class Neighbourhood:
    """One server's links in both directions, and where each one's value travels."""

    def __init__(self, shard: Shard, keep_loops: bool) -> None:
        self.shard = shard
        sources, ends = shard.link_ends()
        weights = shard.link_weights()
        if shard.weight_exponents is not None:
            weights = np.ldexp(weights, shard.weight_exponents[sources])
        is_loop = sources == ends
        self.loop_weights = sum_by(sources[is_loop], weights[is_loop], shard.size)
        sources, ends, weights = (column[keep_loops | ~is_loop] for column in (sources, ends, weights))
        targets = shard.known_pages[ends]
        _, first, merged = np.unique(sources << 32 | targets, return_index=True, return_inverse=True)
        self.out_links = OutLinks(sources[first], targets[first], sum_by(merged, weights, len(first)))
        self._ends = ends[first]
        self.local = np.flatnonzero(self._ends < shard.size)
        foreign = np.flatnonzero(self._ends >= shard.size)
        self.foreign = foreign[np.argsort(self._ends[foreign], kind="stable")]

    def learn_in_links(self) -> Exchange[None]:
        """While loading, tell each neighbour of the links into its pages."""
        shard, boundary, out = self.shard, self.shard.boundary, self.out_links
        out_counts = np.bincount(self._ends[self.foreign] - shard.size, minlength=shard.out_slots)
        in_counts = yield Swap(boundary, out_counts)
        self.by_link = Boundary(
            boundary.neighbours,
            offsets_of(out_counts)[boundary.out_offsets],
            out.source[self.foreign],
            offsets_of(in_counts)[boundary.in_offsets],
            np.repeat(boundary.in_pages, in_counts),
        )
        degrees = np.bincount(out.source, minlength=shard.size)
        positions = np.arange(len(out.source)) - offsets_of(degrees)[out.source]
        numbers = np.column_stack([shard.pages[out.source], degrees[out.source], positions])
        weights = np.column_stack([out.weight, sum_by(out.source, out.weight, shard.size)[out.source]])
        numbers = np.vstack([numbers[self.local], (yield Swap(self.by_link, numbers[self.foreign]))])
        weights = np.vstack([weights[self.local], (yield Swap(self.by_link, weights[self.foreign]))])
        targets = np.concatenate([self._ends[self.local], self.by_link.in_pages])
        self._order = np.lexsort((numbers[:, 0], targets))
        columns = (numbers[:, 0], targets, weights[:, 0], numbers[:, 1], weights[:, 1], numbers[:, 2])
        self.in_links = InLinks(*(np.ascontiguousarray(column[self._order]) for column in columns))
        self.offsets = offsets_of(np.bincount(targets, minlength=shard.size))
        self._foreign_sources = numbers[len(self.local) :, 0]

    def flags_of_out_links(self, by_neighbour: Array) -> Array:
        """Give each link out the flag of its target's server. Those inside the server are true."""
        flags = np.ones(len(self._ends), bool)
        flags[self.foreign] = np.repeat(by_neighbour, np.diff(self.by_link.out_offsets))
        return flags

    def route(self, by_link: bool, values_by_link: bool) -> Boundary:
        """Return the slots of the messages: one for each link, or one for each page and server that needs its value."""
        boundary = self.by_link
        neighbours = runs_of(self.by_link.in_offsets).astype(np.int64)
        slots = np.arange(len(neighbours))
        if not by_link:
            outgoing = np.unique(runs_of(boundary.out_offsets).astype(np.int64) << 32 | boundary.out_pages)
            incoming, slots = np.unique(neighbours << 32 | self._foreign_sources, return_inverse=True)
            ends = np.arange(len(boundary.neighbours) + 1)
            out_offsets = np.searchsorted(outgoing >> 32, ends)
            in_offsets = np.searchsorted(incoming >> 32, ends)
            boundary = Boundary(
                boundary.neighbours, out_offsets, outgoing & 0xFFFFFFFF, in_offsets, incoming & 0xFFFFFFFF
            )
        # Values are looked up in a table of this server's own, then those of the in-slots.
        self.own_rows = len(self.out_links.source) if values_by_link else self.shard.size
        own = self.local if values_by_link else self.out_links.source[self.local]
        self.rows = np.concatenate([own, self.own_rows + slots])[self._order]
        places = np.argsort(self._order)
        self.local_places, self.foreign_places = np.split(places, [len(self.local)])
        self.foreign_neighbours = neighbours
        return boundary
