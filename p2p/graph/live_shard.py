"""A shard that follows the changes of its links, the slots that neighbours announce, and who is gone.

A slot is never taken back, and a new one follows the others of its neighbour. So the two ends of a link agree on
every slot that both know of, and nothing that they have told each other is lost. When a link of a mirror changes, the
mirror is retired: its flow becomes 0, and its targets get slots of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array, after_growth, offsets_of, places_after_growth, runs_of
from p2p.graph.changes import last_of_each_link, link_keys
from p2p.graph.shard import Boundary, Links, Shard, inverse_out_weight
from p2p.jit import FLOATS, INTEGERS, LINKS, kernel

_NO_PAGES = np.empty(0, np.int64)


class OwnChanges(NamedTuple):
    """The rows of `Changes` whose source a server hosts. It is told of each in its round."""

    rounds: Array
    sources: Array
    targets: Array
    weights: Array
    target_servers: Array
    # Pages from this number on are absent until their first link.
    first_added: int


class LiveShard:
    """Links are numbered by their place among `neighbours`, which start with those of the base shard."""

    def __init__(self, base: Shard, changes: OwnChanges, neighbours: list[int]) -> None:
        self._base, self._changes, self._neighbours = base, changes, tuple(neighbours)
        self._link_of = {neighbour: link for link, neighbour in enumerate(neighbours)}
        self._inner = base.inner
        # Its targets are pages of the whole graph here, and slots in a `Shard`.
        targets = base.boundary.out_pages[base.outer.targets] if base.outer_pages is None else base.outer_pages
        self._outer = base.outer._replace(targets=targets.astype(np.uint32))
        # The links that mirrors carry, in order, and the slot of each in the base shard.
        is_mirrored = base.boundary.out_pages[base.outer.targets] < 0
        self._mirrored = link_keys(runs_of(base.outer.offsets), targets)[is_mirrored]
        self._mirrors = base.outer.targets[is_mirrored].astype(np.int64)
        self._applied = 0
        self.present = base.pages < changes.first_added
        self.gone = np.zeros(len(neighbours), bool)
        # By link, the pages of the slots that were added. They are numbers in the whole graph.
        self.added_out: dict[int, Array] = {}
        self.added_in: dict[int, Array] = {}

    @property
    def next_round(self) -> int:
        """The round of the next change."""
        return int(self._changes.rounds[self._applied]) if self._applied < len(self._changes.rounds) else NEVER

    def apply(self, round: int) -> dict[int, int]:
        """Take the changes up to `round`. For each link that gains out-slots, return how many it had gained so far."""
        changes, pages = self._changes, self._base.pages
        rows = slice(self._applied, int(changes.rounds.searchsorted(round, "right")))
        self._applied = rows.stop
        sources, targets, weights = (
            pages.searchsorted(changes.sources[rows]),
            changes.targets[rows],
            changes.weights[rows],
        )
        servers = changes.target_servers[rows]
        is_own = servers == self._base.server
        own_targets = pages.searchsorted(targets[is_own])
        self.present[sources] = self.present[own_targets] = True
        self._inner = _with_changes(self._inner, sources[is_own], own_targets, weights[is_own])
        self._outer = _with_changes(self._outer, sources[~is_own], targets[~is_own], weights[~is_own])
        targets, rows_that_ask = self._retire_mirrors(sources[~is_own], targets[~is_own])
        return self._add_out_slots(targets, servers[~is_own][rows_that_ask])

    def _mirror_of(self, keys: Array) -> Array:
        """Return the base slot of the mirror that carries each link, or -1."""
        at = self._mirrored.searchsorted(keys)
        return np.where(np.append(self._mirrored, -1)[at] == keys, np.append(self._mirrors, -1)[at], -1)

    def _retire_mirrors(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the pages that these changes need slots for, in order, and the change that needs each."""
        mirrors = self._mirror_of(link_keys(sources, targets))
        retired, first_rows = np.unique(mirrors, return_index=True)
        is_freed = np.isin(self._mirrors, retired)
        rows = np.append(np.flatnonzero(mirrors < 0), first_rows[retired.searchsorted(self._mirrors[is_freed])])
        pages = np.append(targets[mirrors < 0], self._mirrored[is_freed] & 0xFFFFFFFF)
        self._mirrored, self._mirrors = self._mirrored[~is_freed], self._mirrors[~is_freed]
        order = np.argsort(rows, kind="stable")
        return pages[order], rows[order]

    def _add_out_slots(self, targets: Array, servers: Array) -> dict[int, int]:
        first_rows = np.sort(np.unique(targets, return_index=True)[1])
        slotted = np.concatenate([self._base.boundary.out_pages, *self.added_out.values()])
        fresh = first_rows[~np.isin(targets[first_rows], slotted)]
        grown = {}
        for server in np.unique(servers[fresh]).tolist():
            link = self._link_of[server]
            before = self.added_out.get(link, _NO_PAGES)
            self.added_out[link] = np.append(before, targets[fresh[servers[fresh] == server]])
            grown[link] = len(before)
        return grown

    def add_in_slots(self, link: int, first: int, pages: Array) -> bool:
        """Take a neighbour's added slots, from the `first` on. Return whether any is news."""
        known = self.added_in.get(link, _NO_PAGES)
        self.added_in[link] = np.append(known, pages[len(known) - first :])
        return len(self.added_in[link]) > len(known)

    def shard(self) -> Shard:
        """Return the shard as it stands. It has no links to neighbours that are gone, but still their slots."""
        base, boundary = self._base, self._boundary()
        for link, pages in self.added_in.items():
            self.present[base.pages.searchsorted(pages)] |= not self.gone[link]
        present, gone = self.present.copy(), self.gone[: len(boundary.neighbours)].copy()
        order = np.argsort(boundary.out_pages)
        slots = order[boundary.out_pages[order].searchsorted(self._outer.targets).clip(max=len(order) - 1)]
        mirrors = self._mirror_of(link_keys(runs_of(self._outer.offsets), self._outer.targets))
        slots[mirrors >= 0] = places_after_growth(base.boundary.out_offsets, boundary.out_offsets)[
            mirrors[mirrors >= 0]
        ]
        kept = ~gone[runs_of(boundary.out_offsets)][slots]
        weights = self._outer.weights
        outer = Links(
            offsets_of(kept)[self._outer.offsets],
            slots[kept].astype(np.uint32),
            weights[kept] if len(weights) else weights,
        )
        # An absent agent keeps its row of values, and an absent page has no rank.
        initial = base.initial * present if base.initial is not None and base.initial.ndim == 1 else base.initial
        return replace(
            base,
            inner=self._inner,
            outer=outer,
            outer_pages=None,
            boundary=boundary,
            scale=inverse_out_weight(self._inner, outer),
            teleport=base.teleport * present,
            initial=initial,
            honest=present if base.honest is None else base.honest & present,
            present=present,
            gone=gone,
        )

    def _boundary(self) -> Boundary:
        base = self._base.boundary
        width = max([len(base.neighbours) - 1, *self.added_out, *self.added_in]) + 1
        added_in = {link: self._base.pages.searchsorted(pages) for link, pages in self.added_in.items()}
        out_slots = _with_added(base.out_offsets, base.out_pages, self.added_out, width)
        in_slots = _with_added(base.in_offsets, base.in_pages, added_in, width)
        return Boundary(self._neighbours[:width], *out_slots, *in_slots, _dealing_after_growth(base, *in_slots))


