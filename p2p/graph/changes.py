"""The changes of a web, and the web as it stands in any round."""

from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import Struct

from p2p.arrays import Array, padded
from p2p.graph.model import Graph
from p2p.graph.names import Names


class Changes(Struct):
    """From `rounds[k]` on, the link from `sources[k]` to `targets[k]` has `weights[k]`. With 0 there is no such link.

    Rows are in the order in which they happen. Weights are scaled as the graph's are. Checkpoints hold this record.
    """

    rounds: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    # Pages that only the changes name follow those of the graph: their names, and their servers.
    name_text: np.ndarray
    name_offsets: np.ndarray
    servers: np.ndarray
    # How many of them were named when the run began.
    founding: int
    # How each file was understood, for the summary.
    readings: list[dict[str, Any]]

    @classmethod
    def none(cls) -> "Changes":
        whole = np.empty(0, np.int64)
        return cls(whole, whole, whole, np.empty(0), np.empty(0, np.uint8), np.zeros(1, np.int64), whole, 0, [])

    @property
    def names(self) -> Names:
        return Names(self.name_text, self.name_offsets)

    def count_by(self, round: int) -> int:
        return int(self.rounds.searchsorted(round, "right"))


def link_keys(sources: Array, targets: Array) -> Array:
    return sources.astype(np.int64) << 32 | targets


def last_of_each_link(sources: Array, targets: Array) -> Array:
    """Return the last row that names each link, sorted by source and then by target."""
    keys = link_keys(sources, targets)
    return len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]


def with_pages(graph: Graph, names: Names) -> Graph:
    """Return the graph in memory, and with further pages that have no links. It keeps its digest."""

    def longer(values: Array | None) -> Any:
        return None if values is None else padded(values[:], graph.page_count + len(names))

    offsets = np.append(graph.offsets[:], np.full(len(names), graph.link_count))
    weights = None if graph.weights is None else graph.weights[:]
    grown = Graph(graph.names.joined(names), offsets, graph.targets[:], weights, graph.ids and graph.ids.joined(names))
    grown.provenance, grown.digest, grown.removed = graph.provenance, graph.digest, graph.removed
    grown.teleport, grown.initial = longer(graph.teleport), longer(graph.initial)
    grown.weight_exponents, grown.has_ratios_only = longer(graph.weight_exponents), graph.has_ratios_only
    grown.zero_loops = longer(graph.zero_loops)
    return grown


def with_links(graph: Graph, links: Any) -> Graph:
    """Return the graph's pages, with the links of a SciPy matrix."""
    links.eliminate_zeros()
    return replace(graph, offsets=links.indptr.astype(np.int64), targets=links.indices, weights=links.data)


def links_after(links: Any, changes: Changes, count: int) -> Any:
    """Return a SciPy matrix of links, row = source, after the first `count` changes."""
    from scipy.sparse import csr_array

    last = last_of_each_link(changes.sources[:count], changes.targets[:count])
    ends = changes.sources[last], changes.targets[last]
    untouched = links - links.multiply(csr_array((np.ones(len(last)), ends), links.shape))
    return (untouched + csr_array((changes.weights[last], ends), links.shape)).tocsr()
