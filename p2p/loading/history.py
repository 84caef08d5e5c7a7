"""The web as it stands in any round. The root keeps this for the observer, and it shares no code with a live shard."""

from functools import cached_property
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.graph.changes import links_after, with_links
from p2p.graph.model import Graph
from p2p.graph.shard import Boundary, Links, Shard, inverse_out_weight
from p2p.loading.changing import ChangingWeb
from p2p.problems.base import Inspection
from p2p.problems.reference import reference_solve


class History:
    def __init__(self, web: ChangingWeb, owner: Array, inspection: Inspection, honest: Array | None) -> None:
        self.graph, self.changes, self.owner = web.whole, web.changes, owner
        self.initial, self.honest, self.has_reference = inspection.initial, honest, inspection.reference is not None
        self._first_added = web.given.page_count
        self._last: Moment | None = None

    @cached_property
    def links(self) -> Any:
        return self.graph.adjacency()

    def at(self, round: int, absent_servers: Array, known: Array) -> "Moment":
        """A page that only a departed server linked to is there if its own has heard of it, which makes it `known`."""
        changes, count = self.changes, self.changes.count_by(round)
        present = np.arange(len(self.owner)) < self._first_added
        was_told = np.flatnonzero(~absent_servers[self.owner[changes.sources[:count]]])
        present[changes.sources[was_told]] = present[changes.targets[was_told]] = present[known] = True
        present &= ~absent_servers[self.owner]
        if self._last is None or self._last.count != count or not np.array_equal(self._last.present, present):
            self._last = Moment(self, count, present)
        return self._last


class Moment:
    """The web of the pages that are `present`, after `count` changes."""

    def __init__(self, history: History, count: int, present: Array) -> None:
        self._history, self.count, self.present = history, count, present

    def _of_those_present(self, values: Array | None) -> Any:
        return None if values is None else values[self.present]

    @cached_property
    def graph(self) -> Graph:
        history, pages = self._history, np.flatnonzero(self.present)
        graph = with_links(history.graph, links_after(history.links, history.changes, self.count)[pages][:, pages])
        graph.teleport = self._of_those_present(history.graph.teleport)
        return graph

    @property
    def teleport_weight(self) -> float:
        return float(self._of_those_present(self._history.graph.teleport).sum())

    def reference(self, damping: float) -> Array:
        """Return its PageRank, with NaN for absent pages."""
        reference = np.full(len(self.present), np.nan)
        if self.teleport_weight:
            reference[self.present] = reference_solve(self.graph, damping)
        return reference

    @cached_property
    def shard(self) -> Shard:
        """All of it, as the shard of one server."""
        graph, nothing, pages = self.graph, np.empty(0, np.int64), np.arange(np.count_nonzero(self.present))
        assert graph.weights is not None
        inner = Links(graph.offsets, graph.targets.astype(np.uint32), graph.weights)
        outer = Links(np.zeros_like(graph.offsets), np.empty(0, np.uint32), np.empty(0))
        boundary = Boundary((), np.zeros(1, np.int64), nothing, np.zeros(1, np.int64), nothing)
        teleport, initial, honest = map(
            self._of_those_present, (self._history.graph.teleport, self._history.initial, self._history.honest)
        )
        scale, all_present = inverse_out_weight(inner, outer), np.ones(len(pages), bool)
        return Shard(
            0,
            1,
            len(pages),
            pages,
            inner,
            outer,
            boundary,
            scale,
            teleport,
            initial,
            honest=honest,
            present=all_present,
        )
