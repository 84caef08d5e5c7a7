"""Data frames, series, arrays and lists, as tables."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from p2p.graph.source import Source
from p2p.graph.tables.frames import table_of_columns
from p2p.graph.tables.table import Table


def is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def is_frame(value: Any) -> bool:
    """Polars, Arrow and DuckDB hand their tables over by Arrow's C interface."""
    return is_pandas(value, "DataFrame") or (hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns"))


def table_of_frame(source: Source, frame: Any) -> Table:
    """A pandas index comes first, just as `to_csv` writes it."""
    if not is_pandas(frame, "DataFrame"):
        table = pa.table(frame)
        return table_of_columns(source, table.column_names, table.columns)
    header = [*("" if name is None else str(name) for name in frame.index.names), *map(str, frame.columns)]
    columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns += [frame.iloc[:, at] for at in range(frame.shape[1])]
    return table_of_columns(source, header, [column_of(column) for column in columns])


def table_of_rows(source: Source, rows: Any) -> Table | None:
    """Take a list column by column: as one array, its ids would turn to floats beside a weight, and lose digits."""
    if isinstance(rows, list | tuple):
        if not all(isinstance(row, list | tuple | np.ndarray) and len(row) == len(rows[0]) for row in rows):
            return None
        columns: Sequence[Any] = list(zip(*rows))
    else:
        array = np.asarray(rows)
        columns = list(array.T) if array.ndim == 2 and len(array) else []
    return table_of_columns(source, None, [column_of(column) for column in columns]) if len(columns) > 1 else None


def column_of(values: Any) -> Any:
    for kind in (None, pa.uint64()):
        try:
            column = pa.array(values, kind, from_pandas=True)
            if not pa.types.is_nested(column.type):
                return column
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            continue
    return pa.array([None if is_missing(value) else str(value) for value in values], pa.large_string())


def is_missing(value: Any) -> bool:
    return (
        value is None or type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, float) and value != value)
    )
