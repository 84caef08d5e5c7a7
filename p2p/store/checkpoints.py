"""The folder `RUN.h5.checkpoints`, which exists while a run is unfinished.

lock                     held by the job that writes the run
start.json               the config
pages.h5                 the names, so that an unfinished run can be read
trajectory-ID.h5         the samples between two checkpoints; written once
checkpoint-N/part-R.h5   the servers of process R
checkpoint-N/manifest.json   checksums; written last, it makes the checkpoint count
"""

import fcntl
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.errors import InputError
from p2p.graph.names import Names
from p2p.records import as_tree, from_tree
from p2p.store.files import FORMAT_VERSION, cannot_write, check_version, creating, reading, write_json
from p2p.store.runfile import read_array, read_tables, write_names, write_tables
from p2p.store.state import Estimate, HostedState, LedgerState, RunState
from p2p.store.tree import Trees, datasets_of, read_tree
from p2p.store.upgrade import version_1, version_2

_KEPT = 2
# The ranks of a job that was just killed can take a moment to go.
_LOCK_PATIENCE = 3.0


@dataclass
class Saved:
    """A point that a run can go on from: a checkpoint, or the end of a run file."""

    common: RunState
    files: list[str]  # for each server
    kind: str
    config: State
    format_version: int
    trajectory: list[dict[str, Array]] = field(default_factory=list)
    segments: dict[str, str] = field(default_factory=dict)

    def server(self, server: int) -> HostedState:
        with reading(self.files[server], self.kind) as file:
            version, tree = file.attrs["format_version"], read_tree(file[f"state/{server}"])
        if version == 1:
            tree = version_1.upgrade_server(server, self._tree(0, "common"), self.config, self._tree)
        return from_tree(version_2.upgrade_server(tree, self.common.solve.round) if version < 3 else tree, HostedState)

    def _tree(self, server: int, name: str | None = None) -> State:
        with reading(self.files[server], self.kind) as file:
            return read_tree(file[f"state/{name or server}"])

    def estimates(self) -> Iterator[Estimate]:
        for server, path in enumerate(self.files):
            with reading(path, self.kind) as file:
                yield from_tree(read_tree(file[f"state/{server}-estimate"]), Estimate)

    def estimate(self, pages: Array | None = None) -> Array:
        """Return the values of some sorted pages, or of all, as the protocol had them."""
        numbers, values = [], []
        for part in self.estimates():
            wanted = slice(None) if pages is None else np.isin(part.pages, pages, assume_unique=True, kind="sort")
            numbers.append(part.pages[wanted])
            values.append(part.values[wanted])
        return np.concatenate(values)[np.argsort(np.concatenate(numbers))]

    def ledgers(self) -> list[LedgerState]:
        return [self.server(server).network.ledger for server in range(len(self.files))]


def state_trees(servers: dict[int, HostedState], estimates: dict[int, Estimate], run: RunState | None) -> Trees:
    """Name the states of one process, as they stand under /state."""
    trees = {str(server): as_tree(state) for server, state in servers.items()}
    trees |= {f"{server}-estimate": as_tree(estimate) for server, estimate in estimates.items()}
    return trees | ({"common": as_tree(run)} if run else {})


def _run_state(file: Any) -> RunState:
    version, common = file.attrs["format_version"], read_tree(file["state/common"])
    common = version_1.upgrade_run(common) if version == 1 else common
    return from_tree(version_2.upgrade_run(common) if version < 3 else common, RunState)


def _trajectory(file: Any) -> dict[str, Array]:
    rows = read_tables(file["trajectory"])
    return rows if file.attrs["format_version"] > 1 else version_1.upgrade_trajectory(rows)


def saved_in_run_file(path: str) -> Saved:
    with reading(path, "run") as file:
        if "state" not in file:
            raise InputError(f"{path}: holds no state to go on from; its summary says why")
        common, version = _run_state(file), int(file.attrs["format_version"])
        rows, config = _trajectory(file), json.loads(file.attrs["config"])
    # The last sample and snapshot belong to the closing of the run, which a longer one would not have had.
    rows = {name: column[:-1] for name, column in rows.items() if name != "watched_pages"}
    return Saved(common, [path] * common.servers, "run", config, version, [rows])


