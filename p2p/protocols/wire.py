"""What a protocol tells the network about its messages, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.graph.shard import Boundary
from p2p.protocols.quantities import Layout, Quantity

Kind = Literal["mass", "values", "changes"]


@dataclass(eq=False)
class Wire:
    """What a protocol's messages mean, so that the network can pack them and mend their loss.

    mass:    amounts that must arrive exactly once. The inbox has the sum of those that did.
    values:  the newest wins. The inbox has the last that was heard.
    changes: as `values`, but only changes above `threshold` travel, in a few bits each.
    """

    kind: Kind
    boundary: Boundary
    shape: tuple[int, ...] = ()  # of one slot's row
    precise: bool = False  # every digit of each message matters; running sums then take twice the bytes
    # It has something for each link with slots, in every round. Its messages can then pace the rounds.
    steady: bool = False
    # Values only. A row of zeros is no value, so a link with no other is silent.
    sparse: bool = False
    # Values only. Where messages can be lost, the last ones go again until they are acknowledged.
    reliable: bool = False
    # Its protocol is right even if servers take different numbers of steps, so asynchronous ones need not keep level.
    any_pace: bool = False
    # `receive` may be called between steps, to take in what has come while the server was busy.
    listens: bool = False
    # Values only. The named parts of a row, in place of `shape`. The protocol then sends a dict of them.
    quantities: dict[str, Quantity] | None = None
    # With `OwnValues`: `say` gives a row for each link, and not for each page.
    by_link: bool = False
    threshold: float = 0.0
    # Changes only. A link stays silent until it has about this many thresholds to tell.
    worth: float = 0.0
    # Changes only. For the first few neighbours, how many times that each must have.
    reluctance: Array = field(default_factory=lambda: np.empty(0))
    # Changes only. While all that is untold adds up to no more than this, every link is silent.
    negligible: float = 0.0
    # Changes only. Positive numbers that go with every message, in a byte each, to within a fifth.
    note: Array = field(default_factory=lambda: np.empty(0))
    # Set by the network: the L1 size of the changes that are not sent yet, and of those that may have been lost.
    backlog: float = 0.0
    unconfirmed: float = 0.0
    # Set by the network: the error of an amount of mass that arrives, as a share of all sent on its link.
    resolution: float = 0.0
    # Set by the network: the server's time in rounds of lockstep, and how much of it has passed since the last step.
    clock: float = 0.0
    elapsed: float = 1.0
    # Set by the network: what `reaches` and `hears` read.
    known_up: tuple[Array, Array] = (np.empty(0), np.empty(0))

    @cached_property
    def layout(self) -> Layout | None:
        return Layout(self.quantities) if self.quantities else None

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.layout.width,) if self.layout else self.shape

    @property
    def reaches(self) -> Array:
        """For each neighbour, whether the link to it is up in this round. Without `faults.known`, all seem to be."""
        return self.known_up[0] > 0

    @property
    def hears(self) -> Array:
        """The same for the link from it."""
        return self.known_up[1] > 0

    @property
    def slots_up(self) -> Array:
        """`reaches`, for each out-slot."""
        return np.repeat(self.reaches, np.diff(self.boundary.out_offsets))


class Inbox(NamedTuple):
    """What a server has heard from its neighbours."""

    values: Array  # a row for each in-slot; valid until the next round
    heard_from: Array  # for each neighbour: whether something new came in this round
    boundary: Boundary
    notes: Array  # each neighbour's newest `Wire.note`
    named: dict[str, Array] | None = None  # `values`, by the names of `Wire.quantities`

    @property
    def arrived(self) -> Array:
        """For each in-slot, whether its message came in this round."""
        return np.repeat(self.heard_from, np.diff(self.boundary.in_offsets))


def rows_of(said: Any, wire: Wire, count: int, hook: str, each: str) -> Array:
    """Check what a protocol's `hook` returned, which has a row for `each` of `count`, and return it as one array."""
    if wire.layout:
        return wire.layout.joined(said, count, hook)
    if isinstance(said, Mapping):
        raise InputError(f"protocol: {hook}() returned a dict; declare its parts in self.wire.quantities")
    rows, expected = np.asarray(said), (count, *wire.shape)
    if rows.shape != expected:
        raise InputError(f"protocol: {hook}() returned shape {rows.shape}; a row {each} makes {expected}")
    return rows
