"""A link trace: a table of the intervals in which directed links are down."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config

_COLUMNS = (["source", "from", "sender"], ["target", "to", "receiver"], ["start"], ["end"])


def read_trace(config: Config, servers: int) -> Array:
    """Return rows of source, target, start and end."""
    if config.faults.trace is None:
        return np.empty((0, 4), np.int64)
    from p2p.graph.readers.numbers import first_true, parse_numbers
    from p2p.graph.readers.source import Source
    from p2p.graph.readers.table import open_table

    source = Source(config.faults.trace, config)
    table = open_table(source, _COLUMNS)
    rows, columns = table.rows(), table.columns_of(_COLUMNS)
    trace = np.column_stack(
        [
            parse_numbers(source, rows.column(column), rows.lines, names[0], table.delimiter)
            for column, names in zip(columns, _COLUMNS)
        ]
    )
    problems = {
        "servers and rounds are whole numbers from 0": ~((trace >= 0) & (trace < 2**62) & (trace == trace.round())),
        f"no such server; this run has servers 0 to {servers - 1}": trace[:, :2] >= servers,
        "a link joins two different servers": trace[:, :1] == trace[:, 1:2],
        "the interval ends before it starts": trace[:, 3:] < trace[:, 2:3],
    }
    for problem, wrong in problems.items():
        if (bad := first_true(wrong.any(axis=1))) is not None:
            raise source.error(rows.lines[bad], f"faults.trace: {problem}")
    return trace.astype(np.int64)
