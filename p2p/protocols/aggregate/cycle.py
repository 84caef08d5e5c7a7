"""One server's part in the aggregated solve.

A cycle solves A's equations for a correction to y, with y's residual as the source: the global step
on the coarsest groups, then an exchange and a local step at each level. The first cycle starts from
y = 0 and is the paper's Algorithm 1. Later ones build P from y, and keep only real links in a block.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.config.loading import group_levels
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.problems.base import Check, Findings
from p2p.problems.certificate import certify
from p2p.problems.dialogue import Dialogue, Gather, Swap
from p2p.protocols.aggregate import judge, measures
from p2p.protocols.aggregate.grouping import Grouping, delta_of, group
from p2p.protocols.aggregate.judge import DONE, GLOBAL, INNER, LOCAL, RESIDUAL, RESTART, SWEEP
from p2p.protocols.aggregate.level import Level, outflow_of, residual_of
from p2p.protocols.base import Inbox, PageRankProtocol, Products, Wire


class Aggregate(PageRankProtocol):
    judge = judge.AggregateJudge
    steered = uses_groups = True
    saved = ("y", "r", "best", "cycled", "phase", "began", "depth", "group_values", "z", "inflow", "unheard", "fresh")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        tolerance = judge.inner_tolerance(config) or 1e-12
        # The local step's error is its residual over m.
        self.precision = judge.CYCLE_PRECISION / 2 if config.refine else tolerance * (1 - config.damping) / 4
        self.y, self.r = np.zeros(shard.size), (1 - config.damping) * shard.teleport
        self.best = (self.y, self.r)
        self.cycled = self.fresh = False
        self.phase: str | None = GLOBAL  # None after lost memory
        self.began = self.depth = 0
        self.group_values = self.z = self.inflow = np.empty(0)
        self.unheard: list[bool] = []
        self.groupings: list[Grouping] = []
        self.levels: list[Level] = []

    def setup(self) -> Dialogue[None]:
        shard, guide = self.shard, self.shard.teleport
        given = np.zeros((shard.size, 1), np.int32) if shard.groups is None else shard.groups
        while given.shape[1]:
            grouping = yield from group(shard, given[:, 0], delta_of(self.config))
            self.groupings.append(grouping)
            self.levels.append(Level(shard, grouping, guide, self.config.damping, True))
            shard, guide = self.levels[-1].coarse, grouping.sum(guide)
            given = given[np.unique(grouping.labels, return_index=True)[1], 1:]
        self.first_levels = self.levels
        self._open()

    def _build_levels(self) -> None:
        if not (self.cycled and self.config.refine):
            self.levels = self.first_levels
            return
        shard = replace(self.shard, teleport=self.r / (1 - self.config.damping))
        guide, self.levels = np.abs(self.y), []
        for grouping in self.groupings:
            self.levels.append(Level(shard, grouping, guide, self.config.damping, False))
            shard, guide = self.levels[-1].coarse, grouping.sum(guide)

    def _open(self) -> None:
        """Set up the wire of the current phase."""
        if self.phase == GLOBAL:
            self.inner = judge.global_protocol(self.config)(self.levels[-1].coarse, self.config)
            self.wire, self.stage = self.inner.wire, "global step"
        elif self.phase in (LOCAL, RESIDUAL):
            self.wire = Wire("values", self._exchanging().boundary)
            self.stage = measures.local_stage(self.depth) if self.phase == LOCAL else "residual"
        else:
            self.wire = None

    def _exchanging(self) -> Shard:
        return self.levels[self.depth].shard if self.phase == LOCAL else self.shard

    def _start_exchange(self, phase: str, z: Array) -> None:
        self.phase, self.z, self.fresh = phase, z, True
        boundary = self._exchanging().boundary
        self.unheard, self.inflow = ((np.diff(boundary.in_offsets) > 0).tolist(), np.zeros(len(boundary.in_pages)))

    def send(self, round: int) -> Array | None:
        if self.phase == GLOBAL:
            return self.inner.send(round - self.began)
        fresh, self.fresh = self.fresh, False
        return outflow_of(self._exchanging(), self.z) if fresh else None

    def work(self, round: int) -> None:
        if self.phase == GLOBAL:
            self.inner.work(round - self.began)

    def receive(self, round: int, inbox: Inbox) -> None:
        if self.phase == GLOBAL:
            self.inner.receive(round - self.began, inbox)
        else:
            self.inflow = inbox.values.copy()
            self.unheard = [unheard and not heard for unheard, heard in zip(self.unheard, inbox.heard_from)]

    def report(self) -> Array:
        row = np.zeros(4)
        if self.phase is None:
            row[0] = math.inf
        elif self.phase == GLOBAL:
            numbers = self.inner.report()
            row[1 : 1 + max(len(numbers), 1)] = numbers if len(numbers) else self.inner.shard.size
        elif self.phase != DONE and (self.fresh or any(self.unheard)):
            row[0] = 1
        elif self.phase == LOCAL:
            row[1] = len(self.levels)
        elif self.phase == RESIDUAL:
            r = residual_of(self.shard, self.y, self.inflow, self.config.damping)
            row[1:] = np.abs(r).sum(), r.sum(), self.y.sum()
        return row

    def obey(self, round: int, order: tuple) -> None:
        kind = order[0]
        if self.phase is None and kind != RESTART:
            return
        if kind == INNER:
            self.inner.obey(round - self.began, order[1:])
            return
        if kind == RESTART and self.config.refine:
            self._move_to(self.y)
        elif kind == RESTART:
            self.phase, self.began, self.cycled, self.y = GLOBAL, round, False, np.zeros(self.shard.size)
        elif kind in (GLOBAL, SWEEP):
            self._after_residual(round, kind, is_best=order[1])
        else:
            self._descend(kind)
        self._open()

    def _move_to(self, y: Array) -> None:
        self.y, self.cycled = y, True
        self._start_exchange(RESIDUAL, y)

    def _after_residual(self, round: int, kind: str, is_best: bool) -> None:
        if is_best:
            self.best = self.y, residual_of(self.shard, self.y, self.inflow, self.config.damping)
        self.y, self.r = self.best
        self._build_levels()
        if kind == SWEEP:
            self._move_to(self.y + self.levels[0].blocks.solve(self.r, (1 - self.config.damping) / 20))
        else:
            self.phase, self.began = GLOBAL, round

    def _descend(self, kind: str) -> None:
        if self.phase == GLOBAL:
            values = self.group_values = self.inner.estimate().copy()
            self.depth = len(self.levels)
        else:
            values = self.levels[self.depth].local_step(self.z, self.inflow, self.precision)
        if kind == LOCAL:
            self.depth -= 1
            self._start_exchange(LOCAL, self.levels[self.depth].expand(values))
        elif kind == RESIDUAL:
            self._move_to(self.y + values)
        else:
            self.phase, self.y, self.cycled = DONE, values, True

    def _coarsest_values(self) -> Array:
        if self.phase == LOCAL:
            return self.group_values
        return self.inner.estimate().copy() if self.phase == GLOBAL else self.levels[-1].coarse.teleport

    def estimate(self) -> Array:
        if self.cycled:
            return self.y
        values = self._coarsest_values()
        for level in reversed(self.levels):
            values = level.expand(values)
        return values

    def conclude(self) -> Dialogue[Array]:
        return self._finish(self.estimate().copy(), None if self.cycled else self._coarsest_values())

    def _finish(self, estimate: Array, values: Array | None) -> Dialogue[Array]:
        """Before the first cycle has ended, take the local steps from the global step as it stands."""
        if (yield Gather([values is None])).any() or values is None:
            return estimate
        for depth, level in reversed(list(enumerate(self.first_levels))):
            z = level.expand(values)
            inflow = yield Swap(level.shard.boundary, outflow_of(level.shard, z), measures.local_stage(depth))
            values = level.local_step(z, inflow, self.precision)
        return values

    def probe(self) -> Dialogue[Check]:
        return certify(
            self.levels[-1].coarse, self._coarsest_values(), self.config.damping, judge.inner_tolerance(self.config)
        )

    def products(self) -> Dialogue[Products]:
        answer = yield from self.conclude()
        total = (yield Gather([answer.sum()])).sum()
        return measures.products(self.shard, self.first_levels, answer / (total or 1))

    def restarted(self, round: int) -> None:
        self.phase, self.fresh, self.wire = None, False, None

    def warm_start(self, round: int, estimate: Array) -> None:
        self.y, self.cycled = estimate, True
        self.restarted(round)

    def state(self) -> State:
        return super().state() | {"stage": self.stage, "inner": self.inner.state() if self.phase == GLOBAL else None}

    def restore(self, state: State) -> None:
        super().restore({name: state[name] for name in self.saved})
        self._build_levels()
        self._open()
        self.stage = state["stage"]
        if self.phase == GLOBAL:
            self.inner.restore(state["inner"])

    @classmethod
    def inspect(cls, graph: Graph, config: Config) -> Findings:
        if config.epsilon and len(group_levels(config.groups or "host")) > 1:
            raise InputError("epsilon: the paper's bound holds for one level of groups; give --delta instead")
        if config.initial or graph.initial is not None:
            raise InputError("initial: aggregate starts from the teleport vector, and takes no other")
        return super().inspect(graph, config)

    @classmethod
    def limits(cls, config: Config) -> tuple[float | None, int]:
        return super().limits(config) if config.refine else judge.global_protocol(config).limits(config)

    @classmethod
    def portable(cls, config: Config) -> bool:
        return config.refine

    @classmethod
    def caveats(cls, config: Config) -> list[str]:
        churn = config.faults.churn
        if churn and churn.memory != "kept":
            return ["each loss of memory starts a cycle again, so churn can keep it from ending; the bound holds"]
        return judge.global_protocol(config).caveats(config)

    @classmethod
    def summarise(cls, config: Config, stored: Any, summary: State) -> State:
        return measures.summarise(config, stored, summary)
