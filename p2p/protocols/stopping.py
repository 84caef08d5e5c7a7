"""When to pay for a check of the answer, and when to give up."""

import math

from msgspec import Struct

from p2p.arrays import State
from p2p.config.conditions import Conditions
from p2p.problems.base import Check
from p2p.records import as_tree, from_tree

# Checks in a row that must gain nothing before a run gives up.
_FRUITLESS = 3
# Rounding can hold the checked error this far above the smallest that a check can vouch for.
_NEAR_FLOOR = 1000
# An outage holds it too, for a while. So under faults, only an error this near counts as rounding.
_AT_FLOOR = 4
# A check may fail for a link that is down. It is tried again this soon, so that the heal is not slept through.
_LONGEST_PAUSE = 32
# How much coarser float32 is than float64.
_FLOAT32_STEPS = 2**29
# Agents have come to rest when their distance from a target moves by less than this share in this many rounds.
_STILL, _PATIENCE = 1e-6, 100


class Headway(Struct):
    """How the estimates and checks have gone so far, on the way to one tolerance."""

    tolerance: float
    threshold: float  # an estimate this low calls for a check
    not_before: int = 0
    pause: int = 0
    best_estimate: float = math.inf
    improved_in: int = 0
    best_error: float = math.inf
    fruitless: int = 0
    gained_in: int = 0  # the round of the last check that was not fruitless


class Stopping:
    """The stop test's estimate is cheap but can be wrong. Only a check, which is neither, ends a run."""

    def __init__(
        self, tolerance: float, floor: float, may_stall: bool, conditions: Conditions, only_coarse: bool = False
    ) -> None:
        """With `may_stall`, the settings keep the method from being right, so an error that stays put is final.

        With `only_coarse`, the one such setting is float32. It cannot explain a large error, which an outage can.
        """
        is_bounded = only_coarse and conditions.unreliable
        self.highest_stall = _AT_FLOOR * _FLOAT32_STEPS * floor if is_bounded else math.inf
        self.tolerance = tolerance
        self.floor = floor
        self.may_stall = may_stall
        # Agents may still agree on the mean of a web that is no more, which float32 does not excuse.
        self.needs_the_right_answer = not may_stall or (only_coarse and conditions.truth_moves)
        self.conditions = conditions
        self.aim = max(tolerance - floor, floor)
        self.headway = Headway(tolerance, self.aim)

    def wants_check(self, round: int, estimate: float) -> bool:
        headway = self.headway
        if estimate < 0.999 * headway.best_estimate or estimate == math.inf:
            headway.best_estimate = min(estimate, headway.best_estimate)
            headway.improved_in = round
        if round < headway.not_before:
            return False
        stagnant = round - headway.improved_in > max(50, round // 3)
        return math.isnan(estimate) or estimate <= headway.threshold or stagnant

    def _error_of(self, check: Check) -> float:
        # A method that cannot be right is asked only to meet the tolerance.
        return max(check.error, check.excess) if self.needs_the_right_answer else check.error

    def is_met_by(self, check: Check) -> bool:
        return self._error_of(check) <= self.tolerance

    def checked(self, round: int, estimate: float, check: Check) -> str | None:
        """Return why the run ends, if it does."""
        headway, error = self.headway, self._error_of(check)
        if error <= self.tolerance:
            return "tolerance"
        if not math.isfinite(error):
            return "diverged"
        is_progress = error < 0.9 * headway.best_error or round <= self.conditions.lies_end_by
        headway.fruitless = 0 if is_progress else headway.fruitless + 1
        headway.gained_in = headway.gained_in if headway.fruitless else round
        headway.best_error = min(error, headway.best_error)
        headway.improved_in = round
        # What is still on its way can help, and so can the replies to it.
        all_arrived = round - headway.gained_in >= 3 * self.conditions.longest_delay
        if all_arrived and (reason := self._why_hopeless(estimate, error)):
            return reason
        if estimate <= headway.threshold:
            # An estimate from stale inflows can be 0, and says nothing of how low the next must be.
            lowered = max(estimate, headway.threshold / 10) * min(0.7, max(self.aim / error, 0.01))
            headway.threshold = max(lowered, self.aim / 1000)
        headway.pause = round // 4 + 1 if math.isnan(estimate) else min(2 * headway.pause + 1, round // 4 + 1)
        if self.conditions.unreliable and not math.isnan(estimate):
            headway.pause = min(headway.pause, _LONGEST_PAUSE)
        headway.not_before = round + headway.pause
        return None

    def held_up(self, round: int) -> None:
        self.headway.pause, self.headway.not_before, self.headway.improved_in = 0, 0, round

    def _why_hopeless(self, estimate: float, error: float) -> str | None:
        fruitless = self.headway.fruitless
        if self.tolerance <= self.floor and error <= 2 * self.floor:
            return "float64"
        is_rounding = error <= (_AT_FLOOR if self.conditions.unreliable else _NEAR_FLOOR) * self.floor
        if fruitless >= _FRUITLESS and not estimate > max(self.aim, error / 10):
            if is_rounding:
                return "float64"
            if self.may_stall and estimate <= self.aim and error <= self.highest_stall:
                return "stalled"
        return "float64" if fruitless >= 2 * _FRUITLESS and is_rounding else None

    def state(self) -> State:
        return as_tree(self.headway)

    def restore(self, state: State) -> None:
        """Headway towards another tolerance says nothing of this one."""
        if state["tolerance"] == self.tolerance:
            self.headway = from_tree(state, Headway)


class TowardsTarget(Stopping):
    """The observer's, where a check's `excess` is the distance from the user's target. Agreeing is then not enough."""

    def __init__(self, tolerance: float, floor: float, conditions: Conditions, must_agree: bool) -> None:
        super().__init__(tolerance, floor, False, conditions)
        self.must_agree = must_agree

    def wants_check(self, round: int, estimate: float) -> bool:
        return True

    def _error_of(self, check: Check) -> float:
        return max(check.excess, check.error) if self.must_agree else check.excess

    def checked(self, round: int, estimate: float, check: Check) -> str | None:
        headway, error = self.headway, self._error_of(check)
        if not self.tolerance < error < math.inf:
            return "tolerance" if error <= self.tolerance else "diverged"
        # Agents that differ may be waiting for a link, or for a trigger of their own.
        may_wait = check.error > self.tolerance and self.conditions.unreliable
        if may_wait or abs(error - headway.best_error) > _STILL * error:
            headway.best_error, headway.gained_in = error, round
        patience = _PATIENCE if check.error <= self.tolerance else 20 * _PATIENCE
        is_final = round - headway.gained_in > max(patience, round // 2) + 3 * self.conditions.longest_delay
        return "stalled" if is_final else None
