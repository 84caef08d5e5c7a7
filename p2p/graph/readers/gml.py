"""GML. igraph ignores an edge's own direction and numbered entities, and NetworkX refuses repeated edges."""

import html
import re
from typing import Any

from p2p.config.schema import GraphOptions
from p2p.graph.model import LinkList, Provenance
from p2p.graph.readers.attributed import Collector, label_text
from p2p.graph.source import Source

# A comment, the end of a list, a key with its value, or anything else.
_TOKEN = re.compile(r'#.*|(\])|([A-Za-z_][\w.-]*)\s*(\[|"[^"]*"|[^\s\[\]"]+)|(\S)')
_ENTITY = re.compile(r"&#?\w+;")

Pairs = list[tuple[str, Any]]


def read_gml(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    graphs = [value for key, value in _parse(source) if key == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise source.error(None, f"holds {len(graphs)} graphs, not one")
    collector = Collector(source, options)
    directed = dict(graphs[0]).get("directed", 0)
    nodes, edges = (
        [dict(value) for key, value in graphs[0] if key == kind and isinstance(value, list)]
        for kind in ("node", "edge")
    )
    for node in nodes:
        collector.add_node(_id(node, "id"), node)
    for edge in edges:
        both_ways = edge.get("directed", directed) in (0, "0", "false")
        collector.add_edge(_id(edge, "source"), _id(edge, "target"), both_ways, edge)
    return collector.finish(provenance)


def _id(item: dict[str, Any], key: str) -> str | None:
    return label_text(item[key]) if key in item else None


def _parse(source: Source) -> Pairs:
    text = b"".join(source.text()).decode()
    open_lists: list[Pairs] = [[]]
    for token in _TOKEN.finditer(text):
        closing, key, value, stray = token.groups()
        if stray or (closing and len(open_lists) == 1):
            raise source.error(text.count("\n", 0, token.start()) + 1, "not valid GML, or truncated")
        if closing:
            open_lists.pop()
        elif value == "[":
            inner: Pairs = []
            open_lists[-1].append((key.lower(), inner))
            open_lists.append(inner)
        elif key:
            open_lists[-1].append((key.lower(), _value(value)))
    if len(open_lists) > 1:
        raise source.error(None, "truncated: a [ never closes")
    return open_lists[0]


def _value(text: str) -> Any:
    if text.startswith('"'):
        return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text[1:-1])
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
