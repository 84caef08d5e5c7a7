"""The two forms of a whole graph: links as they were read, and the link matrix."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2p.arrays import Array, windows_of
from p2p.errors import InputError
from p2p.graph.names import Names

# The most entries in one read from disk.
WINDOW = 1 << 21
# A picture of the links has up to this many ranges of pages on each side.
DENSITY_CELLS = 256
ORIENTATION = "a matrix, with links from each row to its columns"


@dataclass
class Provenance:
    """What was read, for the summary."""

    format: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # What was taken for the links and their weights, in words.
    reading: str = ""

    def described(self) -> dict[str, Any]:
        return {"format": self.format, "reading": self.reading, **self.counts, "left_out": self.left_out}

    def add(self, other: "Provenance") -> None:
        """Count in what another part of the same input gave."""
        for name, count in other.counts.items():
            self.counts[name] = self.counts.get(name, 0) + count
        for reason, rows in other.left_out.items():
            self.leave_out(reason, rows)
        self.notes += [note for note in other.notes if note not in self.notes]

    def leave_out(self, reason: str, rows: Any) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + int(rows)


@dataclass
class LinkList:
    """Links as pairs of page numbers. `ids` is set where a file also names its pages."""

    names: Names
    sources: Array
    targets: Array
    weights: Array | None = None
    ids: Names | None = None
    # The file itself said that its links run both ways, and they are already doubled.
    mirrored: bool = False
    # Teleport weights or initial values that came with a graph in memory: a row for each page.
    values: dict[str, Array] = field(default_factory=dict)
    # Of a graph that came in memory.
    provenance: Provenance | None = None

    def select(self, chosen: Array) -> None:
        self.sources, self.targets = self.sources[chosen], self.targets[chosen]
        if self.weights is not None:
            self.weights = self.weights[chosen]

    def mirror(self, chosen: Array | slice = slice(None)) -> "LinkList":
        """Add the reverse of the chosen links. A self-loop then counts twice, as in igraph."""
        self.mirrored = isinstance(chosen, slice) or bool(chosen.all())
        sources, targets = self.sources, self.targets
        self.sources = np.concatenate([sources, targets[chosen]])
        self.targets = np.concatenate([targets, sources[chosen]])
        if self.weights is not None:
            self.weights = np.concatenate([self.weights, self.weights[chosen]])
        return self

    def mirror_some(self, both_ways: Array, all_will_be: bool) -> "LinkList":
        """Double the links that a file marks as undirected, unless `--undirected` will double all."""
        return self.mirror(both_ways) if both_ways.any() and not all_will_be else self


@dataclass
class Graph:
    """Links by source page. A repeated link stays repeated, so that most graphs need no weights.

    The arrays of a prepared graph are HDF5 datasets, and those of one read in bulk are files.
    Index them with slices only.
    """

    names: Names
    offsets: Array
    targets: Array
    weights: Array | None
    ids: Names | None = None
    teleport: Array | None = None
    provenance: Provenance = field(default_factory=Provenance)
    digest: str = ""
    # Pages that `--component largest` removed: files of values may still list them.
    removed: tuple[Names, ...] = ()
    initial: Array | None = None
    # Of a graph that came with weights: each page's are those given, over 2 to this power.
    weight_exponents: Array | None = None
    # Of a small graph: the links to pages that came with none of their own, by ranges of source and target.
    dangling_density: Array | None = None
    # It was prepared in format version 1, which kept only the ratios of a page's weights.
    has_ratios_only: bool = False
    # Flags of the pages whose link to themselves was stated, with the weight 0.
    zero_loops: Array | None = None

    @classmethod
    def of_pages(cls, links: LinkList, provenance: Provenance) -> "Graph":
        """Return the pages alone, to match the rows of a table to."""
        return cls(
            links.names, np.zeros(len(links.names) + 1, np.int64), np.empty(0), None, links.ids, None, provenance
        )

    @property
    def page_count(self) -> int:
        return len(self.offsets) - 1

    @property
    def link_count(self) -> int:
        return len(self.targets)

    def sealed(self) -> "Graph":
        """Give the graph its digest, by which a resumed run knows it."""
        self.digest = digest_of(self.offsets, self.targets, self.weights, self.names.text, self.names.offsets)
        return self

    def adjacency(self) -> Any:
        """Return a SciPy copy of all links, row = source, with repeats summed."""
        from scipy.sparse import csr_array

        weights = np.ones(self.link_count) if self.weights is None else self.weights[:]
        shape = (self.page_count, self.page_count)
        matrix = csr_array((weights, self.targets[:], self.offsets[:]), shape, copy=True)
        matrix.sum_duplicates()
        return matrix


def density_scale(pages: int) -> int:
    """Page p falls into the range `p * scale >> 40` of a picture of the links."""
    return (min(pages, DENSITY_CELLS) << 40) // pages + 1


def take_pages(values: Array, pages: Array) -> Array:
    """Return `values[pages]` for sorted pages, reading a dataset one window at a time."""
    if isinstance(values, np.ndarray):
        return values[pages]
    parts = np.split(pages, np.flatnonzero(np.diff(pages // WINDOW)) + 1)
    taken = [values[part[0] : part[-1] + 1][part - part[0]] for part in parts if len(part)]
    return np.concatenate([np.empty(0, values.dtype), *taken])


def digest_of(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"none" if array is None else str(array.shape).encode())
        for _, window in windows_of(() if array is None else array):
            digest.update(np.ascontiguousarray(window).reshape(-1).data)
    return digest.hexdigest()


def distribution(values: Array, key: str) -> Array:
    """Scale weights to sum to 1."""
    if values.ndim != 1 or (values < 0).any() or not values.any():
        raise InputError(f"{key}: needs one weight a page, none negative and not all zero")
    values = values / values.max()
    return values / values.sum()
