"""From the names at the ends of links to page numbers, in id order."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.errors import InputError, quoted
from p2p.graph.limits import MOST_PAGES
from p2p.graph.model import LinkList
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.numbers import as_ids, first_true, whole_numbers
from p2p.jit import kernel

_MOST_COMPARED = 200_000


def id_order(ids: Any) -> Array:
    """Sort integers by value and anything else as text, which keeps a site's URLs together."""
    numbers = whole_numbers(ids)
    return pc.sort_indices(ids).to_numpy() if numbers is None else np.argsort(numbers, kind="stable")


def note_lookalikes(source: Source, names: Any, what: str) -> None:
    """Names are compared as written. Say so where a slip of the hand may have made two of one."""
    if 1 < len(names) <= _MOST_COMPARED:
        codes = pc.dictionary_encode(
            pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ".")
        ).indices.to_numpy()
        if (again := first_true(codes != np.arange(len(codes)))) is not None:
            first, second = (quoted(names[int(at)].as_py()) for at in (codes[again], again))
            source.note(f"{first} and {second} look alike, but count as different {what}")


class Numbering:
    """Collects batches of names, keeping each distinct name of a batch once."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._distinct: list[Any] = []
        self._codes: list[Array] = []

    @property
    def is_empty(self) -> bool:
        return not self._codes

    def add(self, names: Any) -> None:
        encoded = pc.dictionary_encode(names)
        self._distinct.append(encoded.dictionary.cast(pa.large_string()))
        self._codes.append(encoded.indices.to_numpy())

    def finish(self) -> tuple[Names, list[Array]]:
        """Return all names in id order, and the page numbers of each batch."""
        encoded = pc.dictionary_encode(pa.concat_arrays(self._distinct))
        distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
        if (respelled := as_ids(self.source, distinct)) is not distinct:
            merged = pc.dictionary_encode(respelled)
            distinct, codes = merged.dictionary, merged.indices.to_numpy()[codes]
        order = id_order(distinct)
        page = np.empty(len(order), np.int32)
        page[order] = np.arange(len(order))
        pages = np.split(page[codes], np.cumsum([len(part) for part in self._distinct]))
        return Names.of_arrow(distinct.take(order)), [numbers[codes] for numbers, codes in zip(pages, self._codes)]


def number_integers(sources: Array, targets: Array) -> LinkList:
    """Number the ids that occur, so that gaps make no pages. It may overwrite its arguments."""
    lowest = min(int(ends.min(initial=0)) for ends in (sources, targets))
    highest = max(int(ends.max(initial=0)) for ends in (sources, targets))
    if lowest >= 0 and highest < min(4 * len(sources) + 1000, MOST_PAGES):
        sources, targets = (np.require(ends, np.int32, ["C", "W"]) for ends in (sources, targets))
        return LinkList(Names.of_numbers(_close_gaps(sources, targets, highest)), sources, targets)
    ids = np.union1d(np.unique(sources), np.unique(targets))
    if len(ids) > MOST_PAGES:
        raise InputError(f"the graph has {len(ids):,} pages; the limit is {MOST_PAGES:,}")
    sources, targets = (ids.searchsorted(ends).astype(np.int32) for ends in (sources, targets))
    return LinkList(Names.of_numbers(ids), sources, targets)


@kernel()
def _close_gaps(sources: Array, targets: Array, highest: int) -> Array:
    occurs = np.zeros(highest + 1, np.bool_)
    for link in range(len(sources)):
        occurs[np.uint32(sources[link])] = occurs[np.uint32(targets[link])] = True
    ids = np.flatnonzero(occurs)
    if len(ids) <= highest:
        page = np.empty(highest + 1, np.int32)
        for number, known in enumerate(ids):
            page[known] = number
        for link in range(len(sources)):
            sources[link] = page[np.uint32(sources[link])]
            targets[link] = page[np.uint32(targets[link])]
    return ids
