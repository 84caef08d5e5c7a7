"""One level of the sparse form: the group-level problem S A P, and the local step back from it."""

import numpy as np
from scipy.sparse import csr_array

from p2p.arrays import Array, runs_of
from p2p.graph.shard import Links, Shard
from p2p.protocols.aggregate.grouping import Grouping, external_shares, links_within
from p2p.protocols.blocks import block_solver


class Level:
    """For the problem x = d A x + m v of a shard, whose v may be a residual of either sign."""

    def __init__(self, shard: Shard, grouping: Grouping, guide: Array, damping: float, as_paper: bool) -> None:
        """P shares a group's value out as `guide` does. The paper's A_int keeps external weight at home."""
        self.shard, self.grouping, self.damping, self.as_paper = shard, grouping, damping, as_paper
        labels = grouping.labels
        guide = np.where(grouping.sum(guide)[labels] > 0, guide, 1.0)
        self.portions = guide / grouping.sum(guide)[labels]
        within = links_within(shard, labels)
        self.links_within = within.nnz
        diagonal = damping * external_shares(within) if as_paper else None
        self.blocks = block_solver(Links.of_matrix(within), np.full(shard.size, damping), diagonal)
        self.coarse = Shard(
            server=shard.server,
            servers=shard.servers,
            total_pages=grouping.total,
            pages=grouping.numbers,
            inner=self._merged(shard.inner, labels, grouping.count),
            outer=self._merged(shard.outer, grouping.slots, len(grouping.boundary.out_pages)),
            boundary=grouping.boundary,
            scale=np.ones(grouping.count),
            teleport=grouping.sum(shard.teleport),
            partial_leak=grouping.sum(self.portions * shard.leak),
        )

    def _merged(self, links: Links, columns: Array, width: int) -> Links:
        sources = runs_of(links.offsets)
        shares = (self.portions * self.shard.scale)[sources]
        if len(links.weights):
            shares *= links.weights
        ends = (self.grouping.labels[sources], columns[links.targets])
        return Links.of_matrix(csr_array((shares, ends), (self.grouping.count, width)))

    def expand(self, group_values: Array) -> Array:
        """Return z = P x1."""
        return self.portions * group_values[self.grouping.labels]

    def local_step(self, z: Array, inflow: Array, precision: float) -> Array:
        """Solve inside each group. Solving for the difference from z needs only z's residual."""
        residual = residual_of(self.shard, z, inflow, self.damping)
        if self.as_paper:
            # I - P S keeps each group's total at x1. Without it, an error in x1 grows by up to 1/m.
            residual -= self.expand(self.grouping.sum(residual))
        return z + self.blocks.solve(residual, precision)


def outflow_of(shard: Shard, x: Array) -> Array:
    return shard.to_other_servers(x * shard.scale)


def residual_of(shard: Shard, x: Array, inflow: Array, damping: float) -> Array:
    arriving = shard.to_own_pages(x * shard.scale) + shard.from_other_servers(inflow)
    return damping * arriving + (1 - damping) * shard.teleport - x
