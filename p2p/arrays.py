"""Array type names and small array helpers."""

import mmap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
State = dict[str, Any]

# A round that does not come.
NEVER = 2**62


class Runs(NamedTuple):
    """A long array that seldom changes: entries `bounds[k]` to `bounds[k + 1]` are all `values[k]`."""

    bounds: Array
    values: Array

    @classmethod
    def of(cls, array: Array) -> "Runs":
        starts = np.flatnonzero(np.append(True, array[1:] != array[:-1]))[: len(array)]
        return cls(np.append(starts, len(array)), array[starts])

    def at(self, positions: Array) -> Array:
        return self.values[self.bounds.searchsorted(positions, "right") - 1]

    def whole(self) -> Array:
        return np.repeat(self.values, np.diff(self.bounds))


def windows_of(array: Any, length: int = 1 << 20) -> Iterator[tuple[int, Array]]:
    """Yield each start and its rows, of an array that may be on disk."""
    for start in range(0, len(array), length):
        yield start, array[start : start + length]


def offsets_of(counts: Array) -> Array:
    """Return where each run starts, and where the last one ends, given the run lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def runs_of(offsets: Array) -> Array:
    """Return the run that each entry belongs to."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sum `values` by `index`. Always float, which `bincount` is not on empty input."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def record_type(*names: str, **others: str) -> np.dtype:
    """Return the dtype of records with 64-bit whole numbers under `names`, and `others` of the types given."""
    return np.dtype([*((name, "i8") for name in names), *others.items()], align=True)


def padded(rows: Array, length: int) -> Array:
    """Return a copy, filled up to `length` with rows of zeros."""
    return np.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)])


def places_after_growth(old_offsets: Array, new_offsets: Array) -> Array:
    """Return where each entry lies once runs have grown at their ends, and further runs may have followed."""
    shifts = new_offsets[: len(old_offsets) - 1] - old_offsets[:-1]
    return np.arange(old_offsets[-1]) + np.repeat(shifts, np.diff(old_offsets))


def after_growth(rows: Array, old_offsets: Array, new_offsets: Array) -> Array:
    """Return the rows in those places, with zeros in the new ones."""
    grown = np.zeros((new_offsets[-1], *rows.shape[1:]), rows.dtype)
    grown[places_after_growth(old_offsets, new_offsets)] = rows
    return grown


def sparse_zeros(shape: tuple[int, ...]) -> Array:
    """Return whole numbers of which few will be written. NumPy would ask for huge pages, and clear all of each."""
    size = 8 * int(np.prod(shape))
    return (
        np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), np.int64).reshape(shape)
        if size > 1 << 20
        else np.zeros(shape, np.int64)
    )
