"""Regrouping: a page that sends too much of its weight out of its group becomes a group of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from p2p.arrays import Array, offsets_of, runs_of, sum_by
from p2p.config import Config
from p2p.graph.shard import Boundary, Shard
from p2p.graph.urls import number_in_order
from p2p.jit import FLOATS, INTEGERS, kernel
from p2p.problems.exchange import Exchange, Gather, Swap

_SLACK = 1e-12


def delta_of(config: Config) -> float:
    """Return --delta, or the one with which the paper's bound is --epsilon."""
    if config.epsilon is None:
        return config.delta
    damping, epsilon = config.damping, config.epsilon
    return min(1.0, (1 - damping) * epsilon / (4 * damping * (1 + epsilon))) if damping else 1.0


@dataclass(frozen=True)
class Grouping:
    """How one level's nodes fall into groups. Groups are numbered server by server."""

    labels: Array  # each node's group, from 0 on this server
    numbers: Array  # each group's number among those of all servers
    total: int
    boundary: Boundary  # between groups
    slots: Array  # the group-level slot of each out-slot
    parameters_before: Array
    parameters: Array

    @property
    def count(self) -> int:
        return len(self.numbers)

    def sum(self, values: Array) -> Array:
        """Apply S."""
        return sum_by(self.labels, values, self.count)


def links_within(shard: Shard, labels: Array) -> Any:
    """Return the shares of A that stay inside a group, row = source."""
    shares = (diags_array(shard.scale) @ shard.inner.matrix(shard.size)).tocsr() if shard.size else csr_array((0, 0))
    shares.data[labels[runs_of(shares.indptr)] != labels[shares.indices]] = 0
    shares.eliminate_zeros()
    return shares


def external_shares(within: Any) -> Array:
    """Return the node parameters. A dangling page's jump is wholly external."""
    return (1 - within.sum(axis=1)).clip(0, 1)


def group(shard: Shard, given: Array, delta: float) -> Exchange[Grouping]:
    """Regroup this server's nodes, and learn the groups of the foreign nodes that they link to."""
    within = links_within(shard, given)
    before, into = external_shares(within), within.tocsc()
    single = _singles(into.indptr.astype(np.int64), into.indices.astype(np.int64), into.data, before.copy(), delta)
    labels = number_in_order(np.where(single, -1 - np.arange(shard.size), given))
    counts = (yield Gather([labels.max(initial=-1) + 1]))[:, 0].astype(np.int64)
    first = offsets_of(counts)

    fine = shard.boundary
    theirs = yield Swap(fine.reversed(), labels[fine.in_pages])
    out_offsets, out_groups, slots = _merge_slots(fine.out_offsets, theirs)
    in_offsets, in_groups, _ = _merge_slots(fine.in_offsets, labels[fine.in_pages])
    out_groups += np.repeat(first[list(fine.neighbours)], np.diff(out_offsets))
    return Grouping(
        labels,
        np.arange(first[shard.server], first[shard.server + 1]),
        int(first[-1]),
        Boundary(fine.neighbours, out_offsets, out_groups, in_offsets, in_groups),
        slots,
        before,
        external_shares(links_within(shard, labels)),
    )


def _merge_slots(offsets: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Keep a slot for each neighbour and group. Both ends of a link work out the same ones."""
    keys, merged = np.unique(runs_of(offsets).astype(np.int64) << 32 | groups, return_inverse=True)
    return np.searchsorted(keys >> 32, np.arange(len(offsets))), keys & 0xFFFFFFFF, merged


@kernel(INTEGERS, INTEGERS, FLOATS, FLOATS, "f8")
def _singles(offsets: Array, sources: Array, shares: Array, external: Array, delta: float) -> Array:
    """A page that leaves its group turns the links into it external, which can make others leave."""
    single = external > delta + _SLACK
    waiting = np.empty(len(external), np.int64)
    count = np.count_nonzero(single)
    waiting[:count] = np.flatnonzero(single)
    while count:
        count -= 1
        page = waiting[count]
        for link in range(offsets[page], offsets[page + 1]):
            source = sources[link]
            external[source] += shares[link]
            if not single[source] and external[source] > delta + _SLACK:
                single[source], waiting[count] = True, source
                count += 1
    return single
