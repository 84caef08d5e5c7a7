"""Journals: who cites whom, as a matrix or a list, and how many articles each has."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import ORIENTATION, Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.readers import read_links
from p2p.graph.source import Source
from p2p.graph.tables.headings import KEY_NAMES
from p2p.graph.tables.numbers import is_number
from p2p.graph.tables.opening import open_table
from p2p.graph.tables.pages import PageTable
from p2p.graph.tables.table import Table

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
    links = read_links(citations, options, provenance)
    is_matrix = provenance.reading == ORIENTATION
    if is_matrix and rows == "cited":
        links.sources, links.targets = links.targets, links.sources
    other = "citing" if rows == "cited" else "cited"
    if provenance.format == "matrix":
        table = open_table(Source(citations, options, provenance.notes), [KEY_NAMES])
        if table.header and table.header[0].lower().startswith(other):
            corner = quoted(table.header[0])
            table.source.note(f"its corner says {corner}; if its rows are the {other} journals, give --rows {other}")
    orientation = f"a matrix with row = {rows} journal, column = {other} journal"
    table = open_table(Source(articles, options, provenance.notes), [KEY_NAMES, _ARTICLES])
    _add_listed_journals(links, table)

    graph = Graph.of_pages(links, provenance)
    counts = PageTable.match(table, graph)
    counts.require_all(graph, "journal")
    impact = None
    if all(counts.table.find(names) is not None for names in _TWO_YEARS):
        cited, published = (counts.amounts(graph, "two-year count", names) for names in _TWO_YEARS)
        impact = np.divide(cited, published, out=np.full(len(cited), np.nan), where=published > 0)
    published = counts.amounts(graph, "article count", _ARTICLES)
    if not published.any():
        raise counts.table.source.error(None, "the article counts sum to zero")
    return Journals(links, orientation if is_matrix else "a list, from citing to cited journal", published, impact)


def _add_listed_journals(links: LinkList, table: Table) -> None:
    """A journal that neither cites nor is cited still has its share of the articles."""
    articles, rows = table.source, table.rows()
    listed = rows.column(table.find(KEY_NAMES) or 0)[int(not any(map(is_number, rows.row(0)))) :]
    new = pc.unique(listed.filter(links.names.find(listed) == -1))
    if {"total", "totals", "sum"} & set(pc.utf8_lower(new).to_pylist()):
        raise articles.error(rows.lines[-1], "a row of totals would count as a journal; remove it")
    if links.ids is None and len(new):
        articles.note(f"{len(new):,} journals, such as {quoted(new[0].as_py())}, neither cite nor are cited")
        links.names = Names.of_arrow(pa.concat_arrays([links.names.to_arrow(), new]))
