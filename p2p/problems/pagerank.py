"""PageRank: x = (1-m) A x + m v. An estimate may have any positive scale."""

import math
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.loading import names_file
from p2p.errors import InputError
from p2p.graph.model import Graph, distribution
from p2p.graph.shard import Shard
from p2p.problems.base import Check, Inspection, Problem, wants_reference
from p2p.problems.certificate import certify, smallest_bound
from p2p.problems.exchange import Exchange, at_once
from p2p.problems.reference import DIRECT_SOLVE_PAGES, reference_solve
from p2p.problems.segments import Hosted


class PageRank(Problem):
    name = "pagerank"
    error_name = "error_bound"
    measures_itself = False
    ranks_pages = True

    def inspect(self, graph: Graph, config: Config) -> Inspection:
        inspection = Inspection()
        if graph.initial is not None:
            inspection.initial = distribution(graph.initial, "initial")
        elif config.initial is not None:
            from p2p.graph.page_files import read_distribution

            if not names_file("initial", config.initial):
                raise InputError(f"initial: {config.initial} is for consensus; PageRank takes a file")
            inspection.initial = read_distribution(config.initial, graph, config, "initial value")
        if inspection.initial is not None:
            # Protocols let dangling mass vanish, so the vector that they tend to sums to less than 1.
            dangling = inspection.initial[np.diff(graph.offsets[:]) == 0].sum()
            m = 1 - config.damping
            inspection.initial_scale = m / (m + config.damping * dangling)
        # The central solve takes longer as damping nears 1, unless the graph is small enough to factor.
        effort = 1 if graph.page_count <= DIRECT_SOLVE_PAGES else max(1, 0.1 / (1 - config.damping))
        if wants_reference(graph, config, effort):
            inspection.reference = reference_solve(graph, config.damping)
        return inspection

    def floor(self, shard: Shard, config: Config) -> Exchange[float]:
        return at_once(smallest_bound(config.damping))

    def check(self, shard: Shard, estimate: Array, config: Config, tolerance: float | None) -> Exchange[Check]:
        return certify(shard, estimate, config.damping, tolerance)

    def totals(self, hosted: Hosted, estimate: Array) -> Array:
        mass = hosted.sums(estimate)
        return np.hstack([mass, np.zeros_like(mass) if hosted.reference is None else hosted.sums(hosted.reference)])

    def answer(self, estimate: Array, totals: Array) -> Array:
        total = totals[:, 0].sum()
        return estimate / (total if total > 0 else 1.0)

    def deviations(self, hosted: Hosted, answer: Array, totals: Array) -> Array:
        if hosted.reference is None:
            return np.full((len(hosted.offsets) - 1, 2), math.nan)
        distances = np.abs(answer - hosted.reference)
        return np.hstack([hosted.sums(distances), hosted.sums(np.square(distances)) / hosted.total_pages])

    def side_deviations(self, hosted: Hosted, estimate: Array, side_totals: Array) -> Array:
        """A side cannot know the other's total, so it is scaled to its own true share."""
        mass, share = side_totals.T
        scales = np.repeat(np.divide(share, mass, out=np.ones(len(mass)), where=mass > 0), np.diff(hosted.offsets))
        return self.deviations(hosted, estimate * scales if len(estimate) else estimate, side_totals)[:, 0]

    def side_error(self, totals: Array, deviations: Array) -> float:
        return float(deviations.sum())

    def measures(self, totals: Array, deviations: Array) -> dict[str, float]:
        return {"error": float(deviations[:, 0].sum()), "mean_squared_error": float(deviations[:, 1].sum())}

    def facts(self, totals: Array, measures: dict[str, float], tolerance: float) -> dict[str, Any]:
        return {} if math.isnan(measures["error"]) else {key: measures[key] for key in ("error", "mean_squared_error")}


PAGERANK = PageRank()
