"""Telling a file's format by its content, then by its extension."""

import os
import re

from p2p.config.loading import marked_encoding
from p2p.config.schema import GraphOptions
from p2p.errors import IGNORED, InputError
from p2p.graph.source import Source

TABLE_FORMATS = ("edges", "matrix", "parquet", "xlsx", "jsonl")

_MAGIC = {"mat": rb"MATLAB (5\.0|7\.3) MAT", "parquet": rb"PAR1\x15", "xlsx": rb"\xd0\xcf\x11\xe0"}
_XML_START = r"\s*(<\?xml[^>]*>\s*|<!--(?s:.*?)-->\s*|<!DOCTYPE[^>]*>\s*)*"
_OPENINGS = {
    "mtx": r"\s*%%?MatrixMarket",
    "gexf": _XML_START + r"<(\w+:)?gexf",
    "graphml": r"\s*<(\?xml|graphml|!--|!DOCTYPE graphml)",
    "pajek": r"([ \t]*((%|\*network).*)?\n)*[ \t]*\*vertices\s",
    "gml": r"([ \t]*((#|creator|version).*)?\n)*[ \t]*graph\s*\[",
    "jsonl": r'\s*\{\s*"[^"\n]*"\s*:.*\}[ \t]*(\n|$)',
    # The comments that NetworkX puts on top, or a colon after each page.
    "adjlist": r"#.*\n+# GMT |(#.*\n+)*([^\s:,;]+:([ \t].*)?(\n+|$)){2}",
    "crawl": r"\s*\d+[ \t]+\d+[ \t]*\n+[ \t]*[01][ \t]+\S*[^\d\s.+e-].*\n+[ \t]*[12][ \t]+\S*[^\d\s.+e-]",
}
_EXTENSIONS = {f".{name}": name for name in (*_MAGIC, *_OPENINGS, "npz", "metis") if name != "crawl"}
_EXTENSIONS |= {".graph": "metis", ".paj": "pajek", ".pq": "parquet", ".ndjson": "jsonl", ".properties": "webgraph"}

# What we do not read: its name, its opening and its extensions.
_FOREIGN = [
    ("Graphviz DOT", r'(\s*(//|#).*\n|\s*/\*(?s:.*?)\*/)*\s*(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{', ".gv"),
    ("DIMACS", r"(c([ \t].*)?\n+)*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+", ""),
    ("Cytoscape SIF", "", ".sif"),
    ("JSON", r'\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)', ""),
    ("UCINET DL", r"\s*dl[\s,]+n\s*=", ""),
    ("LEDA", r"(#.*\n+)*LEDA\.GRAPH", ""),
    ("LGL", r"# (\S+)\n(?=(?s:.*)\n\1[ \n])([^#\n]+\n)*# \S+\n|(# \d+\n([^#\n]+\n)+){2}", ".lgl"),
    ("Trivial Graph Format", "", ".tgf"),
    ("GUESS GDF", r"\s*nodedef>", ""),
    ("Tulip", r"\s*\(tlp\s", ""),
    ("graph6 or sparse6", r">>(graph|sparse|digraph)6<<", ".g6 .s6 .d6"),
    ("RDF", r"\s*(@prefix|<\w+:[^>\s]+>\s+<\w+:[^>\s]+>\s+\S.*\.[ \t]*\n)", ""),
    ("a list of nodes and edges, with n and e", r"n \d+ \S+\n+n \d+ (?!\d+\n)", ""),
    ("HTML", r"\s*<(!DOCTYPE html|html)", ""),
    ("NumPy's .npy", r"\x93NUMPY", ""),
    ("Arrow or Feather", r"ARROW1\0", ""),
    ("a Python pickle", r"\x80[\x02-\x05]", ""),
    ("R data", r"(RD[XA][23]\n|X\n\0\0)", ""),
    ("SQLite", r"SQLite format 3\0", ""),
    ("7-Zip or RAR", r"7z\xbc\xaf|Rar!\x1a", ""),
]

# The settings that suit only some inputs.
_SUITS = {
    "source_column": TABLE_FORMATS,
    "target_column": TABLE_FORMATS,
    "weight_column": (*TABLE_FORMATS, "gml", "graphml", "gexf"),
    "kind_column": TABLE_FORMATS,
    "keep": TABLE_FORMATS,
    "nofollow": TABLE_FORMATS,
    "header": ("edges", "matrix", "xlsx"),
    "variable": ("mat",),
    "sheet": ("xlsx",),
}
# Those that only say where in a file the graph is, and values that ask for what is done anyway.
_ONLY_FINDING = ("header", "variable", "sheet", "format")
_AS_USUAL = {"source_column": ("1", "source"), "target_column": ("2", "target"), "weight_column": ("3", "weight")}


def detect_format(source: Source) -> str:
    head = source.head(1 << 14)
    stem, extension = os.path.splitext(source.packing.inner_name)
    if extension == ".graph" and (b"\0" in head or not head.isascii()) and _has_properties(source.path):
        return "webgraph"
    for name, magic in _MAGIC.items():
        if re.match(magic, head):
            return name
    text = head.decode(marked_encoding(head) or "latin-1", "replace").replace("\r\n", "\n").replace("\r", "\n")
    for name, opening in _OPENINGS.items():
        if re.match(opening, text, re.IGNORECASE):
            return name
    for name, opening, extensions in _FOREIGN:
        if (opening and re.match(opening, text, re.IGNORECASE)) or (stem and extension in extensions.split()):
            raise source.error(None, f"is {name}, which we do not read; save it as CSV, with a link a row")
    return _EXTENSIONS.get(extension, "edges")


def _has_properties(path: str) -> bool:
    return os.path.exists(os.path.splitext(path)[0] + ".properties")


def unsuited_settings(options: GraphOptions, kind: str) -> list[str]:
    """Return the settings that were given, but mean nothing for an input of this format."""
    return [
        key
        for key, formats in _SUITS.items()
        if kind not in formats and getattr(options, key) != getattr(GraphOptions(), key)
    ]


def set_aside(options: GraphOptions, keys: list[str], what: str, notes: list[str], has_more: bool = True) -> None:
    """Note settings that cannot apply. Refuse one that picks links or columns, if the input `has_more` of those."""
    for key in keys:
        if has_more and key not in _ONLY_FINDING and str(getattr(options, key)).lower() not in _AS_USUAL.get(key, ()):
            raise InputError(f"{key}: does not apply to {what}; leave it out")
        if (note := f"{key}: {IGNORED} {what}") not in notes:
            notes.append(note)