def _checksum(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Checkpoints:
    """The folder of one run's checkpoints, and the lock that keeps a second job out."""

    def __init__(self, out: str) -> None:
        self.out, self.folder = out, Path(f"{out}.checkpoints")
        self.pages = self.folder / "pages.h5"
        self._lock: int | None = None
        self.damaged: list[Path] = []

    def lock(self) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while self._lock is None:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                handle = os.open(self.folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                # The job before may have just removed the folder.
                if isinstance(error, FileNotFoundError) and time.monotonic() < deadline:
                    continue
                raise cannot_write(self.out, error) from None
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # The job before may have removed the file while this one waited for it.
                held = os.path.samestat(os.fstat(handle), os.stat(self.folder / "lock"))
            except (BlockingIOError, FileNotFoundError):
                held = False
            except OSError:
                held = True  # a file system with no locks
            if held:
                self._lock = handle
                return
            os.close(handle)
            if time.monotonic() >= deadline:
                raise InputError(f"{self.out}: another job is writing this run")
            time.sleep(0.05)

    def unlock(self, remove: bool) -> None:
        if self._lock is not None:
            if remove:
                self.clear()
                (self.folder / "lock").unlink(missing_ok=True)
            os.close(self._lock)
            self._lock = None
            # A network file system keeps a removed file in its folder for as long as it is open.
            if remove:
                with suppress(OSError):
                    self.folder.rmdir()

    def clear(self) -> None:
        """Without its start record the rest is litter, so that goes first."""
        for path in [self.folder / "start.json", *self.folder.iterdir()]:
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            elif path.name != "lock":
                path.unlink(missing_ok=True)

    def write_start(self, record: State) -> None:
        write_json(self.folder / "start.json", record | {"format_version": FORMAT_VERSION})

    def read_start(self) -> State | None:
        path = self.folder / "start.json"
        try:
            record = json.loads(path.read_text())
            check_version(record["format_version"], path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: damaged or unreadable: {error}") from None
        return record

    def _all(self) -> list[Path]:
        return sorted(self.folder.glob("checkpoint-*"), reverse=True)

    def any_complete(self) -> bool:
        return (self.folder / "start.json").exists() and any(self.folder.glob("checkpoint-*/manifest.json"))

    def begin(self) -> str:
        """Make the next checkpoint's folder, and return its name."""
        name = f"checkpoint-{max((int(path.name[-8:]) for path in self._all()), default=0) + 1:08d}"
        try:
            (self.folder / name).mkdir()
        except OSError as error:
            raise cannot_write(self.folder / name, error) from None
        return name

    def write_part(self, name: str, rank: int, states: Trees) -> tuple[str, str]:
        path = self.folder / name / f"part-{rank}.h5"
        with creating(path, "checkpoint") as file:
            file.update(datasets_of(states))
        return f"{name}/{path.name}", _checksum(path)

    def write_names_once(self, names: Names) -> None:
        if not self.pages.exists():
            with creating(self.pages, "checkpoint") as file:
                write_names(file, "pages/name", names)

    def read_names(self) -> Array:
        with reading(self.pages, "checkpoint") as file:
            return read_array(file["pages/name"])

    def write_segment(self, name: str, rows: list[dict[str, Array]]) -> tuple[str, str]:
        path = self.folder / f"trajectory-{name[-8:]}.h5"
        with creating(path, "checkpoint") as file:
            write_tables(file, "trajectory", joined_rows(rows))
        return path.name, _checksum(path)

    def commit(self, name: str, parts: dict[str, str], part_of: list[str], segments: dict[str, str]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "parts": parts, "part_of": part_of, "segments": segments}
        write_json(self.folder / name / "manifest.json", manifest)
        complete = [path for path in self._all() if (path / "manifest.json").exists()]
        for path in self._all():
            if path not in complete[:_KEPT]:
                with suppress(OSError):
                    (path / "manifest.json").unlink(missing_ok=True)
                    shutil.rmtree(path)

    def newest(self, warnings: list[str]) -> Saved | None:
        """Return the newest whole checkpoint, and warn of those after it."""
        damaged = []
        for path in self._all():
            try:
                saved = self._verified(path)
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError) as error:
                if (path / "manifest.json").exists():
                    damaged.append(f"{path} is damaged ({error})")
                warnings.append(f"{path} is damaged or incomplete, so the state before it was used")
            else:
                self.damaged = [other for other in self._all() if other > path]
                return saved
        if len(damaged) >= _KEPT:
            raise InputError(f"{'; '.join(damaged)}. Start again with `p2p run --force`")
        self.damaged = self._all()
        return None

    def disown_damaged(self) -> None:
        """Keep what `newest` passed over from counting as one of the last two."""
        for path in self.damaged:
            with suppress(OSError):
                (path / "manifest.json").unlink(missing_ok=True)

    def _verified(self, path: Path) -> Saved:
        manifest = json.loads((path / "manifest.json").read_text())
        check_version(manifest["format_version"], path)
        for name, checksum in (manifest["parts"] | manifest["segments"]).items():
            if _checksum(self.folder / name) != checksum:
                raise ValueError(f"wrong checksum of {name}")
        with reading(path / "part-0.h5", "checkpoint") as file:
            common = _run_state(file)
        trajectory = []
        for name in manifest["segments"]:
            with reading(self.folder / name, "checkpoint") as file:
                trajectory.append(_trajectory(file))
        files = [str(self.folder / name) for name in manifest["part_of"]]
        config = (self.read_start() or {})["config"]
        return Saved(common, files, "checkpoint", config, manifest["format_version"], trajectory, manifest["segments"])


def joined_rows(segments: list[dict[str, Array]]) -> dict[str, Array]:
    """Join parts of a trajectory. A measure is NaN where an older format lacked it, or it was of other servers."""
    joined = {}
    for name in dict.fromkeys(name for segment in segments for name in segment):
        listed = [segment for segment in segments if name in segment or not name.startswith("snapshot")]
        row = next(segment[name] for segment in reversed(listed) if name in segment).shape[1:]
        joined[name] = np.concatenate(
            [
                part[name]
                if name in part and part[name].shape[1:] == row
                else np.full((len(part["round"]), *row), np.nan)
                for part in listed
            ]
        )
    return joined
