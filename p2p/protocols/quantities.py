"""The named parts of a message, each in as few bits as its protocol chooses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError

_FLOATS: dict[int, tuple[type, type]] = {
    16: (np.float16, np.uint16),
    32: (np.float32, np.uint32),
    64: (np.float64, np.int64),
}
_MOST_LEVEL_BITS = 32


@dataclass(frozen=True)
class Quantity:
    """One named part of a protocol's messages, and how its numbers travel. Both ends know this, so it is never sent.

    Args:
        columns: how many numbers a row has.
        bits: the size of each. With no `span` they are floats, of 64, 32 or 16 bits.
        span: the least and the greatest of 2^bits evenly spaced levels, for 1 to 32 bits. A number goes as the nearest.
        sparse: entries that are 0 are left out, and the others go with their positions.

    Example:
        >>> p2p.Quantity(columns=3, bits=2, span=(-3, 3)).rounded([[0.4, -2.5, 7]]).tolist()
        [[1.0, -3.0, 3.0]]
    """

    columns: int = 1
    bits: int = 64
    span: tuple[float, float] | None = None
    sparse: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.columns, int | np.integer) or self.columns < 1:
            raise InputError(f"Quantity: columns is {self.columns!r}, but must be a whole number, 1 or more")
        if self.span is None and self.bits not in _FLOATS:
            raise InputError(f"Quantity: no float has {self.bits!r} bits; give 64, 32 or 16, or span=(least, greatest)")
        if self.span is not None and self.bits not in range(1, _MOST_LEVEL_BITS + 1):
            raise InputError(f"Quantity: with a span, bits must be 1 to {_MOST_LEVEL_BITS}, and not {self.bits!r}")
        if self.span is not None and not (len(self.span) == 2 and -np.inf < self.span[0] < self.span[1] < np.inf):
            raise InputError(f"Quantity: span is {self.span!r}, but must be a least and a greater number")

    def rounded(self, values: Any) -> Array:
        """Return what a receiver gets of `values`. A protocol that feeds its error back needs this."""
        values = np.asarray(values, np.float64)
        arriving = values_of(self, codes_of(self, values))
        return np.where(values == 0, 0.0, arriving) if self.sparse else arriving


def codes_of(quantity: Quantity, values: Array) -> Array:
    """Return the bits of each number, as a whole number."""
    if quantity.span is None:
        number, whole = _FLOATS[quantity.bits]
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(values, number).view(whole).astype(np.int64)
    if np.isnan(values).any():
        raise InputError("protocol: a value is NaN, for which a Quantity with a span has no level")
    (least, greatest), top = quantity.span, 2**quantity.bits - 1
    return np.rint(((values - least) / (greatest - least)).clip(0, 1) * top).astype(np.int64)


def values_of(quantity: Quantity, codes: Array) -> Array:
    if quantity.span is None:
        number, whole = _FLOATS[quantity.bits]
        return np.ascontiguousarray(codes).astype(whole).view(number).astype(np.float64)
    (least, greatest), top = quantity.span, 2**quantity.bits - 1
    return (least * (top - codes) + greatest * codes) / top


class Layout:
    """A wire's quantities, side by side in one row. A last column is 1 where the row was sent."""

    def __init__(self, quantities: Mapping[str, Quantity]) -> None:
        if not (isinstance(quantities, Mapping) and all(isinstance(each, Quantity) for each in quantities.values())):
            raise InputError("protocol: wire.quantities must be a dict of names, each with a p2p.Quantity")
        self.quantities = dict(quantities)
        ends = np.cumsum([quantity.columns for quantity in quantities.values()]).tolist()
        self.columns = {name: slice(start, end) for name, start, end in zip(quantities, [0, *ends], ends)}
        self.width = ends[-1] + 1

    def joined(self, said: Any, rows: int, hook: str) -> Array:
        """Return the rows that arrive, for the dict that a protocol's `hook` returned."""
        if not isinstance(said, Mapping) or said.keys() != self.quantities.keys():
            given = f"the keys {list(said)}" if isinstance(said, Mapping) else f"a {type(said).__name__}"
            raise InputError(f"protocol: {hook}() returned {given}, but wire.quantities has {list(self.quantities)}")
        table = np.ones((rows, self.width))
        for name, quantity in self.quantities.items():
            values, expected = np.asarray(said[name], np.float64), (rows, quantity.columns)
            if values.shape != expected and (*values.shape, 1) != expected:
                raise InputError(f"protocol: {hook}() returned shape {values.shape} for {name!r}, and not {expected}")
            table[:, self.columns[name]] = quantity.rounded(values.reshape(expected))
        return table

    def split(self, rows: Array) -> dict[str, Array]:
        return {name: rows[:, columns] for name, columns in self.columns.items()}
