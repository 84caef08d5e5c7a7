"""The pieces of a run file that need more than an assignment."""

import functools
import importlib.metadata
import platform
from typing import Any

import h5py
import numpy as np

from p2p.arrays import Array
from p2p.graph.names import Names

_PACKAGES = ("p2p-pagerank", "numpy", "scipy", "numba", "h5py", "mpi4py")
_WORTH_COMPRESSING = 4096


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def write_names(file: h5py.File, path: str, names: Names) -> None:
    """Fixed-width text is far faster to write. Use it unless a few long names would bloat it."""
    longest = max(int(np.diff(batch.offsets).max()) for _, batch in names.batches())
    width = max(longest, 1) if longest * len(names) <= 3 * len(names.text) + (1 << 16) else None
    dataset = file.create_dataset(path, (len(names),), h5py.string_dtype("utf-8", width))
    for start, batch in names.batches():
        rows = batch.fixed_width(width).view(dataset.dtype) if width else np.array(batch.tolist(), object)
        dataset[start : start + len(batch)] = rows


def write_tables(file: h5py.File, folder: str, tables: dict[str, Any]) -> None:
    for name, table in tables.items():
        table = np.asarray(table)
        if table.dtype.kind == "U":
            table = table.astype(object).astype(h5py.string_dtype())
        # Sender-by-receiver counts are mostly zeros.
        sparse = table.ndim == 2 and table.dtype.kind == "i" and table.size > _WORTH_COMPRESSING
        file.create_dataset(f"{folder}/{name}", data=table, compression=1 if sparse else None)


def read_array(dataset: h5py.Dataset) -> Array:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr(errors="replace")[()]
    return dataset[()]


def read_tables(group: h5py.Group | None) -> dict[str, Array]:
    """Return the datasets directly in a group."""
    return {name: read_array(item) for name, item in (group or {}).items() if isinstance(item, h5py.Dataset)}
