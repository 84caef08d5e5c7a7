"""How far the agents are from `--target`."""

from collections import Counter

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.loading.shards import Loaded
from p2p.problems.segments import Hosted
from p2p.transport.world import World


class Target:
    """Call it on every process. Arrays by agent are those of the hosted servers, joined."""

    def __init__(self, world: World, loaded: Loaded, measured: Counter[str]) -> None:
        self._world, self._measured, shards, rows = world, measured, loaded.shards, loaded.target
        # Agents that each have a target of their own are not meant to agree.
        self.is_common = rows is None or len(rows) == 1
        self._rows = rows if rows is None or self.is_common else np.concatenate([rows[each.pages] for each in shards])
        offsets = offsets_of(np.array([shard.size for shard in shards]))
        self._hosted = Hosted(offsets, shards[0].total_pages, None, None, None)
        self._initial = np.concatenate([shard.initial for shard in shards])
        self._honest = np.concatenate(
            [np.ones(shard.size, bool) if shard.honest is None else shard.honest for shard in shards]
        )

    def measures(self, values: Array, present: Array | None) -> dict[str, float]:
        """Return the largest distance in any column, and the mean squared distance, of the agents that count."""
        counts = (self._honest if present is None else self._honest & present)[:, None]
        sums = self._hosted.sums
        if (rows := self._rows) is None:
            totals = self._gather(sums(np.hstack([counts, counts * self._initial]))).sum(axis=0)
            rows = totals[1:] / max(totals[0], 1)
        distances = np.abs(np.where(counts, values - rows, 0))
        squares = np.square(distances).sum(axis=1, keepdims=True)
        largest = self._hosted.maxima(distances.max(axis=1, initial=0))
        table = self._gather(np.hstack([sums(np.hstack([counts, squares])), largest]))
        mean_square = table[:, 1].sum() / max(table[:, 0].sum(), 1)
        return {"target_error": max(float(table[:, 2].max()), 0.0), "mean_squared_error": float(mean_square)}

    def _gather(self, rows: Array) -> Array:
        self._measured[""] += rows.nbytes
        return self._world.gather(rows)
