"""Tables whose columns have names and types: Parquet, JSON Lines, and data frames in memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.graph.packing import check_expansion
from p2p.graph.source import Source
from p2p.graph.tables.table import SAMPLE_ROWS, Table

_BATCH_ROWS = 1 << 18


@dataclass
class FrameRows:
    source: Source
    columns: dict[int, Any]
    lines: Array
    width: int
    comments: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def widths(self) -> Array:
        return np.full(len(self), self.width)

    def row(self, at: int) -> list[str]:
        return [_as_text(column[at : at + 1])[0].as_py() for column in self.columns.values()]

    def column(self, at: int) -> Any:
        return _as_text(self.columns[at] if at < self.width else pa.nulls(len(self)))

    def typed(self, at: int) -> Any:
        """Return a column as numbers, if it is so with none missing, and else as text."""
        column = _plain(self.columns[at])
        is_numeric = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        return column if is_numeric and not column.null_count else _as_text(column)


def _plain(column: Any) -> Any:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column


def _as_text(column: Any) -> Any:
    """What is missing is empty, as in a text file."""
    column = _plain(column)
    try:
        return column.cast(pa.large_string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], pa.large_string())


@dataclass
class FrameTable(Table):
    # Given the numbers of columns, yields those columns for one run of rows after another.
    read: Callable[[Sequence[int]], Iterator[Sequence[Any]]] = None  # type: ignore[assignment]

    def batches(self, columns: Collection[int] | None = None) -> Iterator[FrameRows]:
        wanted = sorted(range(self.width) if columns is None else columns)
        line = self.first_line
        for part in self.read(wanted):
            lines = np.arange(line, line + len(part[0]))
            yield FrameRows(self.source, dict(zip(wanted, part)), lines, self.width)
            line += len(lines)

    def rows(self) -> FrameRows:
        parts = list(self.read(range(self.width)))
        columns = {at: pa.concat_arrays([_plain(part[at]) for part in parts]) for at in range(self.width)}
        return FrameRows(self.source, columns, np.arange(1, len(columns[0]) + 1), self.width)


def _frame_table(source: Source, header: list[str] | None, top: Sequence[Any], rows: int, read: Any) -> FrameTable:
    source.unit = "row"
    if not rows or not top:
        raise source.error(None, "the table is empty")
    cells = [_as_text(column[:SAMPLE_ROWS]).to_pylist() for column in top]
    return FrameTable(source, header, [list(row) for row in zip(*cells)], rows <= SAMPLE_ROWS, read=read)


def table_of_columns(source: Source, header: list[str] | None, columns: Sequence[Any]) -> FrameTable:
    """`columns` are Arrow arrays."""
    rows = len(columns[0]) if columns else 0
    return _frame_table(source, header, columns, rows, lambda wanted: iter([[columns[at] for at in wanted]]))


def open_json_lines(source: Source) -> FrameTable:
    from pyarrow import json

    with source.parsing("file of JSON Lines"):
        table = json.read_json(pa.BufferReader(b"".join(source.text())))
    if any(pa.types.is_nested(column.type) for column in table.columns) and table.num_rows == 1:
        raise source.error(None, "is one JSON document, which we do not read; write a link a line, or CSV")
    return table_of_columns(source, table.column_names, table.columns)


def open_parquet(source: Source, span: tuple[int, int] | None = None) -> FrameTable:
    """`span` is a range of row groups."""
    from pyarrow import parquet

    with source.parsing("Parquet file"):
        file = parquet.ParquetFile(source.seekable(), buffer_size=1 << 20, pre_buffer=False)
        check_expansion(file.metadata.num_rows, source.packing.size)
        # pandas stores its index last, and a CSV has it first.
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        names = sorted(file.schema_arrow.names, key=lambda name: name not in index)
    groups = range(*(span or (0, file.num_row_groups)))

    def read(wanted: Sequence[int], batch_rows: int = _BATCH_ROWS) -> Iterator[Sequence[Any]]:
        with source.parsing("Parquet file"):
            for batch in file.iter_batches(batch_rows, groups, [names[at] for at in wanted], use_threads=False):
                yield [batch[names[at]] for at in wanted]

    header = ["" if name == "__index_level_0__" else name for name in names]
    top = next(read(range(len(names)), SAMPLE_ROWS), [])
    table = _frame_table(source, header, top, file.metadata.num_rows, read)
    table.first_line += sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
    return table
