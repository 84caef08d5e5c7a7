"""Tables with a row for each page: which column says the page, and which rows are whose."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import Reading
from p2p.errors import quoted
from p2p.graph.model import Graph
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.fields import BLANKS
from p2p.graph.tables.headings import KEY_NAMES, heading
from p2p.graph.tables.numbers import as_ids, check_amounts, first_true, is_number, parse_numbers
from p2p.graph.tables.opening import open_table
from p2p.graph.tables.table import Table


def find_pages(graph: Graph, wanted: Any) -> Array:
    """Look pages up by id, then by name: -1 for none, -2 for a name that several pages have."""
    pages = np.full(len(wanted), -1)
    for names in (graph.ids, graph.names):
        if names is not None and (pages == -1).any():
            pages = np.where(pages == -1, names.find(wanted), pages)
    return pages


def find_keys(source: Source, graph: Graph, keys: Any) -> Array:
    """Look pages up as written and, if some are not found, with whole numbers spelled plainly."""
    pages = find_pages(graph, keys)
    if (pages == -1).any() and (plain := as_ids(source, keys)) is not keys:
        pages = np.where(pages == -1, find_pages(graph, plain), pages)
    return pages


def leading_marks(*all_names: Names | None) -> str:
    """Return which of # and % start a page's name, and so start no comment in a file about pages."""
    firsts: set[int] = set()
    for names in filter(None, all_names):
        for _, batch in names.batches():
            firsts.update(np.unique(batch.text[batch.offsets[:-1][np.diff(batch.offsets) > 0]]).tolist())
    return "".join(mark for mark in "#%" if ord(mark) in firsts)


def open_about_pages(path: str, graph: Graph, reading: Reading, columns: Sequence[str]) -> Table:
    source = Source(path, reading, graph.provenance.notes)
    head = source.head(1 << 20)
    marks = leading_marks(graph.names, graph.ids) if b"#" in head or b"%" in head else ""
    return open_table(source, [KEY_NAMES, columns], marks=marks)


def text_column(table: Table, rows: Any, column: int) -> Any:
    """As the last of two, a column takes in the rest of the line, delimiters and all."""
    if column != 1 or table.delimiter == "\t" or (table.header and table.width > 2) or (rows.widths <= 2).all():
        return rows.column(column)
    return rows.joined(1, table.delimiter)


def _key_column(table: Table, graph: Graph) -> int:
    named = table.find([name for name in KEY_NAMES if name != "index"])
    if named is not None or not table.has_index or table.width == 2:
        return named or 0
    # The pages are either the index, or in the column after it.
    cells = [table.cells(at) for at in (0, 1)]
    pages = [find_keys(table.source, graph, pa.array(column, pa.large_string())) for column in cells]
    fits = [len(set(found)) == len(table.sample) and (found >= 0).all() for found in pages]
    if fits[1] and (not fits[0] or heading((table.header or [])[1]).endswith("id") or cells[0] == cells[1]):
        return 1
    if all(fits) and not any("." in cell for cell in cells[1]):
        raise table.source.error(None, "both of its first two columns could be the pages; call that column `page`")
    return 0


def is_export(table: Table) -> bool:
    """Whether it is what `p2p export` or `to_frame` makes. Its `server` and `rank` are then no values."""
    return None not in (table.find(["name"]), table.find(["value", "value1"]), table.find(["server"]))


def _exported_pages(table: Table, graph: Graph, key: int, keys: Any) -> Array:
    """An export puts an apostrophe before what a spreadsheet would run. A name of its is no id, if it is a name."""
    names = graph.ids if graph.ids is not None and key != table.find(["name"]) else graph.names
    pages = names.find(pc.replace_substring_regex(keys, "^'", ""))
    return np.where(pages == -1, find_keys(table.source, graph, keys), pages)


def bare_numbers(table: Table, graph: Graph, what: str, may_list_pages: bool) -> Array | None:
    """Return a row for each page, if the table has just numbers in the order of the pages, and no column of pages."""
    if table.find(KEY_NAMES) is not None or table.has_index or not all(map(table.is_numeric, range(table.width))):
        return None
    rows, source = table.rows(), table.source
    is_one_line = len(rows) == 1 and table.width == graph.page_count > 2 and not table.header
    has_fractions = not all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in table.cells(0))
    pages = find_keys(source, graph, rows.column(0))
    are_pages = (pages >= 0).all() and len(np.unique(pages)) == len(pages)
    if not is_one_line:
        if (are_pages and (may_list_pages or table.width > 1)) or (table.width > 1 and not has_fractions):
            return None
        if len(rows) != graph.page_count and has_fractions:
            problem = f"has numbers for {len(rows):,} pages, and no names, but the graph has {graph.page_count:,}"
            raise source.error(None, problem)
        if len(rows) != graph.page_count:
            return None
    if (wide := first_true(rows.widths > table.width)) is not None:
        raise source.error(rows.lines[wide], f"more than {table.width} fields")
    columns = [parse_numbers(source, rows.column(at), rows.lines, what, table.delimiter) for at in range(table.width)]
    source.note(f"it names no pages, so its numbers go to them in order, from {quoted(graph.names[0])} on")
    return np.column_stack(columns).reshape(graph.page_count, -1)


