"""Pajek networks. igraph 1.0 misreads or refuses some of the Pajek collection's own files."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array, runs_of
from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.limits import check_declared
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.fields import Rows, all_rows
from p2p.graph.tables.numbers import first_true, page_numbers, parse_weights

_Part = tuple[Array, Array, Array]
# A project file goes on with data about the vertices.
_LATER_DATA = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def read_pajek(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    rows = all_rows(source)
    starts = np.flatnonzero(pc.starts_with(rows.column(0), "*").to_numpy(zero_copy_only=False)).tolist()
    names, parts, both_ways = None, [], []
    for start, stop in zip(starts, [*starts[1:], len(rows)]):
        heading = rows.row(start)
        body = rows.between(start + 1, stop)
        line = rows.lines[start]
        kind = heading[0].lower()
        if kind in _LATER_DATA:
            break
        if names is None and kind == "*vertices":
            if len(heading) < 2 or not (heading[1].isascii() and heading[1].isdecimal() and len(heading[1]) < 99):
                raise source.error(line, "*Vertices needs the number of vertices")
            check_declared(int(heading[1]), f"{source.path}, line {line}")
            names = _labels(source, body, int(heading[1]))
        elif names is not None and kind in _SECTIONS:
            parts.append(_SECTIONS[kind](source, body, len(names), options.unweighted))
            both_ways.append(np.full(len(parts[-1][0]), kind.startswith("*edges")))
        elif names is not None or kind != "*network":
            raise source.error(line, f"{quoted(heading[0])} is out of place: expected one *Vertices, then links")
    if names is None or not parts:
        raise source.error(rows.lines[-1], "no *Vertices with *Arcs, *Edges or *Matrix after it; is it truncated?")
    sources, targets, weights = (np.concatenate(column) for column in zip(*parts))
    links = LinkList(names, sources, targets, weights, Names.of_numbers(np.arange(1, len(names) + 1)))
    provenance.reading = "arcs one way, and edges both ways"
    return links.mirror_some(np.concatenate(both_ways), options.undirected)


def _labels(source: Source, rows: Rows, pages: int) -> Names:
    """Vertices come in any order, and one with no label keeps its number."""
    listed = page_numbers(source, rows.column(0), rows.lines, pages)
    order = np.argsort(listed, kind="stable")
    if (twice := first_true(np.diff(listed[order]) == 0)) is not None:
        raise source.error(rows.lines[order[twice + 1]], "this vertex is listed twice")
    choice, labelled = np.arange(pages), np.flatnonzero(rows.widths > 1)
    choice[listed[labelled]] = pages + labelled
    numbers = Names.of_numbers(np.arange(1, pages + 1)).to_arrow()
    return Names.of_arrow(pa.concat_arrays([numbers, rows.column(1)]).take(choice))


def _pairs(source: Source, rows: Rows, pages: int, unweighted: bool) -> _Part:
    """The weight is 1 where a line has none, or goes straight on to drawing options."""
    sources, targets = (page_numbers(source, rows.column(at), rows.lines, pages) for at in (0, 1))
    if unweighted:
        return sources, targets, np.ones(len(rows))
    written = rows.column(2)
    written = pc.if_else(pc.match_substring_regex(written, "^[A-Za-z]{0,2}[12]?$"), _digit_or_one(written), written)
    return sources, targets, parse_weights(source, written, rows.lines)


def _digit_or_one(written: pa.Array) -> pa.Array:
    return pc.if_else(pc.utf8_is_digit(written), written, "1")


def _lists(source: Source, rows: Rows, pages: int, unweighted: bool) -> _Part:
    numbers = page_numbers(source, rows.fields, rows.lines[runs_of(rows.starts)], pages)
    targets = np.delete(numbers, rows.starts[:-1])
    return np.repeat(numbers[rows.starts[:-1]], rows.widths - 1), targets, np.ones(len(targets))


def _matrix(source: Source, rows: Rows, pages: int, unweighted: bool) -> _Part:
    if len(rows.fields) != pages**2:
        line = rows.lines[-1] if len(rows) else None
        raise source.error(line, f"the matrix has {len(rows.fields):,} entries, not {pages:,} squared")
    entries = pc.utf8_ltrim(rows.fields, "-") if unweighted else rows.fields
    weights = parse_weights(source, entries, rows.lines[runs_of(rows.starts)])
    places = np.flatnonzero(weights)
    return places // pages, places % pages, weights[places]


_SECTIONS = {"*arcs": _pairs, "*edges": _pairs, "*arcslist": _lists, "*edgeslist": _lists, "*matrix": _matrix}
