"""The trajectory. Taking a sample is a measurement: it uses collectives, and is counted apart."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array, offsets_of
from p2p.faults.decisions import fault_edges
from p2p.loading.carrier import carry, totals_of
from p2p.loading.shards import Loaded
from p2p.loading.whole import LARGE
from p2p.network.ledger import TOTALS, wire_bytes
from p2p.observer.curves import Schedule, next_sample
from p2p.observer.metrics import Metrics, evaluate
from p2p.observer.stopwatch import Stopwatch
from p2p.observer.target import Target
from p2p.observer.truth import Truth
from p2p.problems.exchange import Exchange
from p2p.problems.segments import Hosted
from p2p.protocols.base import Protocol
from p2p.rounds.rounds import Rounds
from p2p.store.checkpoints import joined_rows
from p2p.store.state import SolveState

_SAMPLES_A_DOUBLING, _WHEN_LARGE, _SNAPSHOTS_A_DOUBLING = 32, 4, 16
# Measuring makes ranks meet, which would keep those in step that go their own way or by the wall clock.
# So they take this many samples first.
_SAMPLES_BETWEEN_MEETINGS = 32


class Sample(NamedTuple):
    """The hosted servers at the end of one round. Arrays by page are those of all of them, joined."""

    round: int
    previous_round: int  # of the sample before
    estimate: Array
    conclusions: list[Exchange[Array]]  # in place of `estimate`, where the answer takes an exchange
    state: Array | None  # x, where it is not the estimate
    traffic: Array
    reports: Array
    columns: dict[str, float]
    known_pages: Array  # where the web changes: the added ones that their servers know of


class Sampler:
    """Records the trajectory: the error, the traffic so far, and the watched pages.

    Taking a sample needs no other process, and `measure` does. So asynchronous ranks can put off meeting.
    """

    def __init__(
        self, rounds: Rounds, loaded: Loaded, stopwatch: Stopwatch, measured: Counter[str],
        checked: Callable[[], float], truth: Truth | None, target: Target | None, metrics: Metrics,
    ) -> None:  # fmt: skip
        """`checked` gives the error that was checked in the current round."""
        method = rounds.method
        self.stopwatch, self.checked, self.truth = stopwatch, checked, truth
        self.target, self.metrics = target, metrics
        self.rounds = rounds
        self.world = rounds.world
        self.servers = rounds.servers
        self.measured = measured
        self.config, self.problem, protocol = method.config, method.problem, method.protocol
        shards = loaded.shards
        self.hosted = Hosted(
            offsets_of(np.array([shard.size for shard in shards])),
            shards[0].total_pages,
            _joined([shard.initial for shard in shards]) if self.problem.measures_itself else None,
            _joined(loaded.references),
            _joined([shard.honest for shard in shards]),
        )
        self.watched = loaded.watched
        # For each watched page that is hosted here: its server's place, its own among the watched, and its row.
        found = [
            (place, at, self.hosted.offsets[place] + shard.pages.searchsorted(page))
            for at, (page, owner) in enumerate(zip(loaded.watched.tolist(), loaded.watched_owners.tolist()))
            for place, shard in enumerate(shards)
            if shard.server == owner
        ]
        self.watched_here = np.array(found, np.int64).reshape(-1, 3).T
        self.every = self.config.snapshot_every
        # With no reference there is no error to measure, and the cheap estimate will do, or none at all.
        concludes = self.hosted.reference is not None or self.every is not None or bool(metrics)
        self.needs_values = concludes or len(self.watched) > 0 or self.problem.measures_itself
        self.concludes = concludes and protocol.conclude is not Protocol.conclude
        self.has_own_state = len(self.watched) > 0 and (protocol.current is not Protocol.current or self.concludes)
        stop_test = method.stop_test(self.config)
        self.stop_test = stop_test if stop_test.guesses and not self.problem.measures_itself else None
        is_large = self.hosted.total_pages > LARGE and self.needs_values
        self.density = _WHEN_LARGE if is_large else _SAMPLES_A_DOUBLING
        edges = fault_edges(self.config.faults, rounds.scene) if self.config.trajectory else []
        self._schedule = Schedule(self.density, self.config.sample_every, edges, loaded.change_rounds)
        self.splits = [outage for outage in self.config.faults.outage if outage.split]
        self.sampled_round = -1
        self.unmeasured: list[Sample] = []
        # On the root: rows that a checkpoint or run file already holds, and newer ones.
        self.segments: list[dict[str, Array]] = []
        self.rows: dict[str, list] = {}
        self.earlier_traffic = np.zeros(len(TOTALS), np.int64)
        self.totals = np.empty(0)
        self.measures: dict[str, float] = {}
        self.next_round = self._next_due()

    def restore(self, state: SolveState) -> None:
        for segment in self.segments:
            if (snapshots := segment.get("snapshots")) is not None and snapshots.shape[1] < self.hosted.total_pages:
                # Changes have since named further pages.
                added = self.hosted.total_pages - snapshots.shape[1]
                segment["snapshots"] = np.pad(snapshots, ((0, 0), (0, added)), constant_values=math.nan)
        self.sampled_round, self.earlier_traffic = state.sampled_round, state.earlier_traffic
        self.next_round = self._next_due()

    def watch(self) -> None:
        seconds = self.stopwatch.seconds
        if self.world.size == 1 or self.rounds.pacing in ("messages", "clock"):
            with self.stopwatch.paused():
                self._take(seconds)
                self.measure()
        else:
            self._take(seconds)
            if len(self.unmeasured) >= min(_SAMPLES_BETWEEN_MEETINGS, self.density):
                with self.stopwatch.paused():
                    self.measure()
        self.next_round = self._next_due()

    def sample_the_end(self, answers: list[Array]) -> None:
        self._take(self.stopwatch.seconds, answers)
        self.measure(last=True)

    def _next_due(self) -> int:
        after = self.sampled_round
        return min(self._schedule.next_after(after), self._next_snapshot(after)) if self.config.trajectory else NEVER

    def _next_snapshot(self, after: int) -> int:
        if self.every is None:
            return NEVER
        return self.every * next_sample(after // self.every, _SNAPSHOTS_A_DOUBLING) if after >= 0 else 0

    def _take(self, seconds: float, answers: list[Array] | None = None) -> None:
        """Take a sample of this round. The last one is given its `answers`."""
        protocols = [server.protocol for server in self.servers]
        estimate, conclusions = np.empty(0), []
        if answers is not None:
            estimate = np.concatenate(answers)
        elif self.concludes:
            conclusions = [protocol.conclude() for protocol in protocols]
        elif self.needs_values:
            estimate = self.rounds.estimate()
        state = np.concatenate([protocol.current() for protocol in protocols]) if self.has_own_state else None
        traffic = self.rounds.network.ledger.totals()
        columns = {"seconds": seconds, "checked": self.checked()}
        known_pages = self.truth.known_pages() if self.truth else np.empty(0, np.int64)
        taken = estimate, conclusions, state, traffic, self._reports(), columns, known_pages
        self.unmeasured.append(Sample(self.rounds.round, self.sampled_round, *taken))
        self.sampled_round = self.rounds.round

    def _reports(self) -> Array:
        """Return what the `estimate` column needs of each server: its report, or the root's own estimate."""
        if self.stop_test:
            reports = self.rounds.reports()
            if self.truth:
                reports[self.truth.absent_servers(self.rounds.round)[[server.number for server in self.servers]]] = 0
            return reports
        if not self.rounds.staged:
            return np.empty((len(self.servers), 0))
        leaders = [server.member.leader if server.member else None for server in self.servers]
        return np.array([[leader.plan.estimate if leader else 0.0] for leader in leaders])

    def measure(self, last: bool = False) -> None:
        """Turn the samples that were taken into rows, and bring the clocks up to date."""
        timing = self.rounds.timing
        timing.collect()
        for sample in self.unmeasured:
            timing.play_until(sample.round)
            row = self._row_of(sample, last and sample is self.unmeasured[-1])
            if self.world.is_root:
                for name, value in (row | timing.columns()).items():
                    self.rows.setdefault(name, []).append(value)
        timing.play_until(self.rounds.round)
        self.unmeasured = []

    def _row_of(self, sample: Sample, last: bool) -> dict[str, Any]:
        problem, hosted, estimate = self.problem, self.hosted, sample.estimate
        if sample.conclusions:
            estimate = np.concatenate(carry(self.world, sample.conclusions, self.measured))
        state, absent = estimate if sample.state is None else sample.state, np.empty(0, np.int64)
        present = None
        if self.truth:
            present, reference = self.truth.at(sample.round, sample.known_pages)
            hosted = hosted._replace(
                reference=reference, honest=present if hosted.honest is None else hosted.honest & present
            )
            absent = np.flatnonzero(~present) if len(estimate) else absent
            estimate, state = _with(estimate, absent, 0), _with(state, absent, 0)
        self.totals = self._gather(problem.totals(hosted, estimate))
        answer = estimate if last else problem.answer(estimate, self.totals)
        shown = _with(answer, absent, math.nan)
        watched = np.zeros((len(self.servers), 2, len(self.watched), *estimate.shape[1:]))
        places, ranks, rows = self.watched_here
        watched[places, 0, ranks] = _with(state, absent, math.nan)[rows]
        watched[places, 1, ranks] = shown[rows]
        sides = self._sides(sample.round)
        parts = [
            sample.traffic,
            sample.reports,
            hosted.sums(state)[:, :1],
            watched.reshape(len(self.servers), -1),
            problem.deviations(hosted, answer, self.totals),
            self._side_deviations(hosted, sides, estimate)[:, None],
        ]
        traffic, reports, state_totals, all_watched, deviations, side_deviations = np.split(
            self._gather(np.hstack(parts)), np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1
        )
        self.measures = problem.measures(self.totals, deviations)
        if self.target:
            self.measures |= self.target.measures(answer, present)
        if self.metrics:
            whole = self._whole_vector(shown)
            self.measures |= evaluate(self.metrics, whole) if self.world.is_root else {}
        row: dict[str, Any] = {
            "round": sample.round,
            **self.measures,
            **sample.columns,
            **self._traffic_columns(traffic),
        }
        row["estimate"] = self._estimate(reports)
        watched_state, row["watched_y"] = _without_lone_column(all_watched.sum(axis=0).reshape(watched.shape[1:]), 2)
        row["watched_x"] = problem.answer(watched_state, state_totals)
        if self.splits:
            errors = [
                problem.side_error(self.totals[side], side_deviations[side]) if side else math.nan for side in sides
            ]
            row["side_error"] = errors + [math.nan] * (max(len(split.split) for split in self.splits) - len(errors))
        if self.every and (last or self._next_snapshot(sample.previous_round) <= sample.round):
            row |= {"snapshot_round": sample.round, "snapshots": self._whole_vector(shown)}
        return row

    def _gather(self, rows: Array) -> Array:
        self.measured[""] += rows.nbytes
        return self.world.gather(rows)

    def _traffic_columns(self, traffic: Array) -> dict[str, int]:
        overhead = self.config.network.overhead
        totals = dict(zip(TOTALS, (traffic.sum(axis=0).astype(np.int64) + self.earlier_traffic).tolist()))
        return {
            **{name: totals[name] for name in ("messages", "bytes", "dropped_bytes")},
            "wire_bytes": wire_bytes(totals, overhead),
            "busiest_server_bytes": int(traffic[:, 1].max()),
            "busiest_wire_bytes": int(wire_bytes(dict(zip(TOTALS, traffic.T)), overhead).max()),
        }

    def _estimate(self, reports: Array) -> float:
        if self.stop_test:
            return self.stop_test.estimate(totals_of(reports, reports.shape[1]))
        if self.problem.measures_itself:
            return self.measures["error"]
        return float(reports.sum()) if reports.size else math.nan

    def _sides(self, round: int) -> list[list[int]]:
        """Return the servers on each side of the first split that holds in `round`."""
        return next(([list(side) for side in split.split] for split in self.splits if split.holds_in(round)), [])

    def _side_deviations(self, hosted: Hosted, sides: list[list[int]], estimate: Array) -> Array:
        if not sides:
            return np.zeros(len(self.servers))
        side_totals = self.totals.copy()
        for side in sides:
            side_totals[side] = self.totals[side].sum(axis=0)
        return self.problem.side_deviations(hosted, estimate, side_totals[[each.number for each in self.servers]])

    def _whole_vector(self, answer: Array) -> Array:
        pages = self.hosted.total_pages
        whole = np.empty((pages if self.world.is_root else 0, *answer.shape[1:]))
        parts = np.split(answer, self.hosted.offsets[1:-1])
        for numbers, values in self.world.collect([(each.shard.pages, x) for each, x in zip(self.servers, parts)]):
            whole[numbers] = values
        self.measured[""] += answer.nbytes
        return _without_lone_column(whole, 1)

    def close_segment(self) -> None:
        if self.rows:
            self.segments.append({name: np.array(column) for name, column in self.rows.items()})
            self.rows = {}

    def trajectory(self) -> dict[str, Array]:
        self.close_segment()
        return joined_rows(self.segments) | {"watched_pages": self.watched}


def _with(values: Array, rows: Array, filling: float) -> Array:
    if len(rows):
        values = values.copy()
        values[rows] = filling
    return values


def _without_lone_column(values: Array, axis: int) -> Array:
    return values.squeeze(axis) if values.shape[axis:] == (1,) else values


def _joined(parts: list[Any]) -> Array | None:
    if parts[0] is None or len(parts) == 1:
        return parts[0]
    return np.concatenate(parts)
