"""The order of the aggregated solve's stages. This is the only place that knows it.

global step -> local step, for each level -> answer                    (Algorithm 1)
global step -> local steps -> residual -> global step, or a sweep ...  (--refine)
"""

import math
from typing import NamedTuple

from msgspec import Struct, field

from p2p.arrays import State
from p2p.config import Config
from p2p.config.loading import group_levels
from p2p.problems.base import Check
from p2p.problems.certificate import smallest_bound
from p2p.problems.exchange import Tally
from p2p.protocols import find_method
from p2p.protocols.forecast import Forecast
from p2p.protocols.method import Method
from p2p.protocols.plan import Decision, Look, Plan, SingleStage, Stage
from p2p.records import as_tree, from_tree

GLOBAL, RESIDUAL, SWEEP, ANSWER = "global step", "residual", "plain sweep", "answer"
FIRST = Stage(GLOBAL, final=False)

# A cycle's solves leave this share of the residual that it starts with.
CYCLE_PRECISION = 0.02
# Gossip has no residual to watch, so a cycle gives it this many of its time constants.
_GOSSIP_TIME_CONSTANTS = 30


def local_stage(level: int) -> str:
    return f"local step, level {level + 1}"


def global_method(config: Config) -> Method:
    return find_method(config, config.global_step)


def inner_tolerance(config: Config) -> float | None:
    """Return the error that Algorithm 1's own solves must meet."""
    tolerance = global_method(config).limits().tolerance
    return tolerance and max(tolerance, 4 * smallest_bound(config.damping))


class StageReport(NamedTuple):
    """The maxima of a report. Its sums are those of the stage's own protocol."""

    lost: float  # 1 if the server has lost the stage
    waiting: float  # 1 while it lacks a neighbour's flows
    groups: float  # in the global step, on all servers


class Cycles(Struct):
    """Where the solve stands."""

    stage: Stage
    # The least residual so far, and the bound that it gives.
    residual: float
    bound: float = math.inf
    in_cycle: bool = False  # the last residual is one to beat
    cycles: int = 0
    sweeps: int = 0
    sweeps_due: int = 0
    penalty: int = 1
    # Algorithm 1's global step: the tolerance asked of it, its certified error, and any reason that it gave up.
    asked: float = math.inf
    global_error: float = math.inf
    gave_up: str | None = None
    # A refining global step: how its residual falls, or the rounds that gossip gets.
    forecast: Forecast = field(default_factory=Forecast)
    gossip_rounds: int = 0


