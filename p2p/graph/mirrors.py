"""Mirrors: one slot for all links from one page to some pages of a neighbour, which deals the flow out to them.

Every cut link needs its source or its target to have a slot. The fewest slots are a minimum vertex cover, which
Konig's theorem gives from a maximum matching. Of all such covers, this one has the fewest mirrors.
"""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, Runs, offsets_of, runs_of
from p2p.graph.shard import Links, row_sums
from p2p.jit import kernel

# Finding the cover takes about 60 bytes for each cut link, so a server with more of them keeps its slots.
_MOST_CUT_LINKS = 2_000_000


class Cover(NamedTuple):
    """A server's cut links, in slots of both kinds. Each neighbour's mirrors follow its other slots."""

    slots: Array  # of each link
    out_pages: Array  # of each slot: its target or, for a mirror, -1 less its source
    out_owners: Array
    # By slot: the targets of a mirror, and the share of each. Other slots have none.
    dealing: Links


def cover_of(outer: Links, pages: Array, out_pages: Array, out_owners: Array) -> Cover | None:
    """Return None where mirrors would save no slot."""
    if len(out_pages) < 2 or len(outer.targets) > _MOST_CUT_LINKS:
        return None
    sources, slots = runs_of(outer.offsets), outer.targets.astype(np.int32)
    # A page is a source apart for each neighbour.
    order = np.argsort(out_owners[slots], kind="stable")
    sources, slots = sources[order], slots[order]
    givers = Runs.of(out_owners[slots].astype(np.int64) << 32 | sources)
    is_marked = _targets_to_mirror(givers.bounds, slots, len(out_pages))
    if not is_marked.any():
        return None
    moved = np.flatnonzero(is_marked[slots])
    mirrors = Runs.of(runs_of(givers.bounds)[moved])
    firsts, kept = moved[mirrors.bounds[:-1]], np.flatnonzero(~is_marked)
    owners = np.append(out_owners[kept], out_owners[slots[firsts]])
    by_owner = np.argsort(owners, kind="stable")
    place = np.argsort(by_owner)
    new_slots = np.empty(len(order), np.uint32)
    new_slots[order] = place[offsets_of(~is_marked)[slots].clip(max=len(place) - 1)]
    new_slots[order[moved]] = np.repeat(place[len(kept) :], np.diff(mirrors.bounds))
    weights = outer.weights[order[moved]] if len(outer.weights) else np.ones(len(moved))
    targets = out_pages[slots[moved]].astype(np.uint32)
    shares = weights / np.repeat(row_sums(mirrors.bounds, targets, weights), np.diff(mirrors.bounds))
    counts = np.append(np.zeros(len(kept), np.int64), np.diff(mirrors.bounds))[by_owner]
    slot_pages = np.append(out_pages[kept], -1 - pages[sources[firsts]])[by_owner]
    return Cover(new_slots, slot_pages, owners[by_owner], Links(offsets_of(counts), targets, shares))


def _targets_to_mirror(offsets: Array, targets: Array, count: int) -> Array:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    links = csr_array((np.ones(len(targets), bool), targets, offsets.astype(np.int32)), (len(offsets) - 1, count))
    by_target = links.tocsc()
    matched = maximum_bipartite_matching(links, perm_type="column")
    return _reached(by_target.indptr.astype(np.int64), by_target.indices.astype(np.int64), matched.astype(np.int64))


@kernel()
def _reached(offsets: Array, sources: Array, matched: Array) -> Array:
    """Mark the unmatched targets, and then the match of every source that links to a marked one."""
    is_marked = np.ones(len(offsets) - 1, np.bool_)
    for target in matched:
        if target >= 0:
            is_marked[target] = False
    waiting, count = np.empty(len(is_marked), np.int64), 0
    for target in range(len(is_marked)):
        if is_marked[target]:
            waiting[count], count = target, count + 1
    while count:
        count -= 1
        target = waiting[count]
        for link in range(offsets[target], offsets[target + 1]):
            match = matched[sources[link]]
            if not is_marked[match]:
                is_marked[match], waiting[count], count = True, match, count + 1
    return is_marked


def set_up_bytes(dealing: Links) -> int:
    """Return what mirrors add to the slot lists: each link's target, and its share where a mirror's differ."""
    mirrors = runs_of(dealing.offsets)
    is_uneven = np.bincount(mirrors, dealing.weights != dealing.weights[dealing.offsets[mirrors]], len(dealing.offsets))
    return 4 * len(mirrors) + 8 * int(np.count_nonzero(is_uneven[mirrors]))
