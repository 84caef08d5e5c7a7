"""Graphs whose nodes and edges have attributes, in a file or in another library's object."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from p2p.config.schema import GraphOptions
from p2p.errors import quoted, suggest
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.numbers import check_amounts

LABEL_KEYS = ("name", "label", "url")


class Collector:
    """Takes a file's nodes and edges as they come. An attribute's name is in lower case."""

    def __init__(self, source: Source, options: GraphOptions) -> None:
        self.source, self.options = source, options
        self.weight_keys = [options.weight_column.lower()] if options.weight_column else ["weight", "value"]
        self.pages: dict[str, int] = {}
        self.declared: set[str] = set()
        self.labels: dict[str, dict[int, str]] = {key: {} for key in LABEL_KEYS}
        self.ends: list[tuple[int, int]] = []
        self.both_ways: list[bool] = []
        self.weights: dict[str, dict[int, Any]] = {key: {} for key in self.weight_keys}
        self.edge_keys: set[str] = set()

    def page(self, node: str) -> int:
        return self.pages.setdefault(node, len(self.pages))

    def add_node(self, node: str | None, attributes: Mapping[str, Any]) -> None:
        if node is None or node in self.declared:
            raise self.source.error(
                None, "a node has no id" if node is None else f"two nodes have the id {quoted(node)}"
            )
        self.declared.add(node)
        page = self.page(node)
        for key in self.labels.keys() & attributes.keys():
            self.labels[key][page] = label_text(attributes[key])

    def add_edge(self, start: str | None, end: str | None, both_ways: bool, attributes: Mapping[str, Any]) -> None:
        if start is None or end is None:
            raise self.source.error(None, f"edge {len(self.ends) + 1} has no {'source' if start is None else 'target'}")
        self.edge_keys.update(attributes)
        for key in self.weights.keys() & attributes.keys():
            self.weights[key][len(self.ends)] = attributes[key]
        self.ends.append((self.page(start), self.page(end)))
        self.both_ways.append(both_ways)

    def finish(self, provenance: Provenance) -> LinkList:
        ids = list(self.pages)
        ends = np.array(self.ends, np.int32).reshape(-1, 2)
        if undeclared := [node for node in ids if node not in self.declared]:
            self.source.note(f"{len(undeclared):,} pages, such as {quoted(undeclared[0])}, have edges but no node")
        links = LinkList(Names.of_strings(ids), ends[:, 0], ends[:, 1])
        if labels := next(filter(None, self.labels.values()), None):
            names = distinct_names(self.source, [labels.get(page, "") for page in range(len(ids))], ids)
            links.names, links.ids = Names.of_strings(names), links.names
        key = next((key for key in self.weight_keys if self.weights[key]), None)
        if key is None and (wanted := self.options.weight_column):
            raise no_such_attribute(self.source, wanted, self.edge_keys)
        key = None if self.options.unweighted else key
        if key:
            links.weights = weights_of(self.source, [self.weights[key].get(edge) for edge in range(len(ends))], key)
        provenance.reading = describe_edges(sum(self.both_ways), len(ends), key)
        return links.mirror_some(np.array(self.both_ways, bool), self.options.undirected)


def no_such_attribute(source: Source, wanted: str, present: Any) -> Exception:
    return source.error(None, f"--weight-column: no attribute {quoted(wanted)}. {suggest(wanted, map(str, present))}")


def describe_edges(undirected: int, edges: int, weight_key: str | None) -> str:
    ways = "directed edges" if not undirected else "undirected edges, each as two links"
    ways = f"{edges - undirected:,} directed and {undirected:,} {ways}" if 0 < undirected < edges else ways
    return f"{ways}, {f'weights from the attribute {quoted(weight_key)}' if weight_key else 'unweighted'}"


def weights_of(source: Source, written: Sequence[Any], key: str) -> np.ndarray:
    """As in NetworkX, an edge with no weight has 1."""
    if absent := sum(weight is None for weight in written):
        source.note(f"{absent:,} of {len(written):,} edges have no {quoted(key)}, and weigh 1")
    try:
        weights = np.array([1 if weight is None else weight for weight in written], np.float64)
    except (ValueError, TypeError) as error:
        raise source.error(None, f"a {quoted(key)} is not a number ({error}); --unweighted ignores weights") from None
    return check_amounts(source, weights, None, "weight")


def distinct_names(source: Source, labels: list[str], ids: list[str]) -> list[str]:
    """Name pages by their labels. Labels that mostly repeat are classes, and no names."""
    names = [label or id_ for label, id_ in zip(labels, ids)]
    uses = Counter(names)
    repeated = sum(count for count in uses.values() if count > 1)
    if 2 * repeated > len(names):
        source.note("most labels repeat, so pages are named by their ids")
        return ids
    if repeated:
        source.note(f"{repeated:,} pages share a label, and have their id added to it")
    return [name if uses[name] == 1 else f"{name} ({id_})" for name, id_ in zip(names, ids)]


def label_text(value: Any) -> str:
    """igraph gives every number as a float, and a missing one as NaN."""
    if value is None or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
