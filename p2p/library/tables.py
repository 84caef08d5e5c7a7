"""CSV that a spreadsheet opens with users' text still text."""

import os
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from p2p.library.results import load
from p2p.store.files import check_output, replacing

# A spreadsheet takes a cell that starts so for a formula. An apostrophe in front keeps it text.
_FORMULA = r"^([\s\x00-\x1f]*[=+\-@]|[\t\r'])"


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    with replacing(os.fspath(path)) as file:
        put_csv(file, columns)


def put_csv(file: IO[bytes], columns: Mapping[str, Any]) -> None:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    table = {name: pa.array(column) for name, column in columns.items()}
    for name, column in table.items():
        if pa.types.is_string(column.type):
            table[name] = pc.replace_substring_regex(column, _FORMULA, r"'\1")
    names = (re.sub(_FORMULA, r"'\1", name).replace('"', '""') for name in table)
    file.write((",".join(f'"{name}"' if re.search('[",\n]', name) else name for name in names) + "\n").encode())
    csv.write_csv(pa.table(table), file, csv.WriteOptions(include_header=False))


def export(path: str | os.PathLike[str], out: str | os.PathLike[str], force: bool = False) -> dict[str, Any]:
    """Write a run's names and values as CSV, PageRank highest first. Return the run's summary."""
    check_output(os.fspath(out), force, [path])
    result = load(path)
    values = result.values.reshape(len(result.values), -1)
    ranked = result.summary["problem"] == "pagerank"
    order = np.argsort(-values[:, 0], kind="stable") if ranked else np.arange(len(values))
    columns = {"name": result.names[order]}
    for at in range(values.shape[1]):
        columns["value" if values.shape[1] == 1 else f"value_{at + 1}"] = values[order, at]
    columns["server"] = result.page_servers[order]
    columns |= {"rank": np.arange(1, len(order) + 1)} if ranked else {}
    if result.ids is not None and len(set(result.names)) < len(result.names):
        columns["id"] = result.ids[order]
    write_csv(out, columns)
    return result.summary
