"""Reliable communication outside the rounds, written as generators.

A dialogue yields a request and is resumed with the answer. Every server must make the same
kinds of request in the same order. The engine carries them, and counts them.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from p2p.arrays import Array
from p2p.graph.shard import Boundary

Answer = TypeVar("Answer")


@dataclass
class Swap:
    """Send a row for each out-slot; the answer has a row for each in-slot. Integers, up to 2^60, travel packed."""

    boundary: Boundary
    values: Array
    stage: str | None = None  # for the ledger, in place of that of the whole dialogue


@dataclass
class Gather:
    """Give a few numbers; the answer has a row of them for each server."""

    row: Sequence[float] | Array


Dialogue = Generator[Swap | Gather, Any, Answer]


def at_once(answer: Answer) -> Dialogue[Answer]:
    """The dialogue that needs no communication."""
    yield from ()
    return answer
