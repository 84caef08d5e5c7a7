"""Writing files so that a crash or a full disk never damages what was there, and opening ours."""

import errno
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import h5py
import msgspec

from p2p.errors import InputError

FORMAT_VERSION = 3
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def cannot_write(path: str | Path, error: OSError) -> InputError:
    cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror or error
    return InputError(f"{path}: cannot write: {cause}")


def check_output(path: str | Path, force: bool, inputs: Any = ()) -> None:
    """Refuse, before any work, an output that would fail or do harm."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a regular file; name a file for the output")
        if path.exists() and any(other and os.path.exists(other) and path.samefile(other) for other in inputs):
            raise InputError(f"{path}: is an input too; name another output")
        if path.exists() and not force:
            raise InputError(f"{path}: exists; give --force to replace it, or another --out")
        path.parent.mkdir(parents=True, exist_ok=True)
        _temporary(path).touch()
        _temporary(path).unlink()
    except OSError as error:
        raise cannot_write(path, error) from None


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{os.getpid()}.tmp")


class _PatientFile(io.FileIO):
    """Keeps a write error for later: HDF5 can crash when one reaches it while it closes a file."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def replacing(path: str | Path) -> Iterator[IO[bytes]]:
    """Write under a temporary name, sync, and rename into place."""
    path = Path(path)
    temporary = _temporary(path)
    try:
        with _PatientFile(temporary, "w+") as file:
            try:
                yield file
            finally:
                if file.error:
                    raise file.error
            os.fsync(file.fileno())
        os.replace(temporary, path)
        folder = os.open(path.parent, os.O_RDONLY)
        with suppress(OSError):  # some file systems cannot sync a folder
            os.fsync(folder)
        os.close(folder)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_json(path: Path, value: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(value).encode())


@contextmanager
def creating(destination: str | Path | IO[bytes], kind: str) -> Iterator[h5py.File]:
    """Create one of our HDF5 files, on disk or in a buffer."""
    if isinstance(destination, str | Path):
        with replacing(destination) as buffer, creating(buffer, kind) as file:
            yield file
        return
    with h5py.File(destination, "w") as file:
        file.attrs.update(format_version=FORMAT_VERSION, kind=kind)
        yield file


def check_version(version: Any, path: Any) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade p2p-pagerank"
        )


def open_stored(source: str | Path | IO[bytes], kind: str) -> h5py.File:
    """Open one of our HDF5 files to read. Nothing is ever written in place, so no lock is needed."""
    try:
        try:
            file = h5py.File(source, "r", locking=False)
        except OSError:
            # HDF5 insists on the same locking as any handle that this process already has.
            file = h5py.File(source, "r")
        version = file.attrs.get("format_version")
        found = file.attrs.get("kind")
    except (OSError, KeyError, RuntimeError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else f"not a {kind} file, or truncated or damaged"
        raise InputError(f"{source}: {cause}") from None
    if version is None or found != kind:
        raise InputError(f"{source}: not a {kind} file" + (f", but a {found} file" if found else ""))
    check_version(version, source)
    return file


@contextmanager
def reading(source: str | Path | IO[bytes], kind: str) -> Iterator[h5py.File]:
    with open_stored(source, kind) as file:
        try:
            yield file
        except (OSError, KeyError, json.JSONDecodeError, msgspec.ValidationError) as error:
            raise InputError(f"{source}: damaged: {error}") from None
