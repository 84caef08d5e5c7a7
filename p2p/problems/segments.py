"""Sums and maxima by server, over the joined rows of all servers of a process."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.jit import INTEGERS, TABLE, kernel


class Hosted(NamedTuple):
    """What a trajectory sample needs to know of a process's servers. Server k has rows `offsets[k]:offsets[k + 1]`."""

    offsets: Array
    total_pages: int
    initial: Array | None
    reference: Array | None
    honest: Array | None

    def only_honest(self, values: Array) -> tuple["Hosted", Array]:
        if self.honest is None or self.initial is None:
            return self, values
        offsets = offsets_of(self.honest)[self.offsets]
        return self._replace(offsets=offsets, initial=self.initial[self.honest], honest=None), values[self.honest]

    def sums(self, values: Array) -> Array:
        """A sample that takes no vector has no `values`, and gives zeros."""
        if len(values) < self.offsets[-1]:
            return np.zeros((len(self.offsets) - 1, 1))
        return _sums(_as_table(values), self.offsets)

    def maxima(self, values: Array) -> Array:
        """A server with no pages gives minus infinity, and a NaN gives infinity."""
        return _maxima(_as_table(values), self.offsets)


def _as_table(values: Array) -> Array:
    return np.ascontiguousarray(values[:, None] if values.ndim == 1 else values, np.float64)


@kernel(TABLE, INTEGERS)
def _sums(values: Array, offsets: Array) -> Array:
    sums = np.zeros((len(offsets) - 1, values.shape[1]))
    for server in range(len(sums)):
        for column in range(values.shape[1]):
            # Short runs first, so that millions of terms lose no digits.
            for start in range(offsets[server], offsets[server + 1], 1024):
                sums[server, column] += values[start : min(start + 1024, offsets[server + 1]), column].sum()
    return sums


@kernel(TABLE, INTEGERS)
def _maxima(values: Array, offsets: Array) -> Array:
    maxima = np.full((len(offsets) - 1, values.shape[1]), -np.inf)
    for server in range(len(maxima)):
        for row in range(offsets[server], offsets[server + 1]):
            for column in range(values.shape[1]):
                value = values[row, column]
                maxima[server, column] = max(maxima[server, column], value) if value == value else np.inf
    return maxima
