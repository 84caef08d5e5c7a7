"""Graph files, recognised by content and extension."""

import importlib
import os
import re

from p2p.config.loading import marked_encoding
from p2p.config.schema import GraphOptions
from p2p.graph.model import LinkList, Provenance
from p2p.graph.source import Source

# Each format's reader is `read_FORMAT` in this module. Most need a library that is slow to import.
_MODULES = {
    "edges": "..tables.links",
    "adjlist": ".adjacency",
    "metis": ".adjacency",
    "pajek": ".pajek",
    "mtx": ".matrices",
    "npz": ".matrices",
    "mat": ".matlab",
    "parquet": ".parquet",
    "gml": ".attributed",
    "graphml": ".attributed",
}
_EXTENSIONS = {f".{name}": name for name in _MODULES} | {".graph": "metis", ".paj": "pajek", ".pq": "parquet"}
_OPENINGS = {
    "mtx": r"\s*%%?MatrixMarket",
    "graphml": r"\s*<(\?xml|graphml|!--|!DOCTYPE graphml)",
    "pajek": r"([ \t]*((%|\*network).*)?\n)*[ \t]*\*vertices\s",
    "gml": r"([ \t]*((#|creator|version).*)?\n)*[ \t]*graph\s*\[",
}


def read_links(path: str, options: GraphOptions, provenance: Provenance) -> LinkList:
    source = Source(path, options, provenance.notes)
    name = provenance.format = detect_format(source) if options.format == "auto" else options.format
    reader = getattr(importlib.import_module(_MODULES[name], __name__), f"read_{name}")
    return reader(source, options, provenance)


def detect_format(source: Source) -> str:
    head = source.head(1 << 14)
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return "mat"
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    text = head.decode(marked_encoding(head) or "latin-1", "replace").replace("\r", "\n")
    for name, opening in _OPENINGS.items():
        if re.match(opening, text, re.IGNORECASE):
            return name
    return _EXTENSIONS.get(os.path.splitext(source.inner_name)[1], "edges")
