"""GraphML and GEXF. igraph and NetworkX each drop nested graphs or refuse ordinary attributes."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from p2p.config.schema import GraphOptions
from p2p.graph.model import LinkList, Provenance
from p2p.graph.readers.attributed import Collector
from p2p.graph.source import Source


def read_graphml(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    collector = Collector(source, options)
    keys: dict[str | None, tuple[str, bool]] = {}
    defaults: dict[str, dict[str, Any]] = {"node": {}, "edge": {}}
    # Whether each of the graphs that are open, one inside the other, is undirected.
    undirected: list[bool] = []

    def values(element: Element) -> dict[str, Any]:
        found = dict(defaults[element.tag])
        for data in element.iterfind("data"):
            name, is_float = keys.get(data.get("key"), (data.get("key", "").lower(), False))
            if data.text and data.text.strip():
                found[name] = float(data.text) if is_float and name in collector.labels else data.text
        return found

    with source.parsing("GraphML file"):
        for event, element in _elements(source, "graphml"):
            if event == "start" and element.tag == "graph":
                if collector.pages and not undirected:
                    raise source.error(None, "holds several graphs; keep one")
                undirected.append(element.get("edgedefault") == "undirected")
            elif event == "start" and element.tag == "node" and "id" in element.attrib:
                collector.page(element.attrib["id"])
            elif event == "start":
                continue
            elif element.tag == "key":
                name = element.get("attr.name", element.get("id", "")).lower()
                keys[element.get("id")] = (name, element.get("attr.type") in ("float", "double"))
                for kind in defaults:
                    if element.get("for", "all") in (kind, "all") and (default := element.findtext("default")):
                        defaults[kind][name] = default
            elif element.tag == "node":
                collector.add_node(element.get("id"), values(element))
                element.clear()
            elif element.tag == "edge":
                both_ways = element.get("directed", "0" if undirected[-1] else "1") in ("false", "0")
                collector.add_edge(element.get("source"), element.get("target"), both_ways, values(element))
                element.clear()
            elif element.tag == "graph":
                undirected.pop()
            elif element.tag == "hyperedge":
                raise source.error(None, "has hyperedges, which are no links; write each as edges")
    return collector.finish(provenance)


def read_gexf(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    collector, default_type = Collector(source, options), "undirected"
    titles: dict[str | None, str] = {}
    defaults: dict[str, Any] = {}

    def edge_values(element: Element) -> dict[str, Any]:
        found = dict(defaults)
        for value in element.iterfind("attvalues/attvalue"):
            key = value.get("for", value.get("id", ""))
            name = titles.get(key, key)
            if name in collector.weights and value.attrib.keys() & {"start", "end", "timestamp"}:
                raise source.error(None, "its weights change with time; export one moment, or give --unweighted")
            found[name] = value.get("value")
        return found | ({"weight": element.get("weight")} if "weight" in element.attrib else {})

    with source.parsing("GEXF file"):
        for event, element in _elements(source, "gexf"):
            if event == "start" and element.tag == "graph":
                default_type = element.get("defaultedgetype", default_type)
                if element.get("mode") == "dynamic":
                    source.note("the graph changes with time; every edge that it ever has was read")
            elif event == "start":
                continue
            elif element.tag == "attributes" and element.get("class") == "edge":
                for attribute in element:
                    name = titles[attribute.get("id")] = attribute.get("title", "").lower()
                    if default := attribute.findtext("default"):
                        defaults[name] = default
            elif element.tag == "node":
                collector.add_node(element.get("id"), {"label": element.get("label")})
                element.clear()
            elif element.tag == "edge":
                both_ways = element.get("type", default_type) != "directed"
                attributes = {} if options.unweighted else edge_values(element)
                collector.add_edge(element.get("source"), element.get("target"), both_ways, attributes)
                element.clear()
    return collector.finish(provenance)


def _elements(source: Source, root: str) -> Iterator[tuple[str, Element]]:
    """Yield each element as it starts and as it ends, with no namespace in its tag. Leave out other tools' own."""
    parser: Any = ElementTree.XMLPullParser(("start", "end"))
    # How deep this is inside an attribute's value, or inside an element of another namespace.
    own_namespace, depth = None, 0
    for at, chunk in enumerate(source.text()):
        if b"<!ENTITY" in chunk:
            raise source.error(None, "it defines XML entities, which can expand without limit; save it without them")
        # The text is UTF-8 by now, whatever it declares.
        parser.feed(chunk if at else re.sub(rb"\A\s*<\?xml[^>]*>", b"", chunk))
        for event, element in parser.read_events():
            namespace, _, tag = element.tag.rpartition("}")
            if own_namespace is None and tag != root:
                raise source.error(None, f"is XML of the kind <{tag}>; of XML, we read GraphML and GEXF")
            own_namespace = namespace if own_namespace is None else own_namespace
            is_foreign = depth > 0 or namespace not in (own_namespace, "")
            element.tag = element.tag if is_foreign else tag
            if is_foreign or tag == "data":
                depth += 1 if event == "start" else -1
            else:
                yield event, element
    parser.close()
