"""The shards of several servers, laid end to end. No link joins two of them, so what is done to all is done to each."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of, padded
from p2p.graph.shard import Boundary, Links, Shard


class Union(NamedTuple):
    """One shard for all, and where each server's pages, neighbours and slots start in it."""

    shard: Shard
    pages: Array
    neighbours: Array
    out_slots: Array
    in_slots: Array


def union_of(shards: list[Shard], first_neighbours: Array) -> Union:
    """A server may have more neighbours than its boundary has. They come last, and have no slots."""
    boundaries, counts = [shard.boundary for shard in shards], np.diff(first_neighbours).tolist()
    pages = offsets_of(np.array([shard.size for shard in shards]))
    out_offsets, in_offsets = (
        offsets_of(
            np.concatenate([padded(np.diff(getattr(each, name)), count) for each, count in zip(boundaries, counts)])
        )
        for name in ("out_offsets", "in_offsets")
    )
    out_slots, in_slots = out_offsets[first_neighbours], in_offsets[first_neighbours]
    has_mirrors = any(each.dealing is not None for each in boundaries)
    boundary = Boundary(
        tuple(range(first_neighbours[-1])),
        out_offsets,
        np.concatenate([each.out_pages for each in boundaries]),
        in_offsets,
        np.concatenate([each.in_pages + first for each, first in zip(boundaries, pages)]),
        _joined([each.in_links for each in boundaries], pages) if has_mirrors else None,
    )
    by_page = {
        name: np.concatenate([getattr(shard, name) for shard in shards])
        for name in ("pages", "scale", "teleport", "initial")
        if getattr(shards[0], name) is not None
    }
    inner, outer = (
        _joined([shard.inner for shard in shards], pages),
        _joined([shard.outer for shard in shards], out_slots),
    )
    whole = Shard(-1, shards[0].servers, shards[0].total_pages, inner=inner, outer=outer, boundary=boundary, **by_page)
    return Union(whole, pages, first_neighbours, out_slots, in_slots)


def _joined(parts: list[Links], first_targets: Array) -> Links:
    offsets = offsets_of(np.concatenate([part.offsets[1:] - part.offsets[:-1] for part in parts]))
    targets = np.concatenate([part.targets for part in parts])
    targets += np.repeat(first_targets[:-1], [len(part.targets) for part in parts]).astype(np.uint32)
    if not any(len(part.weights) for part in parts):
        return Links(offsets, targets, np.empty(0))
    weights = [part.weights if len(part.weights) else np.ones(len(part.targets)) for part in parts]
    return Links(offsets, targets, np.concatenate(weights))


def share(whole: object, parts: list, name: str, starts: Array) -> None:
    """Give `whole` the parts' arrays of that name, joined, and leave each part a view of its own rows."""
    joined = np.concatenate([getattr(part, name) for part in parts])
    setattr(whole, name, joined)
    bounds = starts.tolist()
    for part, start, end in zip(parts, bounds, bounds[1:]):
        setattr(part, name, joined[start:end])
