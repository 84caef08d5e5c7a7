"""Files that hold a table of links, among them NetworkX's edge lists with attributes."""

import re
from functools import partial

from msgspec.structs import replace

from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import LinkList, Provenance
from p2p.graph.source import Source
from p2p.graph.tables.columns import TUPLES
from p2p.graph.tables.doubts import refuse_links_in_columns
from p2p.graph.tables.headings import SOURCE_NAMES, TARGET_NAMES, heading
from p2p.graph.tables.links import read_table
from p2p.graph.tables.opening import open_table, sheet_as_text
from p2p.graph.tables.table import Table
from p2p.graph.tables.text import head_of

# Python's own spelling of a dict, at the end of a line.
_ATTRIBUTES = rb"(?m)(?<=[\s,;|])\{('[^\n]*)?\}[ \t]*$"
_ITEM = rb"""(?:[\w.+-]+|'[^'"\\]*'|"[^"\\]*")"""
_TUPLE = rb"\[?[(\[]%s(?: *, *%s){1,2}[)\]]\]?,?\s*" % (_ITEM, _ITEM)
# A list of them on one line, one with more inside it, or pairs of pairs; then a set, or a row of an array.
_ANY_BRACKETS = rb"[\[{]\(.*|\((?:[^(),]|\([^()]*\))*,[^\t;]*\)\s*,?\s*"
_ANY_BRACKETS += rb"|(tensor|array)\(\[.*|[\[{][^\[\]{}]*[ ,][^\[\]{}]*[\]}],?\s*"


def read_edges(
    source: Source, more_files: list[str], kind: str, options: GraphOptions, provenance: Provenance
) -> LinkList:
    if kind == "edges" and has_attributes(source):
        return _read_with_attributes(source, more_files, options, provenance)
    table = open_links(source, more_files, kind, options)
    refuse_links_in_columns(table, options)
    return read_table(table, options, provenance)


def open_links(source: Source, more_files: list[str], kind: str, options: GraphOptions) -> Table:
    if kind == "xlsx":
        source, kind = sheet_as_text(source, options.sheet), "edges"
    elif kind == "edges" and options.names != "text" and _holds_tuples(source):
        source.rewrite = _without_brackets
    known = [
        [heading(chosen)] if chosen and not chosen.isdigit() else usual
        for chosen, usual in ((options.source_column, SOURCE_NAMES), (options.target_column, TARGET_NAMES))
    ]
    table = open_table(source, known, options.header, kind=kind)
    table.more_files = more_files
    return table


def _holds_tuples(source: Source) -> bool:
    """Whether each line is a link as Python prints it. Other such things are refused."""
    first_row = re.search(rb"(?m)^[ \t]*([^#%\s].*)", head_of(source)[0])
    if not first_row or re.fullmatch(_TUPLE, first_row[1]):
        return bool(first_row)
    if re.fullmatch(_ANY_BRACKETS, first_row[1]):
        raise source.error(None, TUPLES)
    return False


def _without_brackets(text: bytes) -> bytes:
    text = re.sub(rb"(?m)^[ \t]*\[?[(\[](.*?)[)\]]\]?,?[ \t]*$", rb"\1", text)
    return re.sub(rb"(?m)(^|, ?)'([^'\"\n]*)'(?=,|$)", rb'\1"\2"', text)


def has_attributes(source: Source) -> bool:
    first_row = re.search(rb"(?m)^[^#\s].*", head_of(source)[0])
    return bool(first_row and re.search(_ATTRIBUTES, first_row[0]))


def _read_with_attributes(
    source: Source, more_files: list[str], options: GraphOptions, provenance: Provenance
) -> LinkList:
    key = options.weight_column or "weight"
    attribute = rb"(?m)(?<=[\s,;|])\{(?:[^\n]*, )?'%s': (?:np\.\w+\()?'?([^,})'\n]*)[^\n]*$" % re.escape(key.encode())
    is_weighted = any(re.search(attribute, chunk) for chunk in source.text())
    if options.weight_column and not is_weighted:
        raise source.error(None, f"--weight-column: no link has the attribute {quoted(key)}")
    source.rewrite = partial(_with_weights_alone, attribute)
    told = replace(
        options, header="no", format="edges", weight_column="3", unweighted=options.unweighted or not is_weighted
    )
    links = read_table(open_links(source, more_files, "edges", told), told, provenance)
    provenance.reading = provenance.reading.replace("from column 3", f"from the attribute {quoted(key)}")
    return links


def _with_weights_alone(attribute: bytes, text: bytes) -> bytes:
    """As in NetworkX, a link with no weight has 1."""
    return re.sub(_ATTRIBUTES, b"1", re.sub(attribute, rb"\1", text))
