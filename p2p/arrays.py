"""Array type names and small array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
State = dict[str, Any]

# A round that does not come.
NEVER = 2**62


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
