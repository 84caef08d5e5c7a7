"""Graphs with attributes, through igraph: GML and GraphML."""

import re
import tempfile
import warnings
from typing import Any

import numpy as np

from p2p.config.schema import GraphOptions
from p2p.errors import optional_module, quoted, suggest
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.numbers import check_amounts


def links_of_igraph(graph: Any, weight: str | None = "weight") -> LinkList:
    """A page is called by its `name`, `label` or `url`, else by its `id`, else by its number."""

    def texts(*keys: str) -> list[str] | None:
        present = {name.lower(): name for name in graph.vs.attributes()}
        key = next((present[key] for key in keys if key in present), None)
        return None if key is None else [_as_text(value) for value in graph.vs[key]]

    ids = texts("id") or [str(number) for number in range(graph.vcount())]
    labels = texts("name", "label", "url")
    ends = np.array(graph.get_edgelist(), np.int32).reshape(-1, 2)
    links = LinkList(Names.of_strings(ids), ends[:, 0], ends[:, 1])
    if labels:
        links.names, links.ids = (Names.of_strings([label or id_ for label, id_ in zip(labels, ids)]), links.names)
    if weight in graph.es.attributes():
        links.weights = np.array(graph.es[weight], np.float64)
    return links if graph.is_directed() else links.mirror()


def _as_text(value: Any) -> str:
    """igraph gives every number as a float, and a missing one as NaN."""
    if value is None or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def read_gml(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    return _read(source, options, "GML", b"".join(source.text()))


def read_graphml(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    # The text is UTF-8 by now, whatever it declares.
    text = re.sub(rb"\A\s*<\?xml[^>]*>", b"", b"".join(source.text()))
    if b"<!ENTITY" in text:
        raise source.error(None, "it defines XML entities, which can expand without limit; save it without them")
    default = re.search(rb"edgedefault\s*=\s*[\"'](un)?directed", text)
    against = b"true" if default and default[1] else b"false"
    if mixed := re.search(rb"<edge\b[^<>]*\sdirected\s*=\s*[\"']" + against, text):
        line = text.count(b"\n", 0, mixed.start()) + 1
        raise source.error(line, "this edge overrules the graph's edgedefault; export an edge table as CSV instead")
    return _read(source, options, "GraphML", text)


def _read(source: Source, options: GraphOptions, name: str, text: bytes) -> LinkList:
    igraph = optional_module("igraph", name)
    # igraph reads only real files, and warns of attributes that do not matter here.
    with tempfile.TemporaryFile() as file, warnings.catch_warnings(action="ignore"), source.parsing(f"{name} file"):
        file.write(text)
        file.seek(0)
        graph = getattr(igraph.Graph, f"Read_{name}")(file)
        present = {attribute.lower(): attribute for attribute in graph.es.attributes()}
        wanted = options.weight_column
        if wanted and wanted.lower() not in present:
            raise source.error(None, f"--weight-column: no attribute {quoted(wanted)}. {suggest(wanted, present)}")
        weight = present.get(wanted.lower()) if wanted else present.get("weight", present.get("value"))
        links = links_of_igraph(graph, None if options.unweighted else weight)
    if links.weights is not None:
        check_amounts(source, links.weights, None, "weight")
    return links
