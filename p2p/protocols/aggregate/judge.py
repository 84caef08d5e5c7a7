"""Takes all servers through the phases of the aggregated solve together.

A report is a status (0 done, 1 waiting, infinite after lost memory) and three numbers.
"""

import math
from typing import Any

from p2p.arrays import Array
from p2p.config import Config
from p2p.problems.certificate import smallest_bound
from p2p.protocols import find_protocol
from p2p.protocols.base import Judge, Protocol, Verdict
from p2p.protocols.residual import bound_from

GLOBAL, LOCAL, RESIDUAL, DONE = "global", "local", "residual", "done"
# Orders, beside the phases: for the global step's own protocol, a plain sweep, and a fresh start.
INNER, SWEEP, RESTART = "inner", "sweep", "restart"

# A cycle's solves leave this share of the residual that it starts with.
CYCLE_PRECISION = 0.02
# Gossip has no residual to watch, so a cycle gives it this many of its time constants.
_GOSSIP_TIME_CONSTANTS = 30


def global_protocol(config: Config) -> type[Protocol]:
    return find_protocol(config, config.global_step)


def inner_tolerance(config: Config) -> float | None:
    """Return the error that Algorithm 1's own solves must meet."""
    tolerance, _ = global_protocol(config).limits(config)
    return tolerance and max(tolerance, 4 * smallest_bound(config.damping))


class AggregateJudge(Judge):
    """The safeguard: a cycle counts only if it shrinks the residual at least half as much as a sweep.

    Else plain sweeps follow, from the best vector so far, twice as many each time.
    """

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.phase, self.depth = GLOBAL, -1
        self.global_rounds = self.began = self.next_probe = 0
        self.cycles = self.sweeps = self.sweeps_due = 0
        self.penalty = 1
        self.in_cycle = True
        # The tolerance at which the global step ended. A resumed run may ask for a tighter one.
        self.solved_to = 0.0
        self.best = self.bound = math.inf
        self.residual = 1 - config.damping

    def assess(self, round: int, reports: Array) -> Verdict:
        status, totals = reports[:, 0].max(), reports[:, 1:].sum(axis=0)
        tighter = not self.config.refine and (inner_tolerance(self.config) or math.inf) < self.solved_to
        if status == math.inf or tighter:
            self.phase, self.began, self.next_probe = RESIDUAL if self.config.refine else GLOBAL, round, 0
            self.best, self.bound, self.in_cycle = math.inf, math.inf, False
            self.solved_to = 0.0
            return Verdict(self.bound, (RESTART,))
        if self.phase == GLOBAL:
            self.global_rounds = round - self.began
            return self._assess_global_step(round, totals)
        if self.phase == DONE:
            return Verdict(self.bound, finished=True)
        if status:
            return Verdict(self.bound)
        if self.phase == RESIDUAL:
            return self._assess_cycle(round, totals)
        self.depth += 1
        if self.depth < totals[0] / len(reports):
            return Verdict(self.bound, (LOCAL,))
        self.phase = RESIDUAL if self.config.refine else DONE
        return Verdict(self.bound, (self.phase,))

    def _assess_global_step(self, round: int, totals: Array) -> Verdict:
        config, tolerance = self.config, inner_tolerance(self.config)
        verdict = global_protocol(config).judge(config).assess(round, totals[None])
        is_gossip = config.global_step == "gossip"
        if config.refine and is_gossip:
            rate = min(1.0, config.window / totals[0]) if config.wake == "one" else config.wake
            done = self.global_rounds * rate * (1 - config.damping) >= _GOSSIP_TIME_CONSTANTS
        elif config.refine:
            done = totals[0] <= max(CYCLE_PRECISION * self.residual, 1e-30)
        else:
            done = tolerance is not None and (is_gossip or verdict.estimate <= tolerance)
            # Gossip has no estimate, and power's is also small when its inflows are merely stale.
            may_be_stale = config.faults.touch_messages or config.schedule == "async"
            if is_gossip or (config.global_step == "power" and may_be_stale):
                return Verdict(self.bound, probe=done and self.global_rounds >= self.next_probe)
        return self._to_local_steps() if done else Verdict(self.bound, verdict.order and (INNER, *verdict.order))

    def probed(self, error: float) -> Verdict:
        self.next_probe = self.global_rounds + self.global_rounds // 4 + 1
        return self._to_local_steps() if error <= (inner_tolerance(self.config) or 0) else Verdict(self.bound)

    def _to_local_steps(self) -> Verdict:
        self.phase, self.depth, self.solved_to = LOCAL, 0, inner_tolerance(self.config) or 0.0
        return Verdict(self.bound, (LOCAL,))

    def _assess_cycle(self, round: int, totals: Array) -> Verdict:
        size = float(totals[0])
        if self.in_cycle:
            self.cycles += 1
            if size > self.best * (1 + self.config.damping) / 2:
                self.sweeps_due, self.penalty = self.penalty, min(2 * self.penalty, 2**20)
        is_best = size <= self.best or not self.in_cycle
        if is_best:
            self.best = self.residual = size
            self.bound = bound_from(totals, self.config.damping)
        self.in_cycle = not self.sweeps_due
        if self.sweeps_due:
            self.sweeps, self.sweeps_due = self.sweeps + 1, self.sweeps_due - 1
            return Verdict(self.bound, (SWEEP, is_best))
        self.phase, self.began = GLOBAL, round
        return Verdict(self.bound, (GLOBAL, is_best))

    def facts(self) -> dict[str, Any]:
        return {"cycles": self.cycles, "plain_sweeps": self.sweeps} if self.config.refine else {}
