"""The layout of a run file: what is written where, and how it is read back."""

import functools
import importlib.metadata
import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import h5py
import numpy as np

from p2p.arrays import Array, State, sparse_zeros, windows_of
from p2p.graph.names import Names
from p2p.store.files import creating, reading
from p2p.store.upgrade.version_1 import upgrade_result

_PACKAGES = ("p2p-pagerank", "numpy", "scipy", "numba", "h5py", "mpi4py")
_WORTH_COMPRESSING, _BLOCK = 4096, 128
_FOLDERS = ("trajectory", "traffic", "servers", "faults", "aggregate", "graph")
_EVENT_COLUMNS = {"kind": str, "start": np.int64, "end": np.int64, "server": np.int64, "target": np.int64}

VALUES = "result/value"
Tables = dict[str, Array]


class RunWriter:
    """A run file that is being written. Arrays with a row for each page can come a window at a time."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def write_window(self, path: str, pages: int, start: int, rows: Array) -> None:
        if not start:
            self._file.create_dataset(path, (pages, *rows.shape[1:]), rows.dtype)
        self._file[path][start : start + len(rows)] = rows

    def write_array(self, path: str, values: Array) -> None:
        self._file[path] = values

    def read_back(self, path: str) -> Array:
        return self._file[path][()]

    def write_graph(self, names: Names, ids: Names | None, owner: Any, densities: dict[str, Array | None]) -> None:
        write_names(self._file, "pages/name", names)
        if ids is not None:
            write_names(self._file, "pages/id", ids)
        for start, window in windows_of(owner):
            self.write_window("pages/server", len(owner), start, window.astype(np.int32))
        for name, density in densities.items():
            if density is not None:
                self._file.create_dataset(f"graph/{name}_density", data=density, compression=1)

    def write_measurements(self, trajectory: Tables, servers: Tables, reference: Array | None) -> None:
        write_tables(self._file, "trajectory", trajectory)
        write_tables(self._file, "servers", servers)
        if reference is not None:
            self._file["result/reference"] = reference

    def write_batches(self, rounds: Array, links: Array) -> None:
        write_tables(self._file, "graph", {"change_round": rounds, "changed_links": links})

    def write_traffic(self, traffic: Tables, earlier: list[Tables]) -> None:
        write_tables(self._file, "traffic", traffic)
        for at, tables in enumerate(earlier):
            write_tables(self._file, f"traffic/earlier/{at}", tables)

    def write_faults(self, events: list[Any]) -> None:
        columns: Tables = {
            name: np.array([getattr(event, name) for event in events], kind) for name, kind in _EVENT_COLUMNS.items()
        }
        write_tables(self._file, "faults", columns)

    def describe(self, config: State, summary: State, mpi: dict[str, str], graph_digest: str, directory: str) -> None:
        self._file.attrs.update(
            config=json.dumps(config),
            summary=json.dumps(summary),
            versions=json.dumps(versions() | mpi),
            seed=config["seed"],
            graph_digest=graph_digest,
            # A folder's name need not be UTF-8. h5py gives these bytes back as the text that they came from.
            directory=os.fsencode(directory),
        )


@contextmanager
def writing_run(destination: str | IO[bytes]) -> Iterator[RunWriter]:
    with creating(destination, "run") as file:
        yield RunWriter(file)


def read_run(source: str | IO[bytes]) -> State:
    """Return all that a run file holds but its state, under the names of `Result`."""
    with reading(source, "run") as file:
        run = {
            "names": read_array(file["pages/name"]),
            "ids": read_array(file["pages/id"]) if "id" in file["pages"] else None,
            "values": file[VALUES][()],
            "page_servers": file["pages/server"][()],
            "reference": file["result/reference"][()] if "reference" in file["result"] else None,
            **{key: json.loads(file.attrs[key]) for key in ("summary", "config")},
            **{folder: read_tables(file.get(folder)) for folder in _FOLDERS},
        }
        return run if file.attrs["format_version"] > 1 else upgrade_result(run)


def attributes_of(path: str) -> State:
    """Return a run file's summary, config and starting directory, without its arrays."""
    with reading(path, "run") as file:
        described = {key: json.loads(file.attrs[key]) for key in ("summary", "config")}
        if file.attrs["format_version"] == 1:
            tables = {folder: read_tables(file[folder]) for folder in ("traffic", "trajectory")}
            described["summary"] = upgrade_result(described | tables)["summary"]
        return described | {"directory": file.attrs["directory"]}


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
        if not sparse:
            file[f"{folder}/{name}"] = table
            continue
        # A block that is never written reads as zeros.
        block = (min(len(table), _BLOCK), min(table.shape[1], _BLOCK))
        dataset = file.create_dataset(f"{folder}/{name}", table.shape, table.dtype, chunks=block, compression=1)
        for rows, columns in dataset.iter_chunks():
            if table[rows, columns].any():
                dataset[rows, columns] = table[rows, columns]


def read_array(dataset: h5py.Dataset) -> Array:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr(errors="replace")[()]
    if dataset.chunks and dataset.dtype == np.int64 and dataset.ndim == 2:
        table = sparse_zeros(dataset.shape)
        for block in range(dataset.id.get_num_chunks()):
            corner = dataset.id.get_chunk_info(block).chunk_offset
            where = tuple(slice(start, start + size) for start, size in zip(corner, dataset.chunks))
            table[where] = dataset[where]
        return table
    return dataset[()]


def read_tables(group: h5py.Group | None) -> dict[str, Array]:
    """Return the datasets directly in a group."""
    return {name: read_array(item) for name, item in (group or {}).items() if isinstance(item, h5py.Dataset)}
