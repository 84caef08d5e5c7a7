"""When to pay for a check of the answer, and when to give up."""

import math
from dataclasses import dataclass

# Checks in a row that must gain nothing before a run gives up.
_FRUITLESS = 3
# Rounding can hold the checked error this far above the smallest that a check can vouch for.
_NEAR_FLOOR = 1000
# An outage holds it too, for a while. So under faults, only an error this near counts as rounding.
_AT_FLOOR = 4


@dataclass
class Stopping:
    """The judge's estimate is cheap but can be wrong. Only a check, which is neither, ends a run."""

    tolerance: float
    floor: float
    # The settings keep the method from being right, so an error that stays put is final.
    may_stall: bool
    has_faults: bool

    threshold: float = math.nan
    not_before: int = 0
    pause: int = 0
    best_estimate: float = math.inf
    improved_in: int = 0
    best_error: float = math.inf
    fruitless: int = 0

    def __post_init__(self) -> None:
        self.aim = max(self.tolerance - self.floor, self.floor)
        if math.isnan(self.threshold):
            self.threshold = self.aim

    def wants_check(self, round: int, estimate: float) -> bool:
        if estimate < 0.999 * self.best_estimate or estimate == math.inf:
            self.best_estimate, self.improved_in = min(estimate, self.best_estimate), round
        if round < self.not_before:
            return False
        stagnant = round - self.improved_in > max(50, round // 3)
        return math.isnan(estimate) or estimate <= self.threshold or stagnant

    def checked(self, round: int, estimate: float, error: float) -> str | None:
        """Return why the run ends, if it does."""
        if error <= self.tolerance:
            return "tolerance"
        if not math.isfinite(error):
            return "diverged"
        self.fruitless = 0 if error < 0.9 * self.best_error else self.fruitless + 1
        self.best_error, self.improved_in = min(error, self.best_error), round
        if self.tolerance <= self.floor and error <= 2 * self.floor:
            return "float64"
        is_rounding = error <= (_AT_FLOOR if self.has_faults else _NEAR_FLOOR) * self.floor
        if self.fruitless >= _FRUITLESS and not estimate > max(self.aim, error / 10):
            if is_rounding:
                return "float64"
            if self.may_stall and estimate <= self.aim:
                return "stalled"
        if self.fruitless >= 2 * _FRUITLESS and is_rounding:
            return "float64"
        if estimate <= self.threshold:
            self.threshold = estimate * min(0.7, max(self.aim / error, 0.01))
        self.pause = round // 4 + 1 if math.isnan(estimate) else min(2 * self.pause + 1, round // 4 + 1)
        self.not_before = round + self.pause
        return None
