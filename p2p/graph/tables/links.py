"""Reading a table as links: decide what it means, read it, and check the decision."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import InputError
from p2p.graph.limits import check_declared
from p2p.graph.model import ORIENTATION, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.tables import doubts
from p2p.graph.tables.columns import Columns, choose_columns
from p2p.graph.tables.integer_pairs import read_integer_pairs
from p2p.graph.tables.kinds import RowFilter, choose_rows
from p2p.graph.tables.matrix import is_matrix, read_matrix
from p2p.graph.tables.numbering import Numbering, note_lookalikes, number_integers
from p2p.graph.tables.numbers import first_true, is_number, is_text, parse_weights, whole_numbers
from p2p.graph.tables.opening import parts_of
from p2p.graph.tables.preamble import Declared, read_preamble
from p2p.graph.tables.quotes import BLANKS
from p2p.graph.tables.table import Table
from p2p.graph.tables.text import TextTable

COMMENTS = "comments among the links"


@dataclass
class Meaning:
    """All that was decided about a list of links."""

    columns: Columns
    row_filter: RowFilter
    declared: Declared

    def is_plain_pairs(self, table: Table) -> bool:
        return isinstance(table, TextTable) and (self.columns.source, self.columns.target, table.width) == (0, 1, 2)


@dataclass
class Batch:
    """Links whose ends are still names or ids, in Arrow arrays."""

    sources: Any
    targets: Any
    weights: Array | None
    both_ways: Array
    lines: Array
    rows_read: int


def read_table(table: Table, options: GraphOptions, provenance: Provenance) -> LinkList:
    if is_matrix(table, options):
        keys = ("source_column", "target_column", "weight_column", "kind_column", "keep")
        if given := [key for key in keys if getattr(options, key)]:
            raise InputError(f"{given[0]}: does not apply to a matrix; leave it out")
        provenance.format, provenance.reading = "matrix", ORIENTATION
        return read_matrix(table, options)
    meaning = decide(table, options, provenance)
    parts = [_read_part(part, meaning, options, provenance, part is table) for part in parts_of(table)]
    rows = sum(rows for _, rows in parts)
    links = parts[0][0] if len(parts) == 1 else _joined(table, [links for links, _ in parts])
    if not len(links.sources) and not options.pages:
        raise no_links(table, rows)
    check_complete(table, meaning.declared, rows)
    if links.weights is not None:
        doubts.note_time_as_weight(table, meaning.columns, links.weights)
    _add_declared_pages(table, links, meaning.declared.pages)
    if meaning.declared.undirected and not links.mirrored:
        links.mirror()
    if not (options.undirected or options.source_column):
        doubts.note_separate_ends(table, meaning.columns, links)
    return links


def _read_part(
    table: Table, meaning: Meaning, options: GraphOptions, provenance: Provenance, is_first: bool
) -> tuple[LinkList, int]:
    """Return the links of one file, and its number of rows."""
    pairs = read_integer_pairs(table) if meaning.is_plain_pairs(table) else None
    if pairs is not None and len(pairs[0]):
        provenance.leave_out(COMMENTS, pairs[2])
        return number_integers(pairs[0], pairs[1]), len(pairs[0])
    return _read_rows(table, meaning, options, provenance, is_first)


def _joined(table: Table, parts: list[LinkList]) -> LinkList:
    numbering = Numbering(table.source)
    for part in parts:
        numbering.add(part.names.to_arrow())
    names, pages = numbering.finish()
    sources = np.concatenate([numbers[part.sources] for numbers, part in zip(pages, parts)])
    targets = np.concatenate([numbers[part.targets] for numbers, part in zip(pages, parts)])
    weights = [part.weights for part in parts if part.weights is not None]
    return LinkList(names, sources, targets, np.concatenate(weights) if weights else None)


def no_links(table: Table, rows: int) -> Exception:
    return table.source.error(None, "every row was left out" if rows else "the file has a header but no links")


def decide(table: Table, options: GraphOptions, provenance: Provenance) -> Meaning:
    declared = read_preamble(table, options.header)
    _refuse_ragged_rows(table, options)
    columns = choose_columns(table, options)
    provenance.reading = columns.describe(table)
    for reason, rows in table.skipped.items():
        provenance.leave_out(reason, rows)
    return Meaning(columns, choose_rows(table, columns, options), declared)


def check_complete(table: Table, declared: Declared, rows: int) -> None:
    if rows < declared.links:
        problem = f"truncated: its header declares {declared.links:,} links, but it has {rows:,}"
        raise table.source.error(None, f"{problem}; if meant, drop that line")


def _refuse_ragged_rows(table: Table, options: GraphOptions) -> None:
    """Rows of many lengths are adjacency lists, of which --unweighted would keep each first link alone."""
    if not isinstance(table, TextTable) or table.header or options.source_column or options.format == "edges":
        return
    widths = [len(row) for row in table.sample]
    if max(widths) < 3 or len(set(widths)) == 1:
        return
    sources = table.cells(0)
    later = {cell for row in table.sample for cell in row[2:]}
    if (
        len(set(sources)) == len(sources) > 2
        and later & set(sources)
        and (set(widths) != {2, 3} or not options.unweighted)
    ):
        line = table.sample_lines[next(at for at, width in enumerate(widths) if width != widths[0])]
        problem = "rows differ in length. If each is a page and all that it links to, give --format adjlist"
        raise table.source.error(line, f"{problem}; if each is one link, --format edges --unweighted")


def link_batches(table: Table, meaning: Meaning, options: GraphOptions, provenance: Provenance) -> Iterator[Batch]:
    columns, source = meaning.columns, table.source
    wanted = {columns.source, columns.target, *meaning.row_filter.columns} | ({columns.weight} - {None})
    for rows in table.batches(wanted):  # type: ignore[arg-type]
        provenance.leave_out(COMMENTS, rows.comments)
        _check_widths(table, rows, options)
        if meaning.declared.has_removals and (removal := first_true(pc.equal(rows.column(2), "-1"))) is not None:
            problem = "this dynamic KONECT graph has removals; keep just the links that exist at one time"
            raise source.error(rows.lines[removal], problem)
        kept, both_ways = meaning.row_filter.apply(rows, provenance)
        ends = [rows.typed(columns.source), rows.typed(columns.target)]
        if table.header and isinstance(table, TextTable):
            # Files that were joined end to end.
            same = [pc.equal(names, table.header[at]) for names, at in zip(ends, (columns.source, columns.target))]
            repeats = kept & np.array(pc.and_(*same)) & (not table.header[columns.source].isdigit())
            provenance.leave_out("the header again", np.count_nonzero(repeats))
            kept &= ~repeats
        lines = rows.lines[kept]
        ends = [_ids(table, _kept(names, kept), lines, role) for names, role in zip(ends, ("source", "target"))]
        weights = None
        if columns.weight is not None:
            weights = parse_weights(source, _kept(rows.typed(columns.weight), kept), lines, table.delimiter)
        yield Batch(ends[0], ends[1], weights, both_ways[kept], lines, len(rows))


def _kept(column: Any, kept: Array) -> Any:
    return column if kept.all() else column.filter(kept)


def _ids(table: Table, column: Any, lines: Array, role: str) -> Any:
    """Return text, or 64-bit whole numbers."""
    if is_text(column):
        if (empty := first_true(pc.equal(column, ""))) is not None:
            hint = "; is the line cut short?" if isinstance(table, TextTable) else ""
            raise table.source.error(lines[empty], f"no {role} page{hint}")
        return column
    values = column.to_numpy()
    if values.dtype.kind == "f" and np.isfinite(values).all() and not (values % 1).any():
        if (inexact := first_true(np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1))) is not None:
            problem = f"the id {values[inexact]:.17g} is a float that may have lost digits"
            raise table.source.error(lines[inexact], f"{problem}; store ids as whole numbers or text")
        return pa.array(values.astype(np.int64))
    fits = values.dtype.kind in "iu" and values.max(initial=0) < 2**63 and values.min(initial=0) > -(2**63)
    return column.cast(pa.int64() if fits else pa.large_string())


def _read_rows(
    table: Table, meaning: Meaning, options: GraphOptions, provenance: Provenance, is_first: bool
) -> tuple[LinkList, int]:
    numbering, numbers, batches = Numbering(table.source), [], []
    for batch in link_batches(table, meaning, options, provenance):
        numbers += [batch.sources, batch.targets]
        if is_text(batch.sources) or is_text(batch.targets) or not numbering.is_empty:
            while numbers:
                numbering.add(numbers.pop(0))
        batch.sources = batch.targets = None
        batches.append(batch)
    if numbers:
        links = number_integers(*(np.concatenate(numbers[end::2]) for end in (0, 1)))
    else:
        names, ends = numbering.finish()
        links = LinkList(names, np.concatenate(ends[0::2]), np.concatenate(ends[1::2]))
        lines = np.concatenate([batch.lines for batch in batches])
        doubts.check_names(table, links, lines, provenance.left_out.get(COMMENTS, 0))
        if is_first:
            doubts.check_first_row(table, links, options)
        note_lookalikes(table.source, names.to_arrow(), "pages")
    if meaning.columns.weight is not None:
        links.weights = np.concatenate([batch.weights for batch in batches if batch.weights is not None])
    both_ways = np.concatenate([batch.both_ways for batch in batches])
    return links.mirror_some(both_ways, options.undirected), sum(batch.rows_read for batch in batches)


def _check_widths(table: Table, rows: Any, options: GraphOptions) -> None:
    wide = first_true(rows.widths > max(table.width, 2))
    if wide is not None and (table.header or not options.unweighted):
        hint = "a weight on only some rows" if table.width == 2 else "a delimiter inside a name needs quotes"
        if table.delimiter == BLANKS and not is_number(rows.row(wide)[-1]):
            hint = "names with blanks need tabs or quotes"
        raise table.source.error(
            rows.lines[wide], f"{rows.widths[wide]} fields, but {table.width} were expected ({hint}?)"
        )


def _add_declared_pages(table: Table, links: LinkList, pages: int) -> None:
    """A line of counts also counts the pages that have no link."""
    if pages <= len(links.names):
        return
    ids = whole_numbers(links.names.to_arrow())
    first = 0 if ids is None else min(int(ids[0]), 1)
    if ids is None or first < 0 or ids[-1] - first >= pages:
        table.source.note(f"it counts {pages:,} pages, but only {len(links.names):,} have links; --pages adds the rest")
        return
    check_declared(pages, table.source.path)
    links.names = Names.of_numbers(np.arange(first, first + pages))
    links.sources = ids[links.sources] - first
    links.targets = ids[links.targets] - first
