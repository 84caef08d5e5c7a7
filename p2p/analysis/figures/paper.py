"""The figures of Ishii and Tempo's paper, for one run."""

from collections.abc import Iterator

import numpy as np

from p2p.analysis.figures.costs import heat_map
from p2p.analysis.figures.style import COLOURS, Chart, add_legend, as_label, new_axes
from p2p.arrays import Array
from p2p.library.results import Result

_MOST_POINTS = 50_000


def _thinned(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(np.int64)


def _dots(count: int) -> dict:
    return {"linestyle": "", "marker": "o", "markersize": 5 if count < 100 else 1.5, "rasterized": count > 1000}


def link_pattern(result: Result) -> Iterator[Chart]:
    pages = len(result.values)
    if (density := result.graph.get("link_density")) is not None and density.any():
        yield Chart("link-pattern", "The link pattern.", heat_map(density.T, "from page", "to page", "links", pages))


def values(result: Result) -> Iterator[Chart]:
    pages = len(result.values)
    if result.summary["problem"] == "pagerank" and (result.values > 0).any():
        figure, axes = new_axes("page", "PageRank", "y" * (pages > 100), whole_x=True)
        shown = np.union1d(_thinned(pages), np.argsort(-result.values)[:1000])
        axes.plot(shown, result.values[shown], **_dots(pages))
        yield Chart("values", "PageRank values, in the order of the pages.", figure)


def watched_pages(result: Result) -> Iterator[Chart]:
    trajectory, is_pagerank = result.trajectory, result.summary["problem"] == "pagerank"
    if not len(trajectory.get("watched_pages", ())) or len(trajectory["round"]) < 3:
        return
    rounds, gossip = trajectory["round"][1:], result.summary["protocol"] == "gossip"
    quantity = "time average y" if gossip else "PageRank estimate" if is_pagerank else "agent's value"
    figure, axes = new_axes("rounds", quantity, "x")
    for at, (colour, page) in enumerate(zip(COLOURS, trajectory["watched_pages"])):
        values = trajectory["watched_y"][1:, at].reshape(len(rounds), -1)[:, 0]
        axes.plot(rounds, values, label=as_label(str(result.names[page])))
        if result.reference is not None:
            axes.axhline(result.reference[page], color=colour, linestyle="-", linewidth=0.6, alpha=0.7)
    add_legend(figure)
    if is_pagerank:
        limits = " Thin level lines are their limits." * (result.reference is not None)
        yield Chart("time-averages", f"{'Time averages' if gossip else 'Estimates'} of watched pages.{limits}", figure)
    else:
        yield Chart("consensus", "Consensus trajectories of watched agents (first column).", figure)


def aggregation(result: Result) -> Iterator[Chart]:
    if not result.aggregate:
        return
    pages = len(result.values)
    shown = _thinned(pages)
    figure, axes = new_axes("pages, sorted by node parameter", "node parameter (external share)", whole_x=True)
    sizes = np.bincount(result.aggregate["group"])[result.aggregate["group"]]
    axes.plot(shown, np.sort(result.aggregate["given_node_parameter"])[shown], label="given groups")
    grouped = np.sort(result.aggregate["node_parameter"][sizes > 1])
    axes.plot(_thinned(len(grouped)), grouped[_thinned(len(grouped))], label="regrouped, singles left out")
    axes.axhline(result.summary["delta"], color="black", linestyle=":", linewidth=1, label="delta")
    add_legend(figure)
    yield Chart("node-parameters", "Node parameters, before and after regrouping.", figure)
    if result.reference is not None:
        exact, found = result.reference[shown], result.values[shown]
        figure, axes = new_axes("PageRank x*", "aggregated solve x'", "xy" * (pages > 100))
        positive = (exact > 0) & (found > 0)
        axes.plot(exact[positive], found[positive], label="pages", **_dots(pages))
        ends = [exact[exact > 0].min(), exact.max()]
        axes.plot(ends, ends, color="black", linewidth=0.8, label="x' = x*")
        add_legend(figure)
        left_out = f" Pages left out as not positive: {np.count_nonzero(~positive):,}." * (not positive.all())
        yield Chart("approximation", f"The aggregated solve against PageRank.{left_out}", figure)
