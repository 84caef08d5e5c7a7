"""A plan: when to check the servers' work, and what follows. Only a check ends a stage or a run."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from msgspec import Struct, field

from p2p.arrays import State
from p2p.problems.base import Check
from p2p.problems.exchange import Tally
from p2p.protocols.forecast import Forecast
from p2p.protocols.stop_tests import StopTest
from p2p.protocols.stopping import Stopping
from p2p.records import as_tree, from_tree

# After a change of steering, reports mean little for this long.
_ROUNDS_TO_SETTLE = 3
# An estimate that stays put may be waiting for a link. The root then looks as often as in a run this young.
_STALLED_AGE = 64


class Stage(Struct, frozen=True, omit_defaults=True):
    """A part of a run in which all servers run one protocol. Most methods have one, with these defaults."""

    name: str = ""  # for the ledger too
    began: int = 0  # the round before its first; no two stages of a run share one
    final: bool = True  # its check is that of the answer
    level: int = 0
    accepts: bool = True  # it builds on the result of the stage before
    restarts: bool = False  # a server that lost its memory can join in


class Look(NamedTuple):
    """When to ask the servers next."""

    round: int
    checks: bool = False  # not only for their reports
    likely: bool = False  # the check should pass


class Decision(NamedTuple):
    """What follows a check. With neither part, the stage goes on."""

    stop: str | None = None  # why the run ends
    stage: Stage | None = None


class Plan(ABC):
    """Takes a run through its stages, from the totals of reports and the outcome of checks."""

    stage = Stage()
    # Of the answer's error, as of the last reports.
    estimate = math.nan
    # For `Protocol.steer` on every server.
    steering: float | None = None
    # Whether the check that `assess` asked for should pass.
    expects_to_pass = True

    @property
    @abstractmethod
    def needs_reports(self) -> bool: ...

    @abstractmethod
    def look(self, earliest: int) -> Look | None:
        """Return when to ask the servers next, if ever."""

    @abstractmethod
    def assess(self, round: int, totals: Tally, acts_in: int) -> bool:
        """Take the reports as of `round`, and say whether they call for a check. Steering takes effect in `acts_in`."""

    @abstractmethod
    def held_up(self, round: int) -> None:
        """The last answer came only now, after an outage. So the rounds before say little of those to come."""

    @abstractmethod
    def is_too_early(self, totals: Tally) -> bool:
        """Whether these reports show that a check, which was expected to pass, will not."""

    @abstractmethod
    def checked(self, round: int, check: Check) -> Decision:
        """Take the check that went with the last reports. A new stage begins after `round`."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...

    def facts(self) -> State:
        """Return what the summary should add."""
        return {}


class Course(Struct):
    """How a stage has gone so far."""

    estimate: float = math.nan
    assessed_in: int = 0
    # Of the estimate or, where the stop test has none, of the checked error.
    forecast: Forecast = field(default_factory=Forecast)
    steering: float | None = None
    steered_in: int = 0


class SingleStage(Plan):
    """Run one protocol until a check meets the tolerance. With no `stopping`, it is at most steered."""

    def __init__(self, stop_test: StopTest, stopping: Stopping | None) -> None:
        self.stop_test, self.stopping = stop_test, stopping
        self.course = Course(steering=stop_test.first_steering())

    @property
    def needs_reports(self) -> bool:
        return self.stopping is not None or self.steering is not None

    @property
    def estimate(self) -> float:  # type: ignore[override]
        return self.course.estimate

    @property
    def steering(self) -> float | None:  # type: ignore[override]
        return self.course.steering

    @property
    def expects_to_pass(self) -> bool:  # type: ignore[override]
        return self.stopping is not None and self.estimate <= self.stopping.headway.threshold

    def look(self, earliest: int) -> Look | None:
        course, stopping, look = self.course, self.stopping, None
        spaced = course.assessed_in + max(course.assessed_in - course.forecast.since, 0) // 16
        if stopping and self.stop_test.guesses:
            round, likely = course.forecast.next_look(stopping.headway.threshold, earliest)
            look = Look(max(round, stopping.headway.not_before) if likely else round, likely, likely)
        elif stopping:
            round, likely = course.forecast.next_look(stopping.aim, max(earliest, spaced))
            look = Look(round, True, likely)
        if course.steering is not None:
            round = max(earliest, course.steered_in + _ROUNDS_TO_SETTLE, spaced)
            return look if look and look.round <= round + _ROUNDS_TO_SETTLE * look.checks else Look(round)
        return look

    def assess(self, round: int, totals: Tally, acts_in: int) -> bool:
        course = self.course
        course.estimate = self.stop_test.estimate(totals)
        course.assessed_in = round
        if self.stop_test.guesses:
            forecast = course.forecast
            if self.stopping and self.stopping.conditions.unreliable and course.estimate > 0.999 * forecast.value:
                forecast.since = max(forecast.since, round - _STALLED_AGE)
            forecast.record(round, course.estimate)
        if course.steering is not None and round >= course.steered_in + _ROUNDS_TO_SETTLE:
            steering = self.stop_test.steering(totals, course.steering, acts_in - round)
            if steering != course.steering:
                course.steering, course.steered_in = steering, acts_in
        return self.stopping is not None and self.stopping.wants_check(round, course.estimate)

    def held_up(self, round: int) -> None:
        self.course.forecast = Forecast(round, since=round)
        if self.stopping:
            self.stopping.held_up(round)

    def is_too_early(self, totals: Tally) -> bool:
        return self.stopping is not None and self.stop_test.estimate(totals) > self.stopping.headway.threshold

    def checked(self, round: int, check: Check) -> Decision:
        assert self.stopping is not None
        if not self.stop_test.guesses:
            self.course.forecast.record(self.course.assessed_in, max(check.error, check.excess))
        return Decision(self.stopping.checked(round, self.estimate, check))

    def state(self) -> State:
        return {"course": as_tree(self.course), "stopping": self.stopping and self.stopping.state()}

    def restore(self, state: State) -> None:
        if "course" in state:
            self.course = from_tree(state["course"], Course)
        if self.stopping and state["stopping"]:
            self.stopping.restore(state["stopping"])
