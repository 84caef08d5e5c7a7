"""Steps that all servers take together, such as a check, written as generators.

An exchange yields a request and is resumed with the answer. Every server must make the same
kinds of request in the same order. The engine carries them, and counts them.
"""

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
    stage: str | None = None  # for the ledger, in place of that of the whole exchange


class Tally(NamedTuple):
    """A few numbers from each server. The answer is a tally too: their sums and maxima over all servers."""

    sums: Numbers = ()
    maxima: Numbers = ()


@dataclass
class Gather:
    """Give a few numbers; the answer has a row of them for each server."""

    row: Numbers


Exchange = Generator[Swap | Tally | Gather, Any, Answer]


def at_once(answer: Answer) -> Exchange[Answer]:
    """The exchange that needs no communication."""
    yield from ()
    return answer
