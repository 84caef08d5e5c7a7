"""Page names, packed as UTF-8 so that millions cost no Python objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.jit import kernel

BATCH = 1 << 18


@dataclass(frozen=True)
class Names:
    """Name i is `text[offsets[i]:offsets[i + 1]]`. Both may be HDF5 datasets, read a window at a time."""

    text: Array
    offsets: Array

    @classmethod
    def of_numbers(cls, numbers: Array) -> "Names":
        return cls(*_decimal(np.ascontiguousarray(numbers, np.int64)))

    @classmethod
    def of_strings(cls, strings: Sequence[str]) -> "Names":
        encoded = [string.encode(errors="replace") for string in strings]
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return cls(np.frombuffer(bytearray().join(encoded), np.uint8), offsets_of(lengths))

    @classmethod
    def of_arrow(cls, strings: Any) -> "Names":
        import pyarrow as pa

        if isinstance(strings, pa.ChunkedArray):
            strings = strings.combine_chunks()
        strings = strings.cast(pa.large_string())
        _, offsets, text = strings.buffers()
        bounds = np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)
        return cls(np.frombuffer(text or b"", np.uint8)[bounds[0] : bounds[-1]], bounds - bounds[0])

    def to_arrow(self) -> Any:
        import pyarrow as pa

        return pa.LargeStringArray.from_buffers(len(self), pa.py_buffer(self.offsets), pa.py_buffer(self.text))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, page: int) -> str:
        return self.window(page, page + 1).tolist()[0]

    def window(self, start: int, stop: int) -> "Names":
        bounds = self.offsets[start : min(stop, len(self)) + 1]
        return Names(self.text[bounds[0] : bounds[-1]], bounds - bounds[0])

    def batches(self) -> Iterator[tuple[int, "Names"]]:
        for start in range(0, len(self), BATCH):
            yield start, self.window(start, start + BATCH)

    def tolist(self) -> list[str]:
        text, bounds = self.text[:].tobytes(), self.offsets[:].tolist()
        return [text[start:end].decode() for start, end in zip(bounds, bounds[1:])]  # noqa: RUF007

    def fixed_width(self, width: int) -> Array:
        """Return the names as a NumPy array of `width` bytes each."""
        return _padded(self.text, self.offsets, width).view(f"S{width}").ravel()

    def joined(self, others: "Names") -> "Names":
        offsets = self.offsets[:]
        return Names(np.concatenate([self.text[:], others.text]), np.append(offsets, offsets[-1] + others.offsets[1:]))

    def take(self, pages: Array) -> "Names":
        return Names.of_arrow(self.to_arrow().take(pages))

    def find(self, wanted: Any) -> Array:
        """Return the page for each Arrow string in `wanted`: -1 for none, -2 for several."""
        import pyarrow.compute as pc

        encoded = pc.dictionary_encode(wanted)
        pages = np.full(len(encoded.dictionary), -1, np.int64)
        matches = np.zeros(len(pages), np.int64)
        for start, batch in self.batches():
            found = pc.index_in(batch.to_arrow(), encoded.dictionary).fill_null(-1).to_numpy()
            hits = np.flatnonzero(found >= 0)
            pages[found[hits]] = start + hits
            np.add.at(matches, found[hits], 1)
        return np.where(matches > 1, -2, pages)[encoded.indices.to_numpy()]


@kernel()
def _decimal(numbers: Array) -> tuple[Array, Array]:
    offsets = np.zeros(len(numbers) + 1, np.int64)
    for at, number in enumerate(numbers):
        length = 2 if number < 0 else 1
        rest = abs(number) // 10
        while rest:
            length += 1
            rest //= 10
        offsets[at + 1] = offsets[at] + length
    text = np.empty(offsets[-1], np.uint8)
    for at, number in enumerate(numbers):
        rest = abs(number)
        for position in range(offsets[at + 1] - 1, offsets[at] - 1, -1):
            text[position] = ord("0") + rest % 10
            rest //= 10
        if number < 0:
            text[offsets[at]] = ord("-")
    return text, offsets


@kernel()
def _padded(text: Array, offsets: Array, width: int) -> Array:
    rows = np.zeros((len(offsets) - 1, width), np.uint8)
    for row in range(len(rows)):
        for position in range(offsets[row], offsets[row + 1]):
            rows[row, position - offsets[row]] = text[position]
    return rows
