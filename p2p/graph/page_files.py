"""Files with a row for each page: names, groups, teleport weights and initial values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import Reading
from p2p.errors import quoted
from p2p.graph.model import Graph, LinkList, Provenance, distribution
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.fields import BLANKS, Rows
from p2p.graph.tables.numbering import id_order, note_lookalikes
from p2p.graph.tables.numbers import as_ids, check_amounts, first_true, is_number, parse_numbers, whole_numbers
from p2p.graph.tables.table import Table, open_table
from p2p.graph.urls import number_in_order

_ID_NAMES = ["id", "pageid", "nodeid", "index"]
_LABEL_NAMES = ["url", "name", "label", "address", "title"]
KEY_NAMES = ["page", "agent", "journal", "node", "vertex", *_ID_NAMES, *_LABEL_NAMES]
_GROUP_NAMES = ["group", "cluster", "community", "domain", "host", "part"]
_VALUE_NAMES = ["value", "weight", "teleport", "articles", "initial", "probability", "count", "score"]


def name_pages(links: LinkList, path: str, reading: Reading, provenance: Provenance) -> None:
    """Give `links` the pages of a `--pages` file, which must include every page with a link."""
    table = open_table(Source(path, reading, provenance.notes), [KEY_NAMES])
    id_column = table.find([*_ID_NAMES, "node", "vertex"]) or 0
    label_column = table.find(_LABEL_NAMES)
    if label_column is None or label_column == id_column:
        label_column = int(id_column == 0)
    batches = [
        (as_ids(rows.column(id_column)), _rest(table, rows, label_column), rows.lines) for rows in table.batches()
    ]
    ids, labels = (pa.concat_arrays([batch[at] for batch in batches]) for at in (0, 1))
    lines = np.concatenate([batch[2] for batch in batches])
    del batches
    if (empty := first_true(pc.equal(ids, ""))) is not None:
        raise table.source.error(lines[empty], "no page id")
    if not len(ids):
        raise table.source.error(None, "the file has a header but no rows")
    if first_true(pc.equal(labels, "")) is not None:
        labels = pc.if_else(pc.equal(labels, ""), ids, labels)
    order = id_order(ids)
    if (order[1:] < order[:-1]).any():
        ids, labels, lines = ids.take(order), labels.take(order), lines[order]
    if (twice := first_true(pc.equal(ids[1:], ids[:-1]))) is not None:
        raise table.source.error(lines[twice + 1], f"page {quoted(ids[twice].as_py())} is listed twice")

    written = (links.ids or links.names).to_arrow()
    pages = _match(written, ids, labels)
    if (missing := first_true(pages < 0)) is not None:
        raise table.source.error(None, f"page {quoted(written[missing].as_py())} of the graph is not listed")
    links.sources, links.targets = pages[links.sources], pages[links.targets]
    links.names, links.ids = Names.of_arrow(labels), Names.of_arrow(ids)


def _match(written: Any, ids: Any, labels: Any) -> Array:
    """Links may give pages by id or by name. Sorted integers need no hash table."""
    numbers, known = whole_numbers(written), whole_numbers(ids)
    if numbers is not None and known is not None:
        pages = known.searchsorted(numbers).clip(max=len(known) - 1)
        return np.where(known[pages] == numbers, pages, -1).astype(np.int32)
    found = pc.index_in(written, ids)
    if found.null_count and pc.index_in(written, labels).null_count < found.null_count:
        found = pc.index_in(written, labels)
    return found.fill_null(-1).to_numpy()


def _rest(table: Table, rows: Rows, column: int) -> Any:
    """Return a text column. As the last of two, it takes in the rest of the line, delimiters and all."""
    if column != 1 or table.delimiter == "\t" or (table.header and table.width > 2) or (rows.widths <= 2).all():
        return rows.column(column)
    tails = pc.list_slice(pa.LargeListArray.from_arrays(rows.starts, rows.fields), 1)
    return pc.binary_join(tails, pa.scalar(table.delimiter, pa.large_string()))


def find_pages(graph: Graph, wanted: Any) -> Array:
    """Look pages up by id, then by name: -1 for none, -2 for a name that several pages have."""
    pages = np.full(len(wanted), -1)
    for names in (graph.ids, graph.names):
        if names is not None and (pages == -1).any():
            pages = np.where(pages == -1, names.find(wanted), pages)
    return pages


@dataclass
class PageTable:
    """A table whose rows are matched to pages. Rows of pages that `--component` removed are set aside."""

    table: Table
    rows: Rows
    key: int
    kept: Array
    pages: Array

    @classmethod
    def read(cls, path: str, graph: Graph, reading: Reading, columns: Sequence[str]) -> "PageTable":
        source = Source(path, reading, graph.provenance.notes)
        table = open_table(source, [KEY_NAMES, columns])
        rows, key = table.rows(), table.find(KEY_NAMES) or 0
        keys = as_ids(rows.column(key))
        pages = find_pages(graph, keys)
        kept = np.ones(len(rows), bool)
        for names in graph.removed:
            kept &= (pages != -1) | (names.find(keys) == -1)
        if not table.header and pages[0] == -1 and len(rows) > 1 and not any(map(is_number, rows.row(0))):
            kept[0] = False
            source.note(f"line {rows.lines[0]} names no page, so it was taken as a header")
        if (bad := first_true(kept & (pages < 0))) is not None:
            problem = "is not in the graph" if pages[bad] == -1 else "names several pages; use ids"
            raise source.error(rows.lines[bad], f"page {quoted(keys[bad].as_py())} {problem}")
        order = np.flatnonzero(kept)[np.argsort(pages[kept], kind="stable")]
        if (twice := first_true(np.diff(pages[order]) == 0)) is not None:
            again = order[twice + 1]
            raise source.error(rows.lines[again], f"page {quoted(keys[again].as_py())} is listed twice")
        return cls(table, rows, key, kept, pages[kept])

    @property
    def lines(self) -> Array:
        return self.rows.lines[self.kept]

    def column_for(self, names: Sequence[str]) -> int:
        found = self.table.find(names)
        if found is None and self.table.header and self.table.width > 2:
            raise self.table.source.error(None, f"several columns, and none is called {names[0]!r}")
        return int(self.key == 0) if found is None else found

    def numbers(self, column: int, what: str) -> Array:
        """Return a number for each row."""
        width = self.table.width if self.table.header else max(column + 1, int(np.median(self.rows.widths)))
        if (wide := first_true(self.rows.widths > width)) is not None:
            hint = "names with blanks need tabs or quotes" if self.table.delimiter == BLANKS else "see --decimal"
            raise self.table.source.error(self.rows.lines[wide], f"more than {width} fields; {hint}")
        written = self.rows.column(column).filter(self.kept)
        return parse_numbers(self.table.source, written, self.lines, what, self.table.delimiter)

    def require_all(self, graph: Graph, noun: str) -> None:
        if len(self.pages) < graph.page_count:
            missing = np.setdiff1d(np.arange(graph.page_count), self.pages)
            others = f", nor have {len(missing) - 1:,} others" if len(missing) > 1 else ""
            raise self.table.source.error(None, f"{noun} {quoted(graph.names[missing[0]])} has no row{others}")

    def amounts(self, graph: Graph, what: str, names: Sequence[str] = _VALUE_NAMES) -> Array:
        """Return a non-negative number for each page of the graph: 0 where there is no row."""
        if not self.table.header and self.table.width > 2:
            wide = self.rows.lines[np.argmax(self.rows.widths)]
            raise self.table.source.error(wide, f"more than two fields; expected a page and its {what}")
        values = np.zeros(graph.page_count)
        numbers = self.numbers(self.column_for(names), what)
        values[self.pages] = check_amounts(self.table.source, numbers, self.lines, what)
        return values


def read_distribution(path: str, graph: Graph, reading: Reading, what: str) -> Array:
    """Return values that sum to 1."""
    page_table = PageTable.read(path, graph, reading, _VALUE_NAMES)
    values = page_table.amounts(graph, what)
    if not values.any():
        lines = page_table.rows.lines
        raise page_table.table.source.error(lines[-1], f"the {what}s up to this last line sum to zero")
    return distribution(values, path)


def read_initial(path: str, graph: Graph, reading: Reading) -> Array:
    """Return a row of finite values for every agent."""
    page_table = PageTable.read(path, graph, reading, _VALUE_NAMES)
    page_table.require_all(graph, "agent")
    table = page_table.table
    labels = {page_table.key, *(table.find([name]) for name in KEY_NAMES)}
    columns = [at for at in range(max(table.width, 2)) if at not in labels and not table.holds_remarks(at)]
    numbers = np.column_stack([page_table.numbers(column, "initial value") for column in columns or [1]])
    if (bad := first_true(~(np.abs(numbers) < 1e150).all(axis=1))) is not None:
        agent = quoted(graph.names[page_table.pages[bad]])
        raise table.source.error(page_table.lines[bad], f"the value of agent {agent} is not finite, or is past 1e150")
    return numbers[np.argsort(page_table.pages)]


def read_groups(path: str, graph: Graph, reading: Reading) -> Array:
    page_table = PageTable.read(path, graph, reading, _GROUP_NAMES)
    page_table.require_all(graph, "page")
    labels = _rest(page_table.table, page_table.rows, page_table.column_for(_GROUP_NAMES)).filter(page_table.kept)
    if (empty := first_true(pc.equal(labels, ""))) is not None:
        raise page_table.table.source.error(page_table.lines[empty], "the group is missing")
    note_lookalikes(page_table.table.source, pc.unique(labels), "groups")
    return number_in_order(pc.dictionary_encode(labels).indices.to_numpy()[np.argsort(page_table.pages)])
