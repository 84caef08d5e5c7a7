"""Opening a file as a table, whatever its format."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from msgspec import structs

from p2p.errors import optional_module, quoted, suggest
from p2p.graph.formats import detect_format
from p2p.graph.source import Source
from p2p.graph.tables.fields import split_text
from p2p.graph.tables.frames import open_json_lines, open_parquet
from p2p.graph.tables.table import Table
from p2p.graph.tables.text import TextTable, head_of, open_text


def open_table(
    source: Source, known: Sequence[Collection[str]], header: str = "auto", marks: str = "", kind: str | None = None
) -> Table:
    """Open a table of the format `kind`, if that is known. The other arguments are those of `open_text`."""
    kind = kind or detect_format(source)
    if kind == "parquet":
        return open_parquet(source)
    if kind == "jsonl":
        return open_json_lines(source)
    return open_text(sheet_as_text(source) if kind == "xlsx" else source, known, header, marks)


def parts_of(first: Table) -> Iterator[Table]:
    yield first
    for path in first.more_files:
        yield open_part(first, path)


def open_part(first: Table, path: str, span: tuple[int, int] | None = None) -> Table:
    """Open more of the table `first`: another of its files, or a span of bytes or of Parquet's row groups."""
    source = Source(path, first.source.reading, first.source.notes, rewrite=first.source.rewrite)
    if not isinstance(first, TextTable):
        part = open_parquet(source, span) if detect_format(source) == "parquet" else open_json_lines(source)
        if part.header != first.header:
            raise source.error(None, f"has the columns {part.header}, but {first.source.path} has {first.header}")
        return part
    source.span = span
    if path == first.source.path and not (span and span[0]):
        return replace(first, source=source)
    first_line, preamble = 1, ""
    if not (span and span[0]):
        head = head_of(source)[0]
        rows, _ = split_text(head, first.delimiter, name_marks=first.name_marks)
        if len(rows) and first.header and sorted(rows.row(0)) == sorted(first.header) and rows.row(0) != first.header:
            raise source.error(rows.lines[0], f"its columns are not in the order of {first.source.path}")
        first_line = int(rows.lines[0]) + (rows.row(0) == first.header) if len(rows) else 1
        preamble = b"\n".join(head.split(b"\n", first_line)[: first_line - 1]).decode()
    return replace(first, source=source, first_line=first_line, preamble=preamble)


def sheet_as_text(source: Source, wanted: str | None = None) -> Source:
    """A sheet has titles and headers just as a text file has, so it is read as one."""
    calamine = optional_module("python_calamine", "a workbook")
    with source.parsing("workbook"), source.seekable() as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        if wanted is not None and wanted not in book.sheet_names:
            raise source.error(None, f"--sheet: no sheet {quoted(wanted)}. {suggest(wanted, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([wanted] if wanted else book.sheet_names)]
        sheets = [sheet for sheet in sheets if sheet.start is not None]
        if len(sheets) > 1:
            names = ", ".join(quoted(sheet.name) for sheet in sheets[:10])
            raise source.error(None, f"has the sheets {names}; keep one or, for a graph, name it with --sheet")
        text = io.StringIO()
        for sheet in sheets:
            text.write("\n" * sheet.start[0])
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            writer.writerows([_cell_text(cell) for cell in row] for row in sheet.iter_rows())
    reading = structs.replace(source.reading, delimiter="tab", encoding=None, quotes="csv")
    return Source(source.path, reading, source.notes, text.getvalue().encode(), "row")


def _cell_text(cell: Any) -> str:
    """A workbook holds every number as a float. One that may have lost digits keeps its exponent, to be noticed."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell)) if abs(cell) < 2**53 else f"{cell:.17e}"
    return str(cell)
