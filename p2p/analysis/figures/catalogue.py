"""Every figure by its name, and which of them answer a part's question."""

from collections.abc import Callable, Iterator
from functools import partial

from p2p.analysis.choices import COSTS, Plot
from p2p.analysis.figures import comparison, costs, paper, recovery, timeline, tracking
from p2p.analysis.figures.style import Chart, Listing
from p2p.analysis.study import Part
from p2p.library.results import Result

# Final errors this small say nothing.
_ROUNDING = 1e-11

Exhibits = Iterator[Chart | Listing]

OF_ONE_RUN: dict[str, Callable[[Result], Exhibits]] = {
    "timeline": timeline.servers_over_time,
    "faults": costs.faults_on_the_curve,
    "tracking": tracking.tracking,
    "sides": costs.sides_of_a_split,
    "watched": paper.watched_pages,
    "operations": paper.operations,
    "node-parameters": paper.given_node_parameters,
    "regrouped-node-parameters": paper.regrouped_node_parameters,
    "approximation": paper.approximation,
    "values": paper.values,
    "link-pattern": paper.link_pattern,
    "top-pages": paper.top_pages,
    "rank-bytes": costs.rank_bytes,
    "rank-messages": costs.rank_messages,
    "traffic-map": costs.traffic_map,
    "compute-and-waiting": costs.compute_and_waiting,
    "load": costs.load,
}


def comparing(part: Part, error: float | None) -> dict[str, Callable[[], Exhibits]]:
    drawers: dict[str, Callable[[], Exhibits]] = {"cost-per-rank": partial(comparison.cost_per_rank, part)}
    for cost in COSTS:
        drawers[comparison.name_of_curves(cost)] = partial(comparison.error_against, cost, part)
    drawers["price-of-faults"] = partial(recovery.price_of_faults, part)
    return drawers | {"cost-to-reach": partial(comparison.cost_to_reach, part, error)}


def leading(part: Part) -> list[str | Plot]:
    """Return the figures that the sweep chose, or else the two that are most likely to answer it."""
    if part.choices.figures:
        return part.choices.figures
    summary, axis = part.runs[0].summary, part.axis
    has_clock = any(run.summary.get("network_seconds") for run in part.runs)
    # Runs that all end on the same error differ in what that cost. Others differ in their error.
    is_exact = all(run.summary.get("tolerance") and run.summary["stopped"] != "finished" for run in part.runs)
    if axis and (is_exact or axis == "servers"):
        effort = "rounds" if is_exact else "error"
        return ["cost-per-rank", Plot(axis, "network_seconds" if has_clock else effort), "price-of-faults"]
    if axis and any((run.outcomes["error"] or 0) > _ROUNDING for run in part.runs):
        return [Plot(axis, "error"), "error-by-round", "price-of-faults"]
    if len(part.grouped()) > 1:
        return ["error-by-network_seconds" if has_clock else "error-by-round", "error-by-bytes"]
    if summary.get("changes"):
        return ["tracking", "watched"]
    has_events = any(kind != "slow" for kind in part.runs[0].result.faults.get("kind", ()))
    first = "faults" if has_events else "error-by-round"
    if has_clock:
        return [first, "timeline"]
    return [first, "rank-bytes" if summary["servers"] > 1 else "values"]


def further(part: Part) -> list[str | Plot]:
    """Return every figure that compares the runs."""
    outcomes: list[str | list[str]] = [
        "error",
        "rounds",
        "network_seconds",
        "groups",
        ["pearson", "spearman"],
        "cycles",
    ]
    outcomes += ["links_cut", "load_imbalance", "messages_per_server"] if part.axis == "servers" else []
    return [*comparing(part, None), *(Plot(part.axis, outcome) for outcome in outcomes if part.axis)]
