"""The trajectory. Taking a sample is a measurement: it uses collectives, and is counted apart."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.engine.loading import LARGE, Loaded
from p2p.engine.server import Detail, Sample, Server
from p2p.network.world import World
from p2p.problems.base import Problem
from p2p.store.checkpoints import joined_rows

_SAMPLES_A_DOUBLING, _WHEN_LARGE, _SNAPSHOTS_A_DOUBLING = 32, 4, 16


def next_sample(after: int, density: int) -> int:
    """Sample every round at first, then `density` times each time that the rounds double.

    It depends on the round alone, so a resumed or extended run samples as an unbroken one does.
    """
    stride = 1 << max((after // density).bit_length() - 1, 0)
    return (after // stride + 1) * stride


class Sampler:
    """Records the trajectory: the error, the traffic so far, and the watched pages."""

    def __init__(self, world: World, servers: list[Server], loaded: Loaded, problem: Problem, config: Config) -> None:
        self.world, self.servers, self.problem = world, servers, problem
        self.references, self.watched = loaded.references, loaded.watched
        self.pages = servers[0].shard.total_pages
        self.every = config.snapshot_every
        # With no reference there is no error to measure, and the cheap estimate will do, or none at all.
        concludes = self.references[0] is not None or self.every is not None
        self.detail: Detail = "answer" if concludes else "estimate" if len(self.watched) else "traffic"
        self.density = _WHEN_LARGE if self.pages > LARGE and self.detail != "traffic" else _SAMPLES_A_DOUBLING
        # On the root: rows that a checkpoint or run file already holds, and newer ones.
        self.segments: list[dict[str, Array]] = []
        self.rows: dict[str, list] = {}
        self.earlier_traffic = np.zeros(3, np.int64)
        self.measured_bytes = 0
        self.totals = np.empty(0)
        self.measures: dict[str, float] = {}

    def next_due(self, after: int) -> int:
        return min(next_sample(after, self.density), self._next_snapshot(after))

    def _next_snapshot(self, after: int) -> Any:
        if self.every is None:
            return math.inf
        return self.every * next_sample(after // self.every, _SNAPSHOTS_A_DOUBLING) if after >= 0 else 0

    def record(
        self,
        rounds: tuple[int, int],
        samples: list[Sample],
        estimates: list[Array],
        gather: Callable[[Any], Array],
        extra: dict[str, float],
        last: bool = False,
    ) -> None:
        """Add the sample that fell due after the first of `rounds`, and was taken in the second."""
        self.totals = gather([self.problem.totals(s.shard, x) for s, x in zip(self.servers, estimates)])
        answers = estimates if last else [self.problem.answer(estimate, self.totals) for estimate in estimates]
        shape = (len(self.watched), *estimates[0].shape[1:])
        rows = []
        for server, sample, answer, reference in zip(self.servers, samples, answers, self.references):
            watched = np.zeros((2, *shape))
            if len(server.watched):
                watched[:, server.watched_at] = sample.watched_state, answer[server.watched]
            deviations = self.problem.deviations(answer, reference, self.totals)
            rows.append(np.concatenate([sample.traffic, [sample.state_total], watched.ravel(), deviations]))
        table = gather(rows)
        self.measured_bytes += self.totals.nbytes + table.nbytes
        traffic, state_totals, watched, deviations = np.split(table, [3, 4, 4 + 2 * math.prod(shape)], axis=1)
        self.measures = self.problem.measures(self.totals, deviations)
        row: dict[str, Any] = {"round": rounds[1], **self.measures, **extra}
        totals = traffic.sum(axis=0).astype(np.int64) + self.earlier_traffic
        row |= dict(zip(("messages", "bytes", "dropped_bytes"), totals))
        row["busiest_server_bytes"] = int(traffic[:, 1].max())
        state, row["watched_y"] = _without_lone_column(watched.sum(axis=0).reshape(2, *shape), 2)
        row["watched_x"] = self.problem.answer(state, state_totals)
        if self.every and (last or self._next_snapshot(rounds[0]) <= rounds[1]):
            row |= {"snapshot_round": rounds[1], "snapshots": self._whole_vector(answers)}
        if self.world.is_root:
            for name, value in row.items():
                self.rows.setdefault(name, []).append(value)

    def _whole_vector(self, answers: list[Array]) -> Array:
        whole = np.empty((self.pages if self.world.is_root else 0, *answers[0].shape[1:]))
        for pages, values in self.world.collect([(s.shard.pages, x) for s, x in zip(self.servers, answers)]):
            whole[pages] = values
        self.measured_bytes += self.pages * math.prod(whole.shape[1:]) * 8
        return _without_lone_column(whole, 1)

    def close_segment(self) -> None:
        if self.rows:
            self.segments.append({name: np.array(column) for name, column in self.rows.items()})
            self.rows = {}

    def trajectory(self) -> dict[str, Array]:
        self.close_segment()
        return joined_rows(self.segments) | {"watched_pages": self.watched}


def _without_lone_column(values: Array, axis: int) -> Array:
    return values.squeeze(axis) if values.shape[axis:] == (1,) else values
