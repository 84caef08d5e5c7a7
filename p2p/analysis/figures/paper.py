"""The figures of Ishii and Tempo's paper, for one run."""

from collections.abc import Iterator

import numpy as np

from p2p.analysis.figures.costs import cells_of
from p2p.analysis.figures.style import COLOURS, Chart, Listing, add_legend, as_label, new_axes
from p2p.arrays import Array
from p2p.library.results import Result

_MOST_POINTS = 50_000


def _thinned(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(np.int64)


def _dots(count: int) -> dict:
    return {"linestyle": "", "marker": "o", "markersize": 5 if count < 100 else 1.5, "rasterized": count > 1000}


def link_pattern(result: Result) -> Iterator[Chart]:
    density, pages = result.graph.get("link_density"), len(result.values)
    if density is None or not density.any():
        return
    to_dangling = result.graph.get("dangling_density", np.zeros_like(density))
    figure, axes = new_axes("from page", "to page", whole_x=True)
    for table, colour, label in (
        (density - to_dangling, "black", "links"),
        (to_dangling, COLOURS[1], "links to dangling pages"),
    ):
        if table.any():
            places = (np.array(np.nonzero(table)) + 0.5) * pages / len(table) - 0.5
            style = {"markersize": 0.7 if len(table) > 100 else 200 / (len(table) + 30), "markeredgewidth": 0}
            axes.plot(*places, linestyle="", marker="s", color=colour, label=label, rasterized=True, **style)
    axes.set(xlim=(-0.5, pages - 0.5), ylim=(pages - 0.5, -0.5))
    axes.grid(False)
    add_legend(figure)
    caption = "The link pattern."
    if pages > len(density):
        caption += f" A dot stands for the links between two ranges of about {pages / len(density):.0f} pages."
    if result.config["dangling"] == "back":
        caption += " The links back from dangling pages are shown too."
    data = cells_of(density, "from_range", "to_range", "links") | {"to_dangling_pages": to_dangling[density != 0]}
    yield Chart("link-pattern", caption, figure, data)


def top_pages(result: Result) -> Iterator[Listing]:
    if result.summary["problem"] == "pagerank" and result.top(1):
        names, scores = map(list, zip(*result.top(5)))
        yield Listing("top-pages", "The pages with the highest PageRank.", {"page": names, "PageRank": scores})


def values(result: Result) -> Iterator[Chart]:
    pages = len(result.values)
    if result.summary["problem"] == "pagerank" and (result.values > 0).any():
        figure, axes = new_axes("page", "PageRank", "y" if pages > 100 else "", whole_x=True)
        shown = np.union1d(_thinned(pages), np.argsort(-result.values)[:1000])
        axes.plot(shown, result.values[shown], **_dots(pages))
        yield Chart("values", "PageRank values, in the order of the pages.", figure)


def watched_pages(result: Result) -> Iterator[Chart]:
    trajectory = result.trajectory
    is_pagerank = result.summary["problem"] == "pagerank"
    if not len(trajectory.get("watched_pages", ())) or len(trajectory["round"]) < 3:
        return
    rounds = trajectory["round"][1:]
    gossip = result.summary["protocol"] == "gossip"
    quantity = "PageRank estimate" if is_pagerank else "agent's value"
    has_changed = bool(result.summary.get("changes"))
    figure, axes = new_axes("rounds", "time average y" if gossip else quantity, "" if has_changed else "x")
    for at, (colour, page) in enumerate(zip(COLOURS, trajectory["watched_pages"])):
        values = trajectory["watched_y"][1:, at].reshape(len(rounds), -1)[:, 0]
        axes.plot(rounds, values, label=as_label(str(result.names[page])))
        if result.reference is not None:
            axes.axhline(result.reference[page], color=colour, linestyle="-", linewidth=0.6, alpha=0.7)
    add_legend(figure)
    if is_pagerank:
        limits = (
            ""
            if result.reference is None
            else f" Thin level lines are their true PageRank{' at the end' * has_changed}."
        )
        yield Chart("time-averages", f"{'Time averages' if gossip else 'Estimates'} of watched pages.{limits}", figure)
    else:
        yield Chart("consensus", "Consensus trajectories of watched agents (first column).", figure)


def _node_parameters(result: Result, prefix: str, name: str, caption: str) -> Iterator[Chart]:
    if not result.aggregate:
        return
    groups = result.aggregate[f"{prefix}group"]
    parameters = result.aggregate[f"{prefix}node_parameter"]
    shown = _thinned(len(groups))
    is_single = np.bincount(groups)[groups] == 1
    figure, axes = new_axes("page", "node parameter (external share)", whole_x=True)
    for single, colour, label in ((False, "black", "in larger groups"), (True, COLOURS[1], "single groups")):
        if len(pages := shown[is_single[shown] == single]):
            axes.plot(pages, parameters[pages], color=colour, label=label, **_dots(len(groups)))
    delta = result.summary["delta"]
    axes.axhline(delta, color=COLOURS[0], linestyle="--", linewidth=1, label=f"delta {delta:.3g}")
    add_legend(figure)
    yield Chart(name, f"{caption} There are {len(np.unique(groups)):,} groups.", figure)


def given_node_parameters(result: Result) -> Iterator[Chart]:
    return _node_parameters(result, "given_", "node-parameters", "Each page's node parameter, in the given groups.")


def regrouped_node_parameters(result: Result) -> Iterator[Chart]:
    return _node_parameters(result, "", "regrouped-node-parameters", "Each page's node parameter, after regrouping.")


def approximation(result: Result) -> Iterator[Chart]:
    if not result.aggregate or result.reference is None:
        return
    pages, slope = len(result.values), result.summary.get("slope")
    shown = np.union1d(_thinned(pages), np.argsort(-result.reference)[:1000])
    figure, axes = new_axes("PageRank x*", "aggregated solve x'")
    axes.plot(result.reference[shown], result.values[shown], label="pages", **_dots(pages) | {"markersize": 3})
    ends = np.array([0, result.reference.max()])
    axes.plot(ends, ends, color="black", linestyle=":", linewidth=0.8, label="x' = x*")
    if slope is not None:
        fitted = result.values.mean() + slope * (ends - result.reference.mean())
        axes.plot(
            ends, fitted, color=COLOURS[1], linestyle="-", linewidth=0.8, label=f"least squares: slope {slope:.3f}"
        )
    add_legend(figure)
    fit = "" if slope is None else f" The fitted slope is {slope:.3f}."
    yield Chart("approximation", f"The aggregated solve against PageRank.{fit}", figure)


def operations(result: Result) -> Iterator[Listing]:
    if counts := result.summary.get("operations"):
        data = {
            "method": ["original", "aggregated, global step", "aggregated, local step"],
            "steps": [counts["original_steps"], counts["global_steps"], 1],
            "operations": [counts[key] for key in ("original", "global", "local")],
        }
        caption = "Operation counts, by the paper's formulas. The original takes as many power steps as guarantee the "
        yield Listing("operations", f"{caption}tolerance, and the global step as many as this run took.", data)