class AggregatePlan(Plan):
    """The safeguard of refinement: a cycle counts only if it shrinks the residual half as much as a sweep.

    Else plain sweeps follow, from the best vector so far, twice as many each time.
    """

    def __init__(self, method: Method, floor: float) -> None:
        self.config = config = method.config
        self.control = method.control
        self.levels = len(group_levels(config.groups)) if config.groups else 1
        self.floor, self.inner_tolerance = floor, inner_tolerance(config)
        self.stopping = method.stopping(method.own_tolerance(), floor) if config.refine else None
        self.now = Cycles(FIRST, 1 - config.damping)
        self.global_step = self._plan_of_global_step()

    def _plan_of_global_step(self) -> SingleStage:
        inner = global_method(self.config)
        tolerance = None if self.config.refine else self.inner_tolerance
        return SingleStage(inner.stop_test(self.config), inner.stopping(tolerance, self.floor))

    @property
    def stage(self) -> Stage:  # type: ignore[override]
        return self.now.stage

    @property
    def needs_reports(self) -> bool:
        return True

    @property
    def estimate(self) -> float:  # type: ignore[override]
        return self.now.bound

    @property
    def steering(self) -> float | None:  # type: ignore[override]
        # A correction's source has both signs, so there is no teleport to rescale.
        return self.global_step.steering if self.stage.name == GLOBAL and not self.config.refine else None

    @property
    def expects_to_pass(self) -> bool:  # type: ignore[override]
        return self.config.refine or self.stage.name != GLOBAL or self.global_step.expects_to_pass

    def look(self, earliest: int) -> Look | None:
        began, now = self.stage.began, self.now
        if self.stage.name != GLOBAL:
            return Look(earliest, True, True)
        if not self.config.refine:
            look = self.global_step.look(earliest - began)
            return look and look._replace(round=began + look.round)
        if self.config.global_step == "gossip":
            return Look(max(earliest, began + now.gossip_rounds), bool(now.gossip_rounds), bool(now.gossip_rounds))
        age, likely = now.forecast.next_look(self._residual_to_reach(), earliest - began)
        return Look(began + age, likely, likely)

    def assess(self, round: int, totals: Tally, acts_in: int) -> bool:
        report = StageReport(*totals.maxima)
        config = self.config
        now = self.now
        if report.lost or self.stage.name != GLOBAL:
            return bool(report.lost or not report.waiting)
        age = round - self.stage.began
        if not config.refine:
            return self.global_step.assess(age, Tally(totals.sums), acts_in - self.stage.began)
        if config.global_step == "gossip":
            rate = min(1.0, config.window / report.groups) if isinstance(config.wake, str) else config.wake
            now.gossip_rounds = math.ceil(_GOSSIP_TIME_CONSTANTS / (rate * (1 - config.damping)))
            return age >= now.gossip_rounds
        now.forecast.record(age, totals.sums[0])
        return totals.sums[0] <= self._residual_to_reach()

    def held_up(self, round: int) -> None:
        age = max(round - self.stage.began, 0)
        self.now.forecast = Forecast(age, since=age)
        self.global_step.held_up(age)

    def is_too_early(self, totals: Tally) -> bool:
        return self.stage.name == GLOBAL and self.global_step.is_too_early(Tally(totals.sums))

    def _residual_to_reach(self) -> float:
        return max(CYCLE_PRECISION * self.now.residual, 1e-30)

    def checked(self, round: int, check: Check) -> Decision:
        name = self.stage.name
        if not check.intact:
            return self._restart(round)
        if name == GLOBAL:
            return self._after_global_step(round, check)
        if name == ANSWER:
            return self._after_answer(round, check)
        if check.excess:
            return Decision()
        if name in (RESIDUAL, SWEEP):
            return self._after_residual(round, check)
        if self.stage.level:
            return self._to_local_step(round, self.stage.level - 1)
        if self.config.refine:
            return self._enter(Stage(RESIDUAL, round, final=False))
        decision = self._enter(Stage(ANSWER, round))
        # The observer needs no certificate from the servers.
        return decision if self.control == "peers" else decision._replace(stop=self.now.gave_up or "finished")

    def _enter(self, stage: Stage) -> Decision:
        self.now.stage, self.now.forecast = stage, Forecast()
        self.global_step = self._plan_of_global_step()
        return Decision(stage=stage)

    def _restart(self, round: int) -> Decision:
        now = self.now
        now.bound, now.in_cycle, now.global_error, now.asked = math.inf, False, math.inf, math.inf
        name = RESIDUAL if self.config.refine else GLOBAL
        return self._enter(Stage(name, round, final=False, accepts=False, restarts=True))

    def _to_local_step(self, round: int, level: int) -> Decision:
        return self._enter(Stage(local_stage(level), round, final=False, level=level))

    def _after_global_step(self, round: int, check: Check) -> Decision:
        if not self.config.refine:
            reason = self.global_step.stopping and self.global_step.checked(round - self.stage.began, check).stop
            if not reason:
                return Decision()
            self.now.gave_up = None if reason == "tolerance" else reason
            self.now.global_error = check.error
            self.now.asked = self.inner_tolerance or math.inf
        return self._to_local_step(round, self.levels - 1)

    def _after_answer(self, round: int, check: Check) -> Decision:
        if self.config.refine:
            reason = self.stopping and self.stopping.checked(round, self.now.bound, check)
            return Decision(reason) if reason else self._to_next_cycle(round, True)
        # A resumed run may ask for more than the global step gave.
        if (self.inner_tolerance or math.inf) < self.now.asked:
            return self._restart(round)
        return Decision(self.now.gave_up or "finished")

    def _after_residual(self, round: int, check: Check) -> Decision:
        now = self.now
        now.cycles += self.stage.name == RESIDUAL and not self.stage.restarts
        if now.in_cycle and not check.residual <= now.residual * (1 + self.config.damping) / 2:
            now.sweeps_due, now.penalty = now.penalty, min(2 * now.penalty, 2**20)
        is_best = check.residual <= now.residual or not now.in_cycle
        if is_best:
            now.residual, now.bound = check.residual, check.error
        if self.stopping and self.stopping.wants_check(round, now.bound):
            return self._enter(Stage(ANSWER, round, accepts=is_best))
        return self._to_next_cycle(round, is_best)

    def _to_next_cycle(self, round: int, accepts: bool) -> Decision:
        now = self.now
        now.in_cycle = not now.sweeps_due
        if now.sweeps_due:
            now.sweeps, now.sweeps_due = now.sweeps + 1, now.sweeps_due - 1
        return self._enter(Stage(GLOBAL if now.in_cycle else SWEEP, round, final=False, accepts=accepts))

    def state(self) -> State:
        stopping = self.stopping and self.stopping.state()
        return {"cycles": as_tree(self.now), "global_step": self.global_step.state(), "stopping": stopping}

    def restore(self, state: State) -> None:
        self.now = from_tree(state["cycles"], Cycles)
        self.global_step.restore(state["global_step"])
        if self.stopping and state["stopping"]:
            self.stopping.restore(state["stopping"])

    def facts(self) -> State:
        if self.config.refine:
            return {"cycles": self.now.cycles, "plain_sweeps": self.now.sweeps}
        return {"global_error_bound": self.now.global_error}
