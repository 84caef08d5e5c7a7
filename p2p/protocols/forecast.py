"""When a falling number will reach its goal, so that the servers need to be asked only a few times."""

import math

from msgspec import Struct

# Aim a little low: a check that fails costs more than a round.
_MARGIN = 0.7


class Forecast(Struct):
    """The last two values, taken to fall at a steady rate."""

    round: int = 0
    value: float = math.inf
    earlier_round: int = 0
    earlier_value: float = math.inf
    # Waits grow with the rounds since this one, in which trouble was last seen.
    since: int = 0

    def record(self, round: int, value: float) -> None:
        if round > self.round:
            self.earlier_round, self.earlier_value = self.round, self.value
        self.round, self.value = round, value

    def next_look(self, goal: float, earliest: int) -> tuple[int, bool]:
        """Return a round to look again in, and whether the goal is likely to be met by then."""
        if self.value <= goal:
            return earliest, True
        age = self.round - self.since
        longest = min(age + 2, max(32, age // 2))
        if not self.value < self.earlier_value < math.inf:
            wait = longest if self.earlier_value == math.inf else max(2, age // 4)
            return max(self.round + wait, earliest), False
        span = self.round - self.earlier_round
        fall = math.log(self.earlier_value) - math.log(self.value) + 1e-300
        needed = span * math.log(self.value / (_MARGIN * goal)) / fall
        # A rate is trusted for about half as long as it was seen to hold.
        if needed <= max(0.6 * span, 3, earliest - self.round):
            return max(self.round + math.ceil(needed), earliest), True
        return max(self.round + math.ceil(min(0.7 * needed, longest)), earliest), False
