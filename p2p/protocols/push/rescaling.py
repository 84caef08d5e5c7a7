"""Push's stop test, which also rescales the teleport when damping is high.

y = (1-m) A y + b m v gives the same PageRank for any b. The part of the residual that does not sum to zero shrinks
only by m a step, so the root picks the b at which it does sum to zero.
"""

import math
from typing import NamedTuple

from p2p.config import Config
from p2p.problems.exchange import Tally
from p2p.protocols.stop_tests import StopTest

# Up to this damping, the residual is gone before a sum of it can come back.
_HIGH_DAMPING = 0.9


def rescales(config: Config) -> bool:
    return config.damping > _HIGH_DAMPING


class PushReport(NamedTuple):
    residual: float  # its size, with the flows not yet sent
    mass: float
    signed: float  # its sum, with the flows in flight
    # Only where the teleport is rescaled: that sum a round before,
    signed_before: float = 0.0
    intake: float = 0.0  # and what b = 1 adds to it


class PushTest(StopTest):
    guesses = True

    def estimate(self, totals: Tally) -> float:
        report = PushReport(*totals.sums)
        # Normalising adds the sum of a residual to its size.
        size = report.residual + min(self.config.damping * abs(report.signed), report.residual)
        return size / (report.mass * (1 - self.config.damping)) if report.mass > 0 else math.inf

    def first_steering(self) -> float | None:
        return 1.0 if rescales(self.config) else None

    def steering(self, totals: Tally, current: float, delay: int) -> float:
        report = PushReport(*totals.sums)
        # A sum above the size is made of flows that never arrived, and a small one is not worth the stir.
        if not (0.1 * report.residual < abs(report.signed) < 2 * report.residual and report.signed_before):
            return current
        left = min(max(report.signed / report.signed_before, 0.0), 1.0) ** delay
        scale = current - left * report.signed / report.intake if left > 0.5 and report.intake else current
        return float(scale) if scale > 0 else current
