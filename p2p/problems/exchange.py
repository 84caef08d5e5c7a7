"""Steps that all servers take together, such as a check, written as generators.

An exchange yields a request and is resumed with the answer. Every server must make the same
kinds of request in the same order. The engine carries them, and counts them.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from p2p.arrays import Array
from p2p.graph.shard import Boundary

Answer = TypeVar("Answer")
Numbers = Sequence[float] | Array


@dataclass
class Swap:
    """Send a row for each out-slot; the answer has a row for each in-slot. Integers, up to 2^60, travel packed."""

    boundary: Boundary
    values: Array
    stage: str = ""  # names the bytes, where the observer carries them


class Tally(NamedTuple):
    """A few numbers from each server. The answer is a tally too: their sums and maxima over all servers."""

    sums: Numbers = ()
    maxima: Numbers = ()


@dataclass
class Gather:
    """Give a few numbers; the answer has a row of them for each server. Only for `setup`, while loading."""

    row: Numbers


Exchange = Generator[Swap | Tally | Gather, Any, Answer]


def at_once(answer: Answer) -> Exchange[Answer]:
    """The exchange that needs no communication."""
    yield from ()
    return answer


def exact_sum(terms: Sequence[float]) -> float:
    """Return the sum, rounded once. Terms that overflow give what plain addition would."""
    try:
        return math.fsum(terms)
    except (OverflowError, ValueError):
        return sum(terms)
