"""Consensus: every agent has a row of values, and all rows must become equal."""

import math
import re
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.loading import names_file
from p2p.config.schema import GraphOptions
from p2p.errors import InputError, quoted
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import TABLE, kernel
from p2p.problems.base import Check, Inspection, Problem
from p2p.problems.exchange import Exchange, Numbers, Tally
from p2p.problems.segments import Hosted

_NAMED_COMPONENTS = 3
_MOST_RANDOM_VALUES = 100_000_000


class Consensus(Problem):
    """The error is the spread: the largest difference between two honest agents in any column."""

    name = "consensus"
    error_name = "spread"
    has_agents = True

    def inspect(self, graph: Graph, config: Config) -> Inspection:
        initial = _initial_values(graph, config)
        inspection = Inspection(initial, facts={"initial_range": [initial.min(), initial.max()]})
        if flaw := self.flaw(graph):
            if not config.allow_disconnected:
                mending = "--undirected" if config.changes else "--component largest or --undirected"
                mending = self._wider_radius(config) or mending
                raise InputError(f"{flaw}. Give {mending}, or --allow-disconnected to run it anyway")
            inspection.notes.append(flaw)
        return inspection

    def _wider_radius(self, config: Config) -> str | None:
        """Name a geometric graph of the same points that has no flaw."""
        kind, *numbers = (config.graph or "").split(":")
        if kind != "geometric" or config.changes:
            return None
        from p2p.graph.generators.topologies import usual_radius
        from p2p.graph.loading import load_graph

        radius = float(numbers[1]) if len(numbers) > 1 else 0.0
        radius = max(radius, usual_radius(int(float(numbers[0]))) / 2)
        while True:
            radius = float(f"{1.1 * radius:.2g}")
            wider = f"geometric:{numbers[0]}:{radius:g}"
            if not self.flaw(load_graph(GraphOptions(graph=wider, seed=config.seed, graph_seed=config.graph_seed))):
                return f"a larger radius, as in --graph {wider}"

    def flaw(self, graph: Graph) -> str | None:
        _, closed = closed_components(graph)
        if len(closed) == 1:
            return None
        return f"no agent reaches all others, so they cannot agree: {_describe(graph, closed)}"

    def floor(self, shard: Shard, config: Config) -> Exchange[float]:
        (largest,) = (yield Tally(maxima=[np.abs(_initial_of(shard)).max(initial=0)])).maxima
        return 4 * float(np.finfo(np.float64).eps * largest)

    def check(self, shard: Shard, estimate: Array, config: Config, tolerance: float | None) -> Exchange[Check]:
        return Check(spread_of((yield Tally(maxima=honest_extremes(shard, estimate))).maxima), estimate)

    def totals(self, hosted: Hosted, estimate: Array) -> Array:
        hosted, estimate = hosted.only_honest(estimate)
        assert hosted.initial is not None
        sums = hosted.sums(np.hstack([estimate, hosted.initial]))
        return np.column_stack([np.diff(hosted.offsets), sums, hosted.maxima(np.hstack([-estimate, estimate]))])

    def deviations(self, hosted: Hosted, answer: Array, totals: Array) -> Array:
        hosted, answer = hosted.only_honest(answer)
        mean, initial_mean = _means(totals)
        squares = hosted.sums(np.square(answer - mean))
        distances = hosted.maxima(np.abs(answer - initial_mean))
        return np.column_stack([squares.sum(axis=1), distances.max(axis=1, initial=0)])

    def side_error(self, totals: Array, deviations: Array) -> float:
        return spread_of(totals[:, 1 + totals.shape[1] // 2 :].max(axis=0))

    def measures(self, totals: Array, deviations: Array) -> dict[str, float]:
        spread, (mean, initial_mean) = self.side_error(totals, deviations), _means(totals)
        disagreement = float(deviations[:, 0].sum() / max(totals[:, 0].sum(), 1))
        return {
            "error": spread,
            "spread": spread,
            "disagreement": disagreement,
            "mean_squared_error": disagreement + float(np.square(mean - initial_mean).sum()),
            "mean_distance": float(deviations[:, 1].max()),
        }

    def facts(self, totals: Array, measures: dict[str, float], tolerance: float) -> dict[str, Any]:
        mean, initial_mean = (row.squeeze() for row in _means(totals))
        agreed = mean if measures["spread"] <= tolerance else None
        return {
            "agreed_value": agreed,
            "final_mean": mean,
            "initial_mean": initial_mean,
            "mean_shift": np.abs(mean - initial_mean).max(),
            **{
                key: measures[key] for key in ("mean_distance", "mean_squared_error", "target_error") if key in measures
            },
        }


class Average(Consensus):
    """Consensus on the mean. Mass in flight can hide behind a small spread, so the check sums too."""

    def flaw(self, graph: Graph) -> str | None:
        labels, closed = closed_components(graph)
        if labels.max() == 0:
            return None
        return (
            f"the exact mean needs a strongly connected graph, but this has {labels.max() + 1:,} strong "
            f"components: {_describe(graph, closed)}"
        )

    def check(self, shard: Shard, estimate: Array, config: Config, tolerance: float | None) -> Exchange[Check]:
        initial = _initial_of(shard)
        if shard.present is None:
            totals = yield Tally(initial.sum(axis=0), honest_extremes(shard, estimate))
            mean = np.array(totals.sums) / shard.total_pages
        else:
            own = [*initial[shard.present].sum(axis=0), float(np.count_nonzero(shard.present))]
            totals = yield Tally(own, honest_extremes(shard, estimate))
            mean = np.array(totals.sums[:-1]) / max(totals.sums[-1], 1)
        distance = (totals.maxima - np.concatenate([-mean, mean])).max()
        return Check(spread_of(totals.maxima), estimate, float(distance))


def _initial_of(shard: Shard) -> Array:
    assert shard.initial is not None
    return shard.initial


def _means(totals: Array) -> Array:
    return totals[:, 1 : 1 + totals.shape[1] // 2].sum(axis=0).reshape(2, -1) / max(totals[:, 0].sum(), 1)


def honest_extremes(shard: Shard, values: Array) -> Array:
    return _extremes(values if shard.honest is None else values[shard.honest])


@kernel(TABLE)
def _extremes(values: Array) -> Array:
    """Return minus each column's minimum, then each column's maximum. A NaN makes the spread infinite."""
    columns = values.shape[1]
    ends = np.empty(2 * columns)
    for column in range(columns):
        lowest, highest = np.inf, -np.inf
        for value in values[:, column]:
            lowest = min(lowest, value)
            highest = max(highest, value) if value == value else np.inf
        ends[column], ends[columns + column] = -lowest, highest
    return ends


def spread_of(ends: Numbers) -> float:
    """Return the spread, given the maxima of all servers' `extremes`."""
    numbers = [float(end) for end in ends]
    columns = len(numbers) // 2
    widths = [highest + minus_lowest for minus_lowest, highest in zip(numbers[:columns], numbers[columns:])]
    return math.inf if any(map(math.isnan, widths)) else max(0.0, *widths)


def closed_components(graph: Graph) -> tuple[Array, Array]:
    """Return each agent's strong component, and one member of each that no link enters."""
    from scipy.sparse.csgraph import connected_components

    links = graph.adjacency()
    count, labels = connected_components(links, connection="strong")
    sources, targets = (labels[ends] for ends in links.tocoo().coords)
    entered = np.zeros(count, bool)
    entered[targets[sources != targets]] = True
    return labels, np.sort(np.unique(labels, return_index=True)[1][~entered])


def _describe(graph: Graph, closed: Array) -> str:
    members = ", ".join(quoted(graph.names[agent]) for agent in closed[:_NAMED_COMPONENTS])
    if len(closed) == 1:
        return f"1 closed component hears from no other, that of {members}"
    return f"{len(closed):,} closed components hear from no other, such as those of {members}"


def _initial_values(graph: Graph, config: Config) -> Array:
    agents, choice = graph.page_count, config.initial or "ramp"
    if graph.initial is not None:
        return np.ascontiguousarray(graph.initial.reshape(agents, -1))
    if names_file("initial", choice):
        from p2p.graph.page_files import read_initial

        return read_initial(choice, graph, config)
    if choice == "ramp":
        return np.arange(1.0, agents + 1)[:, None]
    match = re.fullmatch(r"random(?::([1-9]\d{0,8}))?", choice)
    most = max(min(_MOST_RANDOM_VALUES // agents, 1_000_000), 1000)
    if not match or int(match[1] or 1) > most:
        raise InputError(f"initial: {choice!r} is not valid; write random:COLUMNS, with 1 to {most:,} for these agents")
    # A stream of its own, apart from that of a generated graph.
    return np.random.default_rng([config.seed, 1]).random((agents, int(match[1] or 1)))


CONSENSUS, AVERAGE = Consensus(), Average()


def require_undirected(graph: Graph, setting: str) -> None:
    links = graph.adjacency().astype(bool)
    sources, targets = (links > links.T).nonzero()
    if len(sources):
        one_way = f"{quoted(graph.names[sources[0]])} to {quoted(graph.names[targets[0]])}"
        raise InputError(
            f"{setting} needs an undirected graph, but the link from {one_way} has no reverse; give --undirected"
        )
