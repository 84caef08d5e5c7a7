"""The stop test of protocols that know their residual r = (1-m) A y + m v - y."""

import math

import numpy as np

from p2p.arrays import Array
from p2p.jit import FLOATS, kernel
from p2p.protocols.base import Judge, Verdict


@kernel(FLOATS, FLOATS)
def residual_report(residual: Array, estimate: Array) -> Array:
    """Return |r|, the sum of r, and the sum of y."""
    size = signed = mass = 0.0
    for page in range(len(residual)):
        size += abs(residual[page])
        signed += residual[page]
        mass += estimate[page]
    return np.array([size, signed, mass])


def bound_from(totals: Array, damping: float) -> float:
    """Normalising y turns its residual into (r - sum(r) v) / sum(y); bound the error from that."""
    size, signed, mass = totals[:3].tolist()
    return (size + abs(signed)) / (mass * (1 - damping)) if mass > 0 else math.inf


class ResidualJudge(Judge):
    def assess(self, round: int, reports: Array) -> Verdict:
        return Verdict(bound_from(reports.sum(axis=0), self.config.damping))
