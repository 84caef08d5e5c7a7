"""One look for all figures: sized for a paper's column, and readable without colour."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib import ticker
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind safe palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = "os^Dv<>P"
DASHES = ("-", "--", "-.", ":") * 2
RC: Any = {
    "axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=DASHES),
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
_LONGEST_LABEL, _MOST_LINES = 48, 4


@dataclass
class Listing:
    """A table that stands among the figures."""

    name: str
    caption: str
    data: dict[str, list[Any]]


@dataclass
class Chart:
    name: str
    caption: str
    figure: Any
    # What is drawn, as columns. If none are given, they are those of its lines.
    data: dict[str, Any] = field(default_factory=dict)
    # Those of the figure's that are this chart's.
    axes: list[Any] = field(default_factory=list)
    # What its reader must know, even with no caption.
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.caption = " ".join([self.caption, *self.doubts])
        self.axes = self.axes or self.figure.axes
        for axes in self.axes:
            for axis in (axes.xaxis, axes.yaxis):
                _plain_ticks(axis)
        self.data = self.data or _points_of_lines(self.figure)


def _points_of_lines(figure: Figure) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"series": [], "x": [], "y": []}
    for line in (line for axes in figure.axes for line in axes.lines):
        # A level line across the axes has no x of its own.
        if line.get_transform() == line.axes.transData:  # type: ignore[union-attr]
            x, y = np.asarray(line.get_xydata()).T.tolist()
            label = str(line.get_label())
            for name, values in (("series", ["" if label.startswith("_") else label] * len(x)), ("x", x), ("y", y)):
                columns[name] += values
    return columns


def _plain_ticks(axis: Any) -> None:
    """Write 0.02 and 3 M, where Matplotlib would write powers of ten on a short axis or in a corner."""
    low, high = sorted(axis.get_view_interval())
    plain = ticker.EngFormatter() if 1e4 <= high < 1e15 else ticker.StrMethodFormatter("{x:g}")
    if isinstance(axis.get_major_locator(), ticker.FixedLocator):
        return
    if axis.get_scale() == "log" and high < 200 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(5))
        axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_formatter(plain)
    elif axis.get_scale() == "linear" and 1e5 <= high < 1e15 and high > 1.1 * low:
        axis.set_major_formatter(plain)


def new_axes(x_label: str, y_label: str, log: str = "", whole_x: bool = False) -> tuple[Figure, Any]:
    """`log` names the logarithmic axes."""
    figure = Figure(figsize=(4.8, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
    if whole_x and "x" not in log:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
    return figure, axes


def as_label(text: str, line: int | None = None) -> str:
    """Keep users' text literal: Matplotlib reads $ as maths, and hides a label that starts with _.

    It is cut in the middle if it is long or, given the letters of a `line`, first broken into a few of those.
    """
    text = "".join(letter if letter.isprintable() else "?" for letter in text.removeprefix("http://"))
    longest = _MOST_LINES * line if line else _LONGEST_LABEL
    if len(text) > longest:
        text = f"{text[: longest // 2 - 2]}...{text[-longest // 2 :]}"
    text = textwrap.fill(text, max(line, 8)) if line else text
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """Put one legend for all panels under them, where it hides no data."""
    entries = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        lines = [line for label in entries for line in label.splitlines()]
        columns = max(1, min(len(entries), int(15 * figure.get_figwidth()) // (max(map(len, lines)) + 8)))
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(lines) // columns))
        legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        for sample in legend.get_lines():
            sample.set_markersize(max(sample.get_markersize(), 4))
