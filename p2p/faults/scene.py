"""What faults decide with: the seed, the servers and links of a run, and its trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.faults.chains import Chains
from p2p.jit import INTEGERS, WHOLE_TABLE, kernel
from p2p.randomness import step_key, stream_named, uniforms


def _no_spans() -> Array:
    return np.empty((0, 4), np.int64)


@dataclass
class Trace:
    """Spans are rows of source, target, first round and the round after the last."""

    # A server's own outage is one of its link to itself.
    outages: Array = field(default_factory=_no_spans)
    # If there are any, a link is up only during its own.
    contacts: Array = field(default_factory=_no_spans)
    period: int = 0  # of a trace that repeats
    notes: list[str] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)  # how its file was understood, for the summary


def _table(rows: Any, columns: int) -> Array:
    return np.array(rows, np.int64).reshape(-1, columns)


def _keys(pairs: Array) -> Array:
    return pairs[:, 0] << 32 | pairs[:, 1]


class Pairs:
    """Directed links between servers. Each has a key, which is the same in every run and process."""

    def __init__(self, rows: Any) -> None:
        """`rows` have a source and a target."""
        self.rows = _table(rows, 2)
        self.sources, self.targets = np.ascontiguousarray(self.rows.T)
        self.keys = _keys(self.rows)

    def filled(self, value: float) -> Array:
        return np.full(len(self.keys), value)

    def among(self, listed: Sequence[tuple[int, int]]) -> Array:
        return np.isin(self.keys, _keys(_table(listed, 2)))

    def across(self, sides: Sequence[Sequence[int]]) -> Array:
        """Flag the links that join two different sides."""
        side_of = np.full(self.rows.shape, -1)
        for side, servers in enumerate(sides):
            side_of[np.isin(self.rows, servers)] = side
        return (side_of >= 0).all(axis=1) & (side_of[:, 0] != side_of[:, 1])


class Spans:
    """Spans of rounds, each under a key. With a `period`, they come again and again."""

    def __init__(self, rows: Array, period: int) -> None:
        self._period = period
        self._rows = rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        # Each row ends where the latest of its key so far does, so that a search needs only one.
        for same_key in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
            np.maximum.accumulate(same_key[:, 2], out=same_key[:, 2])

    def cover(self, keys: Array, rounds: Array | int) -> Array:
        rounds = np.full(len(keys), rounds) if isinstance(rounds, int) else rounds
        return _cover(self._rows, self._period, keys, rounds)


class Scene:
    def __init__(self, seed: int, servers: int, trace: Trace) -> None:
        self.seed, self.trace = seed, trace
        self.servers = np.arange(servers)

    def draws(self, stream: str, round: int, items: Array) -> Array:
        """Return a number in [0, 1) for each item. Streams of different names are independent."""
        return uniforms(step_key(self.seed, stream_named(stream), round), items)

    def chains(self, stream: str, items: Array, fail: float, repair: float) -> Chains:
        return Chains(self.seed, stream_named(stream), items, fail, repair)

    def spans(self, rows: Any, period: int = 0) -> Spans:
        """`rows` have a key, a start and an end."""
        return Spans(_table(rows, 3), period)

    def link_spans(self, rows: Array, period: int = 0) -> Spans:
        """`rows` have a source, a target, a start and an end."""
        return Spans(np.column_stack([_keys(rows), rows[:, 2:]]), period)


@kernel(WHOLE_TABLE, "i8", INTEGERS, INTEGERS)
def _cover(spans: Array, period: int, keys: Array, rounds: Array) -> Array:
    covered = np.empty(len(keys), np.bool_)
    for at, key in enumerate(keys):
        round = (rounds[at] - 1) % period + 1 if period else rounds[at]
        low, high = 0, len(spans)
        while low < high:
            middle = (low + high) // 2
            if (spans[middle, 0], spans[middle, 1]) <= (key, round):
                low = middle + 1
            else:
                high = middle
        covered[at] = low > 0 and spans[low - 1, 0] == key and round < spans[low - 1, 2]
    return covered