@dataclass
class PageTable:
    """A table whose rows are matched to pages. Rows of pages that `--component` removed are set aside."""

    table: Table
    rows: Any
    key: int
    kept: Array
    pages: Array
    # It names pages, and says nothing of them.
    is_list: bool

    @classmethod
    def match(cls, table: Table, graph: Graph) -> "PageTable":
        source = table.source
        rows = table.rows()
        key = _key_column(table, graph)
        keys = rows.column(key)
        is_list = table.width - (table.has_index and key > 0) == 1
        pages = _exported_pages(table, graph, key, keys) if is_export(table) else find_keys(source, graph, keys)
        if table.delimiter == BLANKS and not is_list and (pages == -1).any():
            whole_lines = rows.joined(0, BLANKS)
            if ((found := find_pages(graph, whole_lines)) >= 0).all():
                keys, pages, is_list = whole_lines, found, True
        kept = np.ones(len(rows), bool)
        for names in graph.removed:
            kept &= (pages != -1) | (names.find(as_ids(source, keys)) == -1)
        if not table.header and pages[0] == -1 and len(rows) > 1:
            first = rows.row(0)
            # In a mere list, it could as well be a page that was mistyped.
            if heading(first[0]) in KEY_NAMES or not (is_list or any(map(is_number, first))):
                kept[0] = False
                source.note(f"line {rows.lines[0]} names no page, so it was taken as a header")
        if (bad := first_true(kept & (pages < 0))) is not None:
            problem = "is not in the graph" if pages[bad] == -1 else "names several pages; use ids"
            problem += ", which `p2p export` now adds" if pages[bad] != -1 and is_export(table) else ""
            raise source.error(rows.lines[bad], f"page {quoted(keys[bad].as_py())} {problem}")
        order = np.flatnonzero(kept)[np.argsort(pages[kept], kind="stable")]
        if (twice := first_true(np.diff(pages[order]) == 0)) is not None:
            again = order[twice + 1]
            raise source.error(rows.lines[again], f"page {quoted(keys[again].as_py())} is listed twice")
        return cls(table, rows, key, kept, pages[kept], is_list)

    @property
    def lines(self) -> Array:
        return self.rows.lines[self.kept]

    @property
    def other_columns(self) -> list[int]:
        return [at for at in range(self.table.has_index, max(self.table.width, 2)) if at != self.key]

    def column_for(self, names: Sequence[str]) -> int:
        found = self.table.find(names)
        if found is None and self.table.header and len(self.other_columns) != 1:
            raise self.table.source.error(None, f"none of its columns is called {names[0]!r}")
        return self.other_columns[0] if found is None else found

    def numbers(self, column: int, what: str) -> Array:
        """Return a number for each row."""
        width = self.table.width if self.table.header else max(column + 1, int(np.median(self.rows.widths)))
        if (wide := first_true(self.rows.widths > width)) is not None:
            hint = "names with blanks need tabs or quotes" if self.table.delimiter == BLANKS else "see --decimal"
            raise self.table.source.error(self.rows.lines[wide], f"more than {width} fields; {hint}")
        written = self.rows.column(column).filter(self.kept)
        return parse_numbers(self.table.source, written, self.lines, what, self.table.delimiter)

    def labels(self, names: Sequence[str], what: str) -> Any:
        labels = text_column(self.table, self.rows, self.column_for(names)).filter(self.kept)
        if (empty := first_true(pc.equal(labels, ""))) is not None:
            raise self.table.source.error(self.lines[empty], f"the {what} is missing")
        return labels

    def require_all(self, graph: Graph, noun: str) -> None:
        if len(self.pages) < graph.page_count:
            missing = np.setdiff1d(np.arange(graph.page_count), self.pages)
            others = f", nor have {len(missing) - 1:,} others" if len(missing) > 1 else ""
            raise self.table.source.error(None, f"{noun} {quoted(graph.names[missing[0]])} has no row{others}")

    def amounts(self, graph: Graph, what: str, names: Sequence[str]) -> Array:
        """Return a non-negative number for each page of the graph: 0 where there is no row."""
        if not self.table.header and self.table.width > 2:
            wide = self.rows.lines[np.argmax(self.rows.widths)]
            raise self.table.source.error(wide, f"more than two fields; expected a page and its {what}")
        values = np.zeros(graph.page_count)
        numbers = self.numbers(self.column_for(names), what)
        values[self.pages] = check_amounts(self.table.source, numbers, self.lines, what)
        return values
