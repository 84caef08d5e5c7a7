"""Arrays in plain files, read back in slices. A mapped file would count as the process's memory."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.errors import InputError
from p2p.graph.names import Names


@dataclass(frozen=True)
class Scratch:
    folder: Path

    def write(self, name: str, *arrays: Array) -> None:
        try:
            with open(self.folder / name, "wb") as file:
                for array in arrays:
                    file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write while reading the graph: {error.strerror}") from None

    def read(self, name: str, dtype: Any, start: int = 0, stop: int | None = None) -> Array:
        count = -1 if stop is None else stop - start
        return np.fromfile(f"{self.folder}/{name}", dtype, count, offset=start * np.dtype(dtype).itemsize)

    def take(self, name: str, dtype: Any) -> Array:
        """Read a file for the last time."""
        array = self.read(name, dtype)
        (self.folder / name).unlink()
        return array

    def write_names(self, name: str, names: Names) -> None:
        self.write(f"{name}.text", names.text)
        self.write(f"{name}.offsets", names.offsets)

    def read_names(self, name: str, start: int = 0, stop: int | None = None) -> Names:
        bounds = self.read(f"{name}.offsets", np.int64, start, None if stop is None else stop + 1)
        return Names(self.read(f"{name}.text", np.uint8, bounds[0], bounds[-1]), bounds - bounds[0])

    def remove(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            path.unlink(missing_ok=True)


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
