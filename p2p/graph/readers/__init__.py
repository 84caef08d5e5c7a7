"""A reader for each format of graph file."""

import importlib

from p2p.config.schema import GraphOptions
from p2p.graph.formats import TABLE_FORMATS, detect_format, set_aside, unsuited_settings
from p2p.graph.model import LinkList, Provenance
from p2p.graph.parts import files_of
from p2p.graph.source import Source

# Each other format's reader is `read_FORMAT` in this module. Most need a library that is slow to import.
_MODULES = {
    "adjlist": "adjacency",
    "metis": "adjacency",
    "crawl": "crawl",
    "pajek": "pajek",
    "mtx": "matrices",
    "npz": "matrices",
    "mat": "matlab",
    "gml": "gml",
    "graphml": "xml_graphs",
    "gexf": "xml_graphs",
    "webgraph": "webgraph",
}


def format_of(source: Source, options: GraphOptions) -> str:
    """`edges` and `matrix` say what a table means, and leave open how it is stored."""
    if options.format in ("edges", "matrix"):
        try:
            stored_as = detect_format(source)
        except ValueError:
            stored_as = "edges"
        return stored_as if stored_as in TABLE_FORMATS else "edges"
    return detect_format(source) if options.format == "auto" else options.format


def read_links(path: str, options: GraphOptions, provenance: Provenance) -> LinkList:
    first, *more_files = files_of(path)
    source = Source(first, options, provenance.notes)
    name = provenance.format = format_of(source, options)
    set_aside(options, unsuited_settings(options, name), f"{path}, whose format is {name}", provenance.notes)
    if more_files and name not in ("edges", "parquet", "jsonl"):
        raise source.error(None, f"its format is {name}, but several files must be lists of links; name one file")
    if name in TABLE_FORMATS:
        from p2p.graph.readers.edges import read_edges

        return read_edges(source, more_files, name, options, provenance)
    reader = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), f"read_{name}")
    return reader(source, options, provenance)