def _dealing_after_growth(base: Boundary, in_offsets: Array, in_pages: Array) -> Links | None:
    if base.dealing is None:
        return None
    counts = after_growth(np.diff(base.dealing.offsets), base.in_offsets, in_offsets)
    is_old, counts = np.repeat(counts > 0, counts.clip(1)), counts.clip(1)
    targets, shares = np.repeat(in_pages, counts).astype(np.uint32), np.ones(len(is_old))
    targets[is_old], shares[is_old] = base.dealing.targets, base.dealing.weights
    return Links(offsets_of(counts), targets, shares)


def among_those_present(shard: Shard) -> Shard:
    """Return a live shard without the slots of neighbours that are gone, so that a check waits for none of them."""
    if shard.gone is None or not shard.gone.any():
        return shard
    boundary = shard.boundary
    kept_out, kept_in = (~shard.gone[runs_of(offsets)] for offsets in (boundary.out_offsets, boundary.in_offsets))
    slots = offsets_of(kept_out)
    in_offsets = offsets_of(kept_in)[boundary.in_offsets]
    return replace(
        shard,
        outer=shard.outer._replace(targets=slots[shard.outer.targets].astype(np.uint32)),
        boundary=Boundary(
            boundary.neighbours,
            slots[boundary.out_offsets],
            boundary.out_pages[kept_out],
            in_offsets,
            boundary.in_pages[kept_in],
            boundary.dealing and boundary.dealing.of_sources(kept_in),
        ),
    )


def _with_added(offsets: Array, pages: Array, added: dict[int, Array], width: int) -> tuple[Array, Array]:
    counts = np.zeros(width, np.int64)
    counts[: len(offsets) - 1] = np.diff(offsets)
    for link, more in added.items():
        counts[link] += len(more)
    grown_offsets = offsets_of(counts)
    grown = after_growth(pages.astype(np.int64), offsets, grown_offsets)
    for link, more in added.items():
        grown[grown_offsets[link + 1] - len(more) : grown_offsets[link + 1]] = more
    return grown_offsets, grown


def _with_changes(links: Links, sources: Array, targets: Array, weights: Array) -> Links:
    """The result is the same however the changes are split into batches, so a resumed run can take them as one."""
    if not len(sources):
        return links
    is_weighted = len(links.weights) > 0 or bool(((weights != 0) & (weights != 1)).any())
    last = last_of_each_link(sources, targets)
    offsets, merged_targets, merged_weights = _merge(*links, sources[last], targets[last], weights[last], is_weighted)
    return Links(offsets, merged_targets, merged_weights)


@kernel(LINKS, INTEGERS, INTEGERS, FLOATS, "b1")
def _merge(
    offsets: Array, targets: Array, weights: Array, sources: Array, new_targets: Array, new_weights: Array,
    is_weighted: bool,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Both the links and the changes are sorted by source, and then by target. A change replaces every copy."""
    room = len(targets) + len(sources)
    out_offsets, out_targets = np.zeros_like(offsets), np.empty(room, np.uint32)
    out_weights = np.empty(room if is_weighted else 0)
    count = change = 0
    for page in range(len(offsets) - 1):
        link, end = offsets[page], offsets[page + 1]
        while link < end or (change < len(sources) and sources[change] == page):
            if (
                change < len(sources)
                and sources[change] == page
                and (link == end or new_targets[change] <= targets[link])
            ):
                target, weight = new_targets[change], new_weights[change]
                change += 1
                while link < end and targets[link] == target:
                    link += 1
            else:
                target, weight = np.int64(targets[link]), weights[link] if len(weights) else 1.0
                link += 1
            if weight:
                out_targets[count] = target
                if is_weighted:
                    out_weights[count] = weight
                count += 1
        out_offsets[page + 1] = count
    return out_offsets, out_targets[:count], out_weights[:count]
