"""One server's part in the aggregated solve: it runs whichever stage the plan names.

A cycle solves A's equations for a correction to y, with y's residual as the source: the global step
on the coarsest groups, then an exchange and a local step at each level. The first cycle starts from
y = 0 and is the paper's Algorithm 1. Later ones build P from y, and keep only real links in a block.
"""

import math
from dataclasses import replace

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.problems.base import Check
from p2p.problems.certificate import certify
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.protocols.aggregate import measures, plan
from p2p.protocols.aggregate.flows import FlowExchange
from p2p.protocols.aggregate.grouping import Grouping, delta_of, group
from p2p.protocols.aggregate.level import Level, outflow_of, residual_of
from p2p.protocols.aggregate.method import AggregateMethod
from p2p.protocols.aggregate.plan import ANSWER, GLOBAL, RESIDUAL, SWEEP, StageReport, local_stage
from p2p.protocols.base import Outputs, Protocol, StagedProtocol
from p2p.protocols.plan import Stage
from p2p.protocols.stop_tests import Residual
from p2p.protocols.wire import Inbox
from p2p.records import as_tree, from_tree

# The most sums that the protocol of a global step reports.
_SUMS = 5


class Aggregate(StagedProtocol):
    """Holds the levels and the vector y, and hands each round to the stage's own protocol."""

    method = AggregateMethod
    saved = ("y", "r", "best", "cycled", "group_values", "lost", "solved_links")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.tolerance = plan.inner_tolerance(config)
        # The local step's error is its residual over m.
        algorithm_precision = (self.tolerance or 1e-12) * (1 - config.damping) / 4
        self.precision = plan.CYCLE_PRECISION / 2 if config.refine else algorithm_precision
        self.y = np.zeros(shard.size)
        self.r = (1 - config.damping) * shard.teleport
        self.best = self.y
        self.cycled = self.lost = False
        self.group_values = np.empty(0)
        # The work of the local solves since the clock last asked.
        self.solved_links = 0.0
        self.stage = plan.FIRST
        self.active: Protocol | None = None
        self.groupings: list[Grouping] = []
        self.levels: list[Level] = []

    def setup(self) -> Exchange[None]:
        shard, guide = self.shard, self.shard.teleport
        given = np.zeros((shard.size, 1), np.int32) if shard.groups is None else shard.groups
        while given.shape[1]:
            grouping = yield from group(shard, given[:, 0], delta_of(self.config))
            self.groupings.append(grouping)
            self.levels.append(Level(shard, grouping, guide, self.config.damping, True))
            shard, guide = self.levels[-1].coarse, grouping.sum(guide)
            given = given[np.unique(grouping.labels, return_index=True)[1], 1:]
        self.first_levels = self.levels
        self._activate(np.empty(0))

    def _build_levels(self) -> None:
        if not (self.cycled and self.config.refine):
            self.levels = self.first_levels
            return
        shard = replace(self.shard, teleport=self.r / (1 - self.config.damping))
        guide, self.levels = np.abs(self.best), []
        for grouping in self.groupings:
            self.levels.append(Level(shard, grouping, guide, self.config.damping, False))
            shard, guide = self.levels[-1].coarse, grouping.sum(guide)

    def _activate(self, z: Array) -> None:
        """Start the protocol of the current stage. An exchange sends the flows of `z`."""
        if self.lost or self.stage.name == ANSWER:
            self.active = None
        elif self.stage.name == GLOBAL:
            self.active = plan.global_method(self.config).protocol(self.levels[-1].coarse, self.config)
        else:
            self.active = FlowExchange(self.levels[self.stage.level].shard, self.config, z)
        if self.active:
            self.active.hazards = self.hazards
        self.wire = self.active.wire if self.active else None

    def send(self, round: int) -> Array | None:
        return self.active.send(round - self.stage.began) if self.active else None

    def work(self, round: int) -> None:
        if self.active:
            self.active.work(round - self.stage.began)

    def receive(self, round: int, inbox: Inbox) -> None:
        if self.active:
            self.active.receive(round - self.stage.began, inbox)

    def links_worked(self) -> float:
        solved, self.solved_links = self.solved_links, 0.0
        return solved + (self.active.links_worked() if self.active else 0)

    def steer(self, round: int, steering: float) -> None:
        if self.active:
            self.active.steer(round - self.stage.began, steering)

    def report(self) -> Tally:
        sums = [*self.active.report().sums] if self.active else []
        waiting = isinstance(self.active, FlowExchange) and self.active.waiting
        return Tally(sums + [0.0] * (_SUMS - len(sums)), StageReport(self.lost, waiting, self.groupings[-1].total))

    def stage_result(self, stage: Stage) -> Array | None:
        """The global step's values, the inflows of an exchange, or the answer. NaN is a flow not yet heard."""
        if self.lost or stage != self.stage:
            return None
        if isinstance(self.active, FlowExchange):
            return self.active.inflow + (math.nan if self.active.waiting else 0.0)
        return (self.active.estimate() if self.active else self.y).copy()

    def check_stage(self, stage: Stage, result: Array | None) -> Exchange[Check]:
        damping, nothing = self.config.damping, np.empty(0)
        measures_residual = result is not None and stage.name in (RESIDUAL, SWEEP)
        residual = Residual.of(self._residual(result), self.y) if measures_residual else Residual(0, 0, 0)
        waiting = result is not None and isinstance(self.active, FlowExchange) and np.isnan(result).any()
        totals = yield Tally(residual, [result is None, float(waiting)])
        if result is None or totals.maxima[0]:
            return Check(math.inf, nothing, intact=False)
        if stage.name == ANSWER:
            return (yield from certify(self.shard, result, damping, self.config.tol or self.tolerance))
        if stage.name == GLOBAL and not self.config.refine:
            return (yield from certify(self.levels[-1].coarse, result, damping, self.tolerance))
        residual = Residual(*totals.sums)
        return Check(residual.bound(damping), nothing, excess=totals.maxima[1], residual=residual.size)

    def _residual(self, inflow: Array | None) -> Array:
        assert inflow is not None
        return residual_of(self.shard, self.y, inflow, self.config.damping)

    def enter(self, stage: Stage, result: Array | None) -> None:
        self.lost = not stage.restarts and (self.lost or result is None)
        values = np.empty(0)
        for level in self.levels:
            level.blocks.links_worked = 0
        if stage.restarts:
            self.cycled = self.config.refine
            self.y = self.y if self.cycled else np.zeros(self.shard.size)
        elif result is not None and not self.lost:
            values = self._close_stage(result, stage.accepts)
        self.stage = stage
        self._activate(self._vector_to_exchange(values))
        self.solved_links += sum(level.blocks.links_worked for level in self.levels)

    def _close_stage(self, result: Array, accepted: bool) -> Array:
        """Take in the checked result. Return the group values that the next local step shares out."""
        if self.stage.name == GLOBAL:
            self.group_values = result
            return result
        if self.stage.name in (RESIDUAL, SWEEP):
            if accepted:
                self.best, self.r = self.y, self._residual(result)
            self.y = self.best
            self._build_levels()
        elif self.active:
            values = self.levels[self.stage.level].local_step(self.active.estimate(), result, self.precision)
            if self.stage.level:
                return values
            self.y, self.cycled = self.y + values, True
        return np.empty(0)

    def _vector_to_exchange(self, group_values: Array) -> Array:
        if self.lost or self.stage.name in (GLOBAL, RESIDUAL, ANSWER):
            return self.y
        if self.stage.name == SWEEP:
            self.y = self.y + self.levels[0].blocks.solve(self.r, (1 - self.config.damping) / 20)
            return self.y
        return self.levels[self.stage.level].expand(group_values)

    def _coarsest_values(self) -> Array:
        if not self.active:
            return self.levels[-1].coarse.teleport
        return self.active.estimate().copy() if self.stage.name == GLOBAL else self.group_values

    def estimate(self) -> Array:
        if self.cycled:
            return self.y
        values = self._coarsest_values()
        for level in reversed(self.levels):
            values = level.expand(values)
        return values

    def conclude(self) -> Exchange[Array]:
        return self._finish(self.estimate().copy(), None if self.cycled else self._coarsest_values())

    def _finish(self, estimate: Array, values: Array | None) -> Exchange[Array]:
        """Before the first cycle has ended, take the local steps from the global step as it stands."""
        if (yield Tally(maxima=[values is None])).maxima[0] or values is None:
            return estimate
        for depth, level in reversed(list(enumerate(self.first_levels))):
            z = level.expand(values)
            inflow = yield Swap(level.shard.boundary, outflow_of(level.shard, z), local_stage(depth))
            values = level.local_step(z, inflow, self.precision)
        return values

    def outputs(self) -> Exchange[Outputs]:
        answer = yield from self.conclude()
        (total,) = (yield Tally([answer.sum()])).sums
        return measures.outputs(self.shard, self.first_levels, answer / (total or 1))

    def restarted(self, round: int) -> None:
        self.lost = True
        self._activate(self.y)

    def warm_start(self, round: int, estimate: Array) -> None:
        self.y, self.cycled = estimate, True
        self.restarted(round)

    def state(self) -> State:
        return super().state() | {"stage": as_tree(self.stage), "active": self.active and self.active.state()}

    def restore(self, state: State) -> None:
        super().restore({name: state[name] for name in self.saved})
        self.stage = from_tree(state["stage"], Stage)
        self._build_levels()
        self._activate(self.y)
        if self.active:
            self.active.restore(state["active"])
