"""Residual pushes for x = d A x + b on one server's pages, working only where there is residual."""

import numpy as np

from p2p.arrays import Array
from p2p.graph.shard import Links
from p2p.jit import FLOATS, LINKS, kernel

# A push costs about as much as this many links, besides its own.
PAGE_COST = 4
# Pages that are swept again while they are still in the cache.
_BLOCK = 1024


class Relaxation:
    """Keeps r = b + d A x - x while it moves r into x. Every push lowers |r| by a share of 1-d."""

    def __init__(self, links: Links, shares: Array, diagonal: Array | None = None) -> None:
        """`shares` is d over each page's outgoing weight. `diagonal` adds to that of d A."""
        self.links = links
        self.cost = len(links.targets) + PAGE_COST * len(shares)
        self.shares = shares
        kept = shares * _loop_weights(*links) + (0 if diagonal is None else diagonal)
        self.gain = 1 / (1 - kept)

    def relax(self, x: Array, r: Array, threshold: float) -> None:
        """Push until no page has more residual than `threshold` for each unit of its cost."""
        _relax(*self.links, self.shares, self.gain, x, r, max(threshold, 1e-300))

    def solve(self, b: Array, precision: float) -> Array:
        """Return x with a residual of at most `precision` times |b|."""
        x, r = np.zeros(len(b)), b.copy()
        size = np.abs(r).sum()
        goal = precision * size
        while size > goal:
            self.relax(x, r, max(size / 10, goal / 2) / self.cost)
            size, before = np.abs(r).sum(), size
            if size == before:
                break
        return x


@kernel(LINKS)
def _loop_weights(offsets: Array, targets: Array, weights: Array) -> Array:
    loops = np.zeros(len(offsets) - 1)
    for page in range(len(loops)):
        start, end = np.uint64(offsets[page]), np.uint64(offsets[page + 1])
        if len(weights):
            for link in range(start, end):
                loops[page] += weights[link] * (targets[link] == page)
        else:
            count = 0
            for link in range(start, end):
                count += targets[link] == page
            loops[page] = count
    return loops


@kernel(LINKS, FLOATS, FLOATS, FLOATS, FLOATS, "f8")
def _relax(
    offsets: Array, targets: Array, weights: Array,
    shares: Array, gain: Array, x: Array, r: Array, threshold: float,
) -> None:  # fmt: skip
    busy = True
    while busy:
        busy = False
        for first in range(0, len(x), _BLOCK):
            pushed = True
            while pushed:
                pushed = False
                for page in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(x)))):
                    start, end = offsets[page], offsets[page + np.uint64(1)]
                    if abs(r[page]) > threshold * (end - start + PAGE_COST):
                        amount = r[page] * gain[page]
                        x[page] += amount
                        amount *= shares[page]
                        if len(weights):
                            for link in range(np.uint64(start), np.uint64(end)):
                                r[targets[link]] += amount * weights[link]
                        else:
                            for link in range(np.uint64(start), np.uint64(end)):
                                r[targets[link]] += amount
                        # The gain has already taken in all that the page sends itself.
                        r[page] = 0.0
                        pushed = busy = True
