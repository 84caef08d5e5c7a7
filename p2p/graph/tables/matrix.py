"""Adjacency matrices in tables: the entry in row i and column j is a link from i to j."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import LinkList
from p2p.graph.names import Names
from p2p.graph.tables.headings import KEY_NAMES, SOURCE_NAMES, TARGET_NAMES
from p2p.graph.tables.numbering import Numbering
from p2p.graph.tables.numbers import check_amounts, first_true, is_number, parse_numbers
from p2p.graph.tables.table import Table


def is_matrix(table: Table, options: GraphOptions) -> bool:
    """Refuse a table that could as well be a list of links."""
    if options.format in ("edges", "matrix"):
        return options.format == "matrix"
    if options.source_column or options.target_column or options.weight_column or table.more_files or not table.sample:
        return False
    if re.match(r"% *(sym|asym|bip) |# (Nodes|Directed|Undirected)", table.preamble):
        return False
    side = _side(table)
    columns = [at for at in range(table.width) if at != side]
    is_labelled = side is not None and table.header is not None
    if is_labelled and not table.counts_rows(0):
        return True
    if table.find(SOURCE_NAMES) is not None and table.find(TARGET_NAMES) is not None:
        return False
    if not all(len(row) > columns[-1] and all(is_number(row[at]) for at in columns) for row in table.sample):
        return False
    entries = np.array([[_value(row[at]) for at in columns] for row in table.sample])
    size, is_binary = len(columns), bool(np.isin(entries, (0, 1)).all())
    if options.is_mixing_matrix and (len(entries) == size or size > 3):
        return True
    if len(entries) != size:
        # Too long to sample whole, or cut short: reading it will tell.
        is_wide = size > 3 and not table.header and (is_binary or (size > 5 and np.mean(entries == 0) > 0.4))
        return is_wide or (size > max(len(entries), 3) and (not table.is_short or is_labelled))
    if not table.is_short:
        return size > 3
    has_no_loops = not entries.diagonal().any()
    if (entries[:, :2] % 1).any() or (is_labelled and (size > 3 or is_binary or has_no_loops)):
        return True
    if size > 3 and (has_no_loops or is_binary or np.mean(entries[:, 2:] == 0) >= 0.3):
        return True
    if size > 3 or is_labelled or (size == 3 and (has_no_loops or (is_binary and not entries[:, 2].all()))):
        problem = "may be an adjacency matrix, or list a link a row; give --format matrix or --format edges"
        raise table.source.error(None, problem)
    return False


def _value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 1.0


def _side(table: Table) -> int | None:
    """Return the column that names the rows, if there is one."""
    if not table.header:
        names, size = table.cells(0), table.width - 1
        fits = size > 2 and len(set(names)) == len(names) and (len(names) == size or not table.is_short)
        has_no_loops = all(len(row) > at + 1 and not _value(row[at + 1]) for at, row in enumerate(table.sample))
        is_numbered = table.counts_rows(0) and (size > 3 or has_no_loops)
        return 0 if fits and (is_numbered or not table.is_numeric(0)) else None
    key = table.find(KEY_NAMES) or 0
    names = [name.lower() for name in table.cells(key)]
    top = {name.lower() for at, name in enumerate(table.header) if at != key}
    is_same = 2 * len(set(names) & top) > max(len(names), 1)
    has_numbers = any(table.is_numeric(at) for at in range(table.width) if at != key)
    return key if table.width > 2 and is_same and has_numbers else None


def read_matrix(table: Table, options: GraphOptions) -> LinkList:
    source, side = table.source, _side(table)
    side = 0 if side is None and table.has_index else side
    columns = [at for at in range(table.width) if at != side and not table.holds_remarks(at)]
    found, labels, lines, count = [], [], [], 0
    for rows in table.batches():
        is_ragged = rows.widths > table.width if table.header else rows.widths != table.width
        if (ragged := first_true(is_ragged)) is not None:
            raise source.error(rows.lines[ragged], f"{rows.widths[ragged]} fields in a matrix of {table.width} columns")
        cells = pa.concat_arrays([rows.column(at) for at in columns])
        cell_lines = np.tile(rows.lines, len(columns))
        entries = parse_numbers(
            source, pc.if_else(pc.equal(cells, ""), "0", cells), cell_lines, "entry", table.delimiter
        )
        if not options.unweighted:
            check_amounts(source, entries, cell_lines, "weight")
        column, row = np.divmod(np.flatnonzero(entries), max(len(rows), 1))
        found.append((row + count, column, entries[entries != 0]))
        labels += [] if side is None else [rows.column(side)]
        lines.append(rows.lines)
        count += len(rows)
    sources, targets, weights = (np.concatenate(part) for part in zip(*found))
    top = pa.array([table.header[at] for at in columns], pa.large_string()) if table.header else None
    down = pa.concat_arrays(labels) if labels else None
    if count != len(columns) and (top is None or down is None):
        problem = f"as an adjacency matrix, it has {count:,} rows and {len(columns):,} columns. Is it truncated?"
        raise source.error(None, f"{problem} For a header, give --header yes; for a link a row, --format edges")
    if top is None and down is None:
        return LinkList(Names.of_numbers(np.arange(count)), sources, targets, weights)
    top, down = down if top is None else top, top if down is None else down
    names, row_pages, column_pages = _number_labels(table, down, top, np.concatenate(lines))
    return LinkList(names, row_pages[sources], column_pages[targets], weights)


def _number_labels(table: Table, side: pa.Array, top: pa.Array, lines: np.ndarray) -> tuple:
    source = table.source
    # A header may be in capitals.
    same = pc.coalesce(pc.index_in(top, side), pc.index_in(pc.utf8_lower(top), pc.utf8_lower(side)))
    top = pc.coalesce(side.take(same), top)
    for labels, places in ((top, [table.first_line - 1] * len(top)), (side, lines)):
        codes = pc.dictionary_encode(labels).indices.to_numpy()
        if (twice := first_true(codes != np.arange(len(codes)))) is not None:
            raise source.error(places[twice], f"{quoted(labels[twice].as_py())} is listed twice")
    if (lone := first_true(pc.invert(pc.is_in(top, side)))) is not None:
        raise source.error(None, f"column {quoted(top[lone].as_py())} has no row; is the file truncated?")
    if (total := first_true(pc.is_in(pc.utf8_lower(side), pa.array(["total", "totals", "sum"])))) is not None:
        raise source.error(lines[total], "a row of totals would count as a page; remove it")
    numbering = Numbering(source)
    numbering.add(side)
    numbering.add(top)
    names, (row_pages, column_pages) = numbering.finish()
    return names, row_pages, column_pages
