"""Arrays in plain files, read back in slices. A mapped file would count as the process's memory."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.errors import InputError
from p2p.graph.names import Names

Span = tuple[int, int]


@dataclass(frozen=True)
class Scratch:
    folder: Path

    def write(self, name: str, *arrays: Array) -> None:
        with self._writing(name, "wb") as file:
            for array in arrays:
                file.write(np.ascontiguousarray(array).data)

    @contextmanager
    def _writing(self, name: str, mode: str) -> Iterator[IO[Any]]:
        try:
            (self.folder / name).parent.mkdir(exist_ok=True)
            with open(self.folder / name, mode) as file:
                yield file
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write while reading the graph: {error.strerror}") from None

    def read(self, name: str, dtype: Any, start: int = 0, stop: int | None = None) -> Array:
        count = -1 if stop is None else stop - start
        return np.fromfile(f"{self.folder}/{name}", dtype, count, offset=start * np.dtype(dtype).itemsize)

    def read_spans(self, name: str, dtype: Any, spans: list[Span]) -> list[Array]:
        """Read several slices, and open the file just once."""
        parts = [np.empty(stop - start, dtype) for start, stop in spans]
        with open(self.folder / name, "rb") as file:
            for (start, _), part in zip(spans, parts):
                file.seek(start * part.itemsize)
                if file.readinto(part.data) < part.nbytes:
                    raise InputError(f"{self.folder}: a file was cut short while reading the graph")
        return parts

    def write_at(self, name: str, parts: dict[int, Array]) -> None:
        """Write each part from its place on, in a file that is there."""
        with self._writing(name, "r+b") as file:
            for start, part in parts.items():
                file.seek(start * part.itemsize)
                file.write(np.ascontiguousarray(part).data)

    def take(self, name: str, dtype: Any) -> Array:
        """Read a file for the last time."""
        array = self.read(name, dtype)
        (self.folder / name).unlink()
        return array

    def write_names(self, name: str, names: Names) -> None:
        self.write(f"{name}.text", names.text)
        self.write(f"{name}.offsets", names.offsets)

    def read_names(self, name: str) -> Names:
        return Names(self.read(f"{name}.text", np.uint8), self.read(f"{name}.offsets", np.int64))

    def read_spans_of_names(self, name: str, spans: list[Span]) -> list[Names]:
        bounds = self.read_spans(f"{name}.offsets", np.int64, [(start, stop + 1) for start, stop in spans])
        texts = self.read_spans(f"{name}.text", np.uint8, [(each[0], each[-1]) for each in bounds])
        return [Names(text, each - each[0]) for text, each in zip(texts, bounds)]

    def spans_in(self, name: str, runs: list[int]) -> list[Span]:
        """Return where some runs lie, by a file of their offsets."""
        cuts = self.read(name, np.int64).tolist()
        return [(cuts[run], cuts[run + 1]) for run in runs]

    def remove(self, *names: str) -> None:
        for name in names:
            (self.folder / name).unlink(missing_ok=True)

    def remove_folder(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)


class JoinedFiles:
    """One array whose parts are files. It is indexed by slices, like an HDF5 dataset."""

    def __init__(self, scratch: Scratch, name: str, dtype: Any, lengths: Array, shifts: Array | None = None) -> None:
        """Part k is in the file `name.format(k)`, and has `shifts[k]` added to it."""
        self.scratch, self.name, self.dtype = scratch, name, np.dtype(dtype)
        self.starts, self.shifts = offsets_of(lengths), shifts
        self.shape = (int(self.starts[-1]),)

    @classmethod
    def of_offsets(cls, scratch: Scratch, name: str, runs: Array, entries: Array) -> "JoinedFiles":
        """Each file has the offsets of its own `runs`, which hold `entries` in all."""
        return cls(scratch, name, np.int64, runs + (np.arange(len(runs)) == len(runs) - 1), offsets_of(entries))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, window: Any) -> Any:
        if not isinstance(window, slice):
            return self[window : window + 1][0]
        start, stop, _ = window.indices(len(self))
        parts = [np.empty(0, self.dtype)]
        for part in range(self.starts.searchsorted(start, "right") - 1, self.starts.searchsorted(stop)):
            low, high = (np.clip([start, stop], *self.starts[part : part + 2]) - self.starts[part]).tolist()
            values = self.scratch.read(self.name.format(part), self.dtype, low, high)
            parts.append(values if self.shifts is None else values + self.shifts[part])
        return parts[1] if len(parts) == 2 else np.concatenate(parts)
