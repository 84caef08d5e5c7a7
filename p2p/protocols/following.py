"""Protocols that go on when their shard changes: its links, its slots, its pages, or the neighbours that are there."""

from abc import abstractmethod
from copy import copy, deepcopy
from dataclasses import replace
from typing import ClassVar

from p2p.arrays import Array, State, after_growth, padded
from p2p.graph.shard import Shard
from p2p.protocols.base import Protocol


class Following(Protocol):
    """A live shard has all pages from the start. One that is absent has no links, and no teleport weight."""

    # Those of `saved` that have a row for each page.
    saved_by_page: ClassVar[tuple[str, ...]] = ()
    # What a checkpoint holds too, on a live shard.
    saved_when_live: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def follow(self, shard: Shard) -> None:
        """Go on with `shard`, between any two calls. It may change its `saved` attributes in place, but no others."""

    def web_has_settled(self) -> None:
        """Called once the last change is in."""

    def move_to(self, shard: Shard) -> None:
        """Take the shard, and a wire like the old one for its slots."""
        assert self.wire is not None
        self.shard, self.wire = shard, replace(self.wire, boundary=shard.boundary)

    def out_rows_for(self, shard: Shard, rows: Array) -> Array:
        """Return rows that go by the out-slots of the shard so far, for those of `shard`."""
        return after_growth(rows, self.shard.boundary.out_offsets, shard.boundary.out_offsets)

    def in_rows_for(self, shard: Shard, rows: Array) -> Array:
        return after_growth(rows, self.shard.boundary.in_offsets, shard.boundary.in_offsets)

    def newly_gone(self, shard: Shard) -> Array:
        """Return for each neighbour of `shard` 1 if it has just been given up, -1 if it is back, and else 0."""
        assert shard.gone is not None
        before = shard.gone[:0] if self.shard.gone is None else self.shard.gone
        return shard.gone.astype(int) - padded(before, len(shard.gone))

    def followed(self, state: State, shard: Shard) -> State:
        """Return what `follow` makes of another state of this protocol, such as one that a crash would put back."""
        twin = copy(self)
        twin.restore(deepcopy(state))
        twin.follow(shard)
        return twin.state()

    def for_all_pages(self, state: State) -> State:
        """Return a state of the shard's first pages, for all of them."""
        return state | {name: padded(state[name], self.shard.size) for name in self.saved_by_page}

    def state(self) -> State:
        names = () if self.shard.present is None else self.saved_when_live
        return super().state() | {name: getattr(self, name) for name in names}
