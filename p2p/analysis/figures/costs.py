"""What one run cost each rank, and the faults that it met."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from p2p.analysis.figures.style import COLOURS, Chart, add_legend, new_axes
from p2p.analysis.study import error_curve
from p2p.arrays import Array
from p2p.library.results import Result

# Viridis without its yellow end, which is lost against white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.8, 0, 128)))
_MOST_BARS = 64
_MOST_SPANS = 300


def _stacked(y_label: str, layers: dict[str, Array]) -> Figure:
    figure, axes = new_axes("rank", y_label, whole_x=True)
    ranks = np.arange(len(next(iter(layers.values()))))
    below = np.zeros(len(ranks))
    for colour, hatch, (label, values) in zip(COLOURS, ("", "///", ".."), layers.items()):
        if values.any() and len(ranks) <= _MOST_BARS:
            axes.bar(
                ranks, values, bottom=below, label=label, color=colour, hatch=hatch, edgecolor="white", linewidth=0
            )
        elif values.any():
            axes.fill_between(ranks, below, below + values, step="mid", label=label, color=colour, linewidth=0)
        below = below + values
    axes.grid(axis="x", visible=False)
    add_legend(figure)
    return figure


def heat_map(table: Array, x_label: str, y_label: str, unit: str, size: int) -> Figure:
    """Draw counts on a logarithmic scale, with zero left white. Both axes run from 0 to `size`."""
    figure, axes = new_axes(x_label, y_label, whole_x=True)
    counts = np.ma.masked_equal(table, 0)
    norm = LogNorm(counts.min(), max(counts.max(), 10 * counts.min()))
    extent = (-0.5, size - 0.5, size - 0.5, -0.5)
    figure.colorbar(axes.imshow(counts, cmap=_SHADES, norm=norm, extent=extent, interpolation="none"), label=unit)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.grid(False)
    return figure


def per_rank(result: Result) -> Iterator[Chart]:
    traffic, servers = result.traffic, result.servers
    if not traffic["bytes"].any():
        return
    wire, payload, lost = (traffic[name].sum(axis=1) for name in ("wire_bytes", "bytes", "dropped_bytes"))
    layers = {
        "payload": payload + traffic["collective_bytes"],
        "payload that was lost": lost,
        "headers": wire - payload - lost,
    }
    yield Chart("rank-bytes", "Bytes that each rank put on the wire.", _stacked("traffic on the wire (bytes)", layers))
    layers = {"handed to MPI": traffic["messages"].sum(axis=1), "dropped on the way": traffic["dropped"].sum(axis=1)}
    yield Chart("rank-messages", "Messages that each rank sent.", _stacked("messages", layers))
    figure = heat_map(traffic["wire_bytes"], "receiving rank", "sending rank", "wire bytes", len(traffic["bytes"]))
    yield Chart("traffic-map", "Wire bytes from rank to rank. White pairs exchanged none.", figure)
    if servers:
        layers = {"computing": servers["compute_seconds"], "waiting": servers["waiting_seconds"]}
        aside = " Simulated servers take turns, so none waits." * (result.summary["transport"] != "mpi")
        yield Chart("compute-and-waiting", f"Compute against waiting.{aside}", _stacked("time (s)", layers))
        layers = {"links inside the rank": servers["links"] - servers["cut_links"], "links cut": servers["cut_links"]}
        yield Chart("load", "Load balance, and links cut by the partition.", _stacked("links", layers))


def faults_on_the_curve(result: Result) -> Iterator[Chart]:
    events, (errors, name) = result.faults, error_curve(result)
    kinds = [kind for kind in dict.fromkeys(events.get("kind", ())) if kind != "slow"]
    if not kinds or not (errors > 0).any():
        return
    figure, axes = new_axes("rounds", name, "y", whole_x=True)
    rounds = result.trajectory["round"]
    axes.plot(rounds, np.where(errors > 0, errors, np.nan), color="black")
    for colour, hatch, kind in zip(COLOURS, ("", "///", "\\\\\\", "..", "xx", "--", "||", "++"), kinds):
        chosen = events["kind"] == kind
        spans = np.unique(np.column_stack([events["start"], events["end"]])[chosen], axis=0)[:_MOST_SPANS]
        for at, (start, end) in enumerate(spans):
            style = {"facecolor": colour, "edgecolor": colour, "hatch": hatch, "alpha": 0.3, "linewidth": 0.5}
            axes.axvspan(start, min(end, rounds[-1]), label=None if at else kind, **style)
    add_legend(figure)
    yield Chart("faults", "Outages and crashes, drawn on the error curve.", figure)


def sides_of_a_split(result: Result) -> Iterator[Chart]:
    sides = result.trajectory.get("side_error")
    if sides is None or not (sides > 0).any():
        return
    errors, name = error_curve(result)
    figure, axes = new_axes("rounds", name, "y", whole_x=True)
    for at, curve in enumerate([errors, *sides.T][: len(COLOURS)]):
        axes.plot(result.trajectory["round"], np.where(curve > 0, curve, np.nan), label=f"side {at}" if at else "all")
    add_legend(figure)
    scaled = " Each side is scaled to its true share of PageRank." * (result.summary["problem"] == "pagerank")
    yield Chart("sides", f"The {name} of each side while the network is split.{scaled}", figure)
