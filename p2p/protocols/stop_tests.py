"""Stop tests: cheap guesses at the error, from the totals of the servers' reports."""

import math
from typing import ClassVar, NamedTuple

from p2p.arrays import Array
from p2p.config import Config
from p2p.jit import FLOATS, kernel
from p2p.problems.consensus import spread_of
from p2p.problems.exchange import Tally


class StopTest:
    """Says when a check is likely to pass. This one has no guess, so checks come at growing intervals."""

    guesses: ClassVar[bool] = False

    def __init__(self, config: Config) -> None:
        self.config = config

    def estimate(self, totals: Tally) -> float:
        return math.nan

    def first_steering(self) -> float | None:
        """Return a number for `Protocol.steer`, if the servers need one. They then report with no tolerance too."""
        return None

    def steering(self, totals: Tally, current: float, delay: int) -> float:
        """Return that number for use `delay` rounds after the reports."""
        return current


class OwnTest(StopTest):
    """Adds up the servers' `error_estimate`."""

    guesses = True

    def estimate(self, totals: Tally) -> float:
        return totals.sums[0]


class SpreadTest(StopTest):
    guesses = True

    def estimate(self, totals: Tally) -> float:
        spread = spread_of(totals.maxima)
        return spread if spread < math.inf else math.nan


class Residual(NamedTuple):
    """The report of a server that knows r = (1-m) A y + m v - y."""

    size: float  # |r|
    signed: float  # the sum of r
    mass: float  # the sum of y

    @classmethod
    def of(cls, residual: Array, estimate: Array) -> "Residual":
        return cls(*_residual_sums(residual, estimate))

    def bound(self, damping: float) -> float:
        """Normalising y turns its residual into (r - sum(r) v) / sum(y); bound the error from that."""
        return (self.size + abs(self.signed)) / (self.mass * (1 - damping)) if self.mass > 0 else math.inf


class ResidualTest(StopTest):
    guesses = True

    def estimate(self, totals: Tally) -> float:
        return Residual(*totals.sums[:3]).bound(self.config.damping)


@kernel(FLOATS, FLOATS)
def _residual_sums(residual: Array, estimate: Array) -> tuple[float, float, float]:
    size = signed = mass = 0.0
    for page in range(len(residual)):
        size += abs(residual[page])
        signed += residual[page]
        mass += estimate[page]
    return size, signed, mass
