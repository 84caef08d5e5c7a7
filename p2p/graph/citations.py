"""Journals: who cites whom, as a matrix or a list, and how many articles each has."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.page_files import KEY_NAMES, PageTable
from p2p.graph.readers import detect_format, read_links
from p2p.graph.source import Source
from p2p.graph.tables.links import SOURCE_NAMES, TARGET_NAMES
from p2p.graph.tables.numbering import Numbering
from p2p.graph.tables.numbers import check_amounts, first_true, is_number, parse_numbers
from p2p.graph.tables.table import Table, open_table

_ARTICLES = ["articles", "articlecount", "papers", "items", "count", "n"]
_TWO_YEARS = (["citations2y", "twoyearcitations"], ["articles2y", "twoyeararticles"])


@dataclass
class Journals:
    links: LinkList  # from the citing journal to the cited one
    orientation: str
    articles: Array
    impact_factor: Array | None


def read_journals(citations: str, articles: str, rows: str, options: GraphOptions, provenance: Provenance) -> Journals:
    """`rows` says what the rows of a matrix are: the `cited` journals or the `citing` ones."""
    source = Source(citations, options, provenance.notes)
    kind = detect_format(source) if options.format == "auto" else options.format
    table = open_table(source, [SOURCE_NAMES, TARGET_NAMES]) if kind == "edges" else None
    links = _read_matrix(table) if table and _is_matrix(table) else None
    is_matrix = links is not None or kind in ("mtx", "mat", "npz")
    links = links or read_links(citations, options, provenance)
    if is_matrix and rows == "cited":
        links.sources, links.targets = links.targets, links.sources
    other = "citing" if rows == "cited" else "cited"
    if is_matrix and table and table.header and table.header[0].lower().startswith(other):
        source.note(
            f"its corner says {quoted(table.header[0])}; if its rows are the {other} journals, give --rows {other}"
        )
    orientation = f"a matrix with row = {rows} journal, column = {other} journal"
    _add_listed_journals(links, Source(articles, options, provenance.notes))

    graph = Graph(links.names, np.zeros(len(links.names) + 1, np.int64), np.empty(0), None, links.ids)
    graph.provenance = provenance
    counts = PageTable.read(articles, graph, options, _ARTICLES)
    counts.require_all(graph, "journal")
    impact = None
    if all(counts.table.find(names) is not None for names in _TWO_YEARS):
        cited, published = (counts.amounts(graph, "two-year count", names) for names in _TWO_YEARS)
        impact = np.divide(cited, published, out=np.full(len(cited), np.nan), where=published > 0)
    published = counts.amounts(graph, "article count", _ARTICLES)
    if not published.any():
        raise counts.table.source.error(None, "the article counts sum to zero")
    return Journals(links, orientation if is_matrix else "a list, from citing to cited journal", published, impact)


def _is_matrix(table: Table) -> bool:
    """A matrix has the same journals along its top and down its side."""
    key = table.find(KEY_NAMES) or 0
    side, top = (
        {row[key].lower() for row in table.sample if key < len(row)},
        {name.lower() for name in table.header or []},
    )
    return table.width > 1 and 2 * len(side & top) > min(len(side), table.width - 1)


def _read_matrix(table: Table) -> LinkList:
    assert table.header is not None
    rows, source = table.rows(), table.source
    key = table.find(KEY_NAMES) or 0
    # R writes no corner cell.
    header = ["", *table.header] if table.header[0].lower() == rows.row(0)[0].lower() else table.header
    table.header = header
    columns = [at for at in range(len(header)) if at != key and not table.holds_remarks(at)]
    top, side = pa.array([header[at] for at in columns], pa.large_string()), rows.column(key)
    # A header may be in capitals.
    top = pc.coalesce(
        side.take(pc.coalesce(pc.index_in(top, side), pc.index_in(pc.utf8_lower(top), pc.utf8_lower(side)))), top
    )
    for labels, lines in ((top, [table.first_line - 1] * len(top)), (side, rows.lines)):
        codes = pc.dictionary_encode(labels).indices.to_numpy()
        if (twice := first_true(codes != np.arange(len(codes)))) is not None:
            raise source.error(lines[twice], f"journal {quoted(labels[twice].as_py())} is listed twice")
    if (wide := first_true(rows.widths > len(header))) is not None:
        raise source.error(rows.lines[wide], f"more than the {len(top)} counts that the header names")
    if (lone := first_true(pc.invert(pc.is_in(top, side)))) is not None:
        raise source.error(None, f"column {quoted(top[lone].as_py())} has no row; is the file truncated?")
    cells = pa.concat_arrays([rows.column(at) for at in columns])
    lines = np.tile(rows.lines, len(top))
    counts = parse_numbers(source, pc.if_else(pc.equal(cells, ""), "0", cells), lines, "count", table.delimiter)
    column, row = np.divmod(np.flatnonzero(check_amounts(source, counts, lines, "count")), len(rows))
    numbering = Numbering()
    numbering.add(side)
    numbering.add(top)
    names, (row_journals, column_journals) = numbering.finish()
    return LinkList(names, row_journals[row], column_journals[column], counts[counts > 0])


def _add_listed_journals(links: LinkList, articles: Source) -> None:
    """A journal that neither cites nor is cited still has its share of the articles."""
    table = open_table(articles, [KEY_NAMES, _ARTICLES])
    rows = table.rows()
    listed = rows.column(table.find(KEY_NAMES) or 0)[int(not any(map(is_number, rows.row(0)))) :]
    new = pc.unique(listed.filter(links.names.find(listed) == -1))
    if {"total", "totals", "sum"} & set(pc.utf8_lower(new).to_pylist()):
        raise articles.error(rows.lines[-1], "a row of totals would count as a journal; remove it")
    if links.ids is None and len(new):
        articles.note(f"{len(new):,} journals, such as {quoted(new[0].as_py())}, neither cite nor are cited")
        links.names = Names.of_arrow(pa.concat_arrays([links.names.to_arrow(), new]))
