"""One look for all figures: sized for a paper's column, and readable without colour."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib import ticker
from matplotlib.figure import Figure

from p2p.arrays import Array

# Okabe and Ito's colour-blind safe palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = "os^Dv<>P"
RC: Any = {
    "axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=["-", "--", "-.", ":"] * 2),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "svg.hashsalt": "p2p",
}
_LONGEST_LABEL = 48


@dataclass
class Chart:
    name: str
    caption: str
    figure: Figure

    def __post_init__(self) -> None:
        for axes in self.figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                _plain_ticks(axis)


def _plain_ticks(axis: Any) -> None:
    """Write 0.02 and 3 M, where Matplotlib would write powers of ten on a short axis or in a corner."""
    low, high = sorted(axis.get_view_interval())
    plain = ticker.EngFormatter() if high >= 1e4 else ticker.StrMethodFormatter("{x:g}")
    if isinstance(axis.get_major_locator(), ticker.FixedLocator):
        return
    if axis.get_scale() == "log" and high < 200 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(5))
        axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_formatter(plain)
    elif axis.get_scale() == "linear" and high >= 1e5 and high > 1.1 * low:
        axis.set_major_formatter(plain)


def new_axes(x_label: str, y_label: str, log: str = "", whole_x: bool = False) -> tuple[Figure, Any]:
    """`log` names the logarithmic axes."""
    figure = Figure(figsize=(4.8, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
    if whole_x and "x" not in log:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
    return figure, axes


def as_label(text: str) -> str:
    """Keep users' text literal: Matplotlib reads $ as maths, and hides a label that starts with _."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text.removeprefix("http://"))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2 - 2]}...{text[-_LONGEST_LABEL // 2 :]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """Put the legend under the axes, where it hides no data."""
    labels = figure.axes[0].get_legend_handles_labels()[1]
    if labels:
        columns = max(1, min(len(labels), 72 // (max(map(len, labels)) + 8)))
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(labels) // columns))
        figure.legend(loc="outside lower center", ncols=columns)


def draw_band(axes: Any, x: Array, rows: Any, label: str, marker: str = "") -> None:
    """Draw the median of the seeds, and a band from the lowest to the highest."""
    lowest, median, highest = np.array([np.percentile(row, [0, 50, 100]) for row in rows]).T
    (line,) = axes.plot(x, median, label=as_label(label), marker=marker)
    axes.fill_between(x, lowest, highest, color=line.get_color(), alpha=0.2, linewidth=0)
