"""Push's local solve where no flow can come back to a server: all digits at once, in place of a few each round."""

import numpy as np

from p2p.arrays import Array
from p2p.graph.shard import Links
from p2p.protocols.components.solver import ComponentSolver


class WholeBlock:
    """It stands in for a `Relaxation` in which every page pushes, in its own place, with a gain of 1."""

    def __init__(self, links: Links, shares: Array) -> None:
        self._solver, self._shares = ComponentSolver(links, shares), shares
        self.size, self.cost, self.links_worked = len(shares), len(links.targets) + len(shares), 0.0
        self.pages = slice(None)

    def places_of(self, pages: Array) -> Array:
        return pages.astype(np.int32)

    def gain_at(self, places: Array | slice) -> float:
        return 1.0

    def packed(self, values: Array) -> Array:
        return values.copy()

    def solution(self, pushed: Array) -> Array:
        return pushed

    def total(self, pushed: Array) -> float:
        """Return the sum of the solution, over the pages that have links."""
        return float((pushed * (self._shares > 0)).sum())

    def settle(self, pushed: Array, r: Array, share_of_x: float) -> None:
        """Leave a residual of about that share of the solution."""
        self._solver.reduce(pushed, r, 0.0, share_of_x)
        self.links_worked, self._solver.links_worked = self.links_worked + self._solver.links_worked, 0.0
