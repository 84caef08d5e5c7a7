"""What one run cost each rank, and the faults that it met."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.colors import ListedColormap, LogNorm

from p2p.analysis.figures.recovery import heals
from p2p.analysis.figures.style import COLOURS, Chart, Listing, add_legend, new_axes
from p2p.analysis.study import error_curve
from p2p.arrays import Array
from p2p.library.results import Result

# Viridis without its yellow end, which is lost against white.
_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.8, 0, 128)))
_MOST_BARS = 64
_MOST_SPANS = 300


def _stacked(name: str, caption: str, y_label: str, layers: dict[str, Array], received: Array | None = None) -> Chart:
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
    if received is not None:
        size = 12 if len(ranks) <= _MOST_BARS // 4 else 3
        axes.plot(ranks, received, linestyle="", marker="_", markersize=size, color="black", label="received")
        layers = layers | {"received": received}
    axes.grid(axis="x", visible=False)
    add_legend(figure)
    return Chart(name, caption, figure, {"rank": ranks, **layers})


def cells_of(table: Array, rows: str, columns: str, unit: str) -> dict[str, Array]:
    """Return a table's entries that are not zero, as columns."""
    return {**dict(zip((rows, columns), np.nonzero(table))), unit: table[table != 0]}


def rank_bytes(result: Result) -> Iterator[Chart]:
    traffic = result.traffic
    if traffic["bytes"].any():
        wire, payload, lost = (traffic[name].sum(axis=1) for name in ("wire_bytes", "bytes", "dropped_bytes"))
        layers = {"payload": payload + traffic["collective_bytes"], "payload that was lost": lost}
        layers["headers"] = wire - payload - lost
        caption = f"Bytes that each rank put on the wire: {wire.mean():,.0f} on average, and {wire.max():,} at most."
        received = traffic["wire_bytes"].sum(axis=0)
        caption += f" The most that was sent to one is {received.max():,}."
        yield _stacked("rank-bytes", caption, "traffic on the wire (bytes)", layers, received)


def rank_messages(result: Result) -> Iterator[Chart]:
    traffic = result.traffic
    if traffic["bytes"].any():
        layers = {
            "handed to MPI": traffic["messages"].sum(axis=1),
            "dropped on the way": traffic["dropped"].sum(axis=1),
        }
        yield _stacked("rank-messages", "Messages that each rank sent.", "messages", layers)


def traffic_map(result: Result) -> Iterator[Chart]:
    table = result.traffic["wire_bytes"]
    if not table.any():
        return
    figure, axes = new_axes("receiving rank", "sending rank", whole_x=True)
    counts = np.ma.masked_equal(table, 0)
    norm = LogNorm(counts.min(), max(counts.max(), 10 * counts.min()))
    figure.colorbar(axes.imshow(counts, cmap=_SHADES, norm=norm, interpolation="none"), label="wire bytes")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    axes.grid(False)
    caption = "Wire bytes from rank to rank. White pairs exchanged none."
    yield Chart("traffic-map", caption, figure, cells_of(table, "sender", "receiver", "wire_bytes"))


def compute_and_waiting(result: Result) -> Iterator[Chart]:
    if len((servers := result.servers).get("links", ())) > 1:
        layers = {"computing": servers["compute_seconds"], "waiting": servers["waiting_seconds"]}
        aside = "" if result.summary["transport"] == "mpi" else " Simulated servers take turns, so none waits."
        yield _stacked("compute-and-waiting", f"Compute against waiting.{aside}", "time (s)", layers)


def load(result: Result) -> Iterator[Chart]:
    if len((servers := result.servers).get("links", ())) > 1:
        layers = {"links inside the rank": servers["links"] - servers["cut_links"], "links cut": servers["cut_links"]}
        yield _stacked("load", "Load balance, and links cut by the partition.", "links", layers)


def faults_on_the_curve(result: Result) -> Iterator[Chart | Listing]:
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
    yield from heals(result)


def sides_of_a_split(result: Result) -> Iterator[Chart]:
    sides = result.trajectory.get("side_error")
    if sides is None or not (sides > 0).any():
        return
    errors, name = error_curve(result)
    figure, axes = new_axes("rounds", name, "y", whole_x=True)
    for at, curve in enumerate([errors, *sides.T][: len(COLOURS)]):
        axes.plot(result.trajectory["round"], np.where(curve > 0, curve, np.nan), label=f"side {at}" if at else "all")
    add_legend(figure)
    scaled = " Each side is scaled to its true share of PageRank." if result.summary["problem"] == "pagerank" else ""
    yield Chart("sides", f"The {name} of each side while the network is split.{scaled}", figure)
