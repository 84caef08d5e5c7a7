"""Drawing many series in one figure: in as many small panels as it takes to tell all apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from p2p.analysis.figures.style import COLOURS, DASHES, MARKERS, add_legend, as_label
from p2p.analysis.study import Part, Run
from p2p.arrays import Array

_COMFORTABLE = 6
_HIT_A_LIMIT: Any = {
    "marker": "x",
    "color": "black",
    "linestyle": "",
    "markersize": 9,
    "label": "hit a limit",
    "zorder": 3,
}


@dataclass
class Series:
    """At each x: the lowest, median and highest value over the seeds, and whether some run there hit a limit."""

    x: Array
    values: Array
    hit_a_limit: Array

    @classmethod
    def of(cls, x: Any, rows: Any, hit_a_limit: Any) -> "Series":
        return cls(
            np.asarray(x), np.array([[min(row), np.median(row), max(row)] for row in rows]), np.array(hit_a_limit)
        )


# By the title of a panel, then by the label of a series.
Panels = dict[str, dict[str, Series]]


def arrange(
    part: Part, x: str | None, series: list[str], panels: list[str], measure: Callable[[list[Run]], Series | None]
) -> Panels:
    """Runs that differ in a setting never share a series: what is not asked for goes where there is room."""
    rest = [key for key in part.varied if key not in (x, *series, *panels)]
    if series:
        panels = [*panels, *rest]
    else:
        series, panels = rest, list(panels)
        while len(series) > 1 and len(part.grouped(series)) > _COMFORTABLE:
            panels.append(fewest := min(series, key=lambda key: len(part.grouped([key]))))
            series = [key for key in series if key != fewest]
    labels = list(part.grouped(series))
    arranged: Panels = {}
    for title, runs in part.grouped(panels).items():
        for label, group in part.grouped(series, runs).items():
            if (found := measure(group)) is not None:
                # There are only so many colours.
                more = f"set {labels.index(label) // len(COLOURS) + 1}" if len(labels) > len(COLOURS) else ""
                arranged.setdefault(", ".join(filter(None, [title, more])), {})[label] = found
    return arranged


def draw_panels(panels: Panels, x_label: str, y_label: str, marked: bool) -> tuple[Figure, dict[str, list[Any]]]:
    """Return the figure, whose panels share their axes, and its data."""
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.8, 3.4) if len(panels) == 1 else (7.2, 0.6 + 2.5 * rows), layout="constrained")
    labels = list(dict.fromkeys(label for panel in panels.values() for label in panel))
    has_sets, first = len(labels) > len(COLOURS), None
    for at, (title, panel) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, columns, at + 1, sharex=first, sharey=first)
        first = first or axes
        axes.set_title(as_label(title), fontsize=9)
        if at >= len(panels) - columns:
            axes.set_xlabel(as_label(x_label))
        if at % columns == 0:
            axes.set_ylabel(y_label)
        for label, series in panel.items():
            _draw(axes, series, label, labels.index(label) % len(COLOURS), marked)
        if has_sets:
            axes.legend(fontsize=6)
    for axes, panel in zip(figure.axes, panels.values()):
        for series in panel.values():
            if series.hit_a_limit.any():
                axes.plot(series.x[series.hit_a_limit], series.values[series.hit_a_limit, 1], **_HIT_A_LIMIT)
    if not has_sets:
        add_legend(figure)
    return figure, _data_of(panels)


def _draw(axes: Any, series: Series, label: str, style: int, marked: bool) -> None:
    lowest, median, highest = series.values.T
    marker = MARKERS[style] if marked or len(median) < 5 else ""
    dashes = "" if series.x.dtype.kind == "U" else DASHES[style]
    axes.plot(series.x, median, label=as_label(label), color=COLOURS[style], linestyle=dashes, marker=marker)
    if (lowest < highest).any() and dashes:
        axes.fill_between(series.x, lowest, highest, color=COLOURS[style], alpha=0.2, linewidth=0)
    elif (lowest < highest).any():
        axes.vlines(series.x, lowest, highest, color=COLOURS[style])


def _data_of(panels: Panels) -> dict[str, list[Any]]:
    rows = [
        (title, label, x, values[1], values[0], values[2], limited)
        for title, panel in panels.items()
        for label, series in panel.items()
        for x, values, limited in zip(series.x.tolist(), series.values.tolist(), series.hit_a_limit.tolist())
    ]
    return dict(zip(("panel", "series", "x", "y", "lowest", "highest", "hit_a_limit"), map(list, zip(*rows))))


def choose_scales(figure: Figure, panels: Panels) -> None:
    """Take a logarithmic scale where values span much. A linear one that would hide the zero starts there."""
    axes = figure.axes[0]
    every = [series for panel in panels.values() for series in panel.values()]
    places = np.unique(np.concatenate([each.x for each in every]))
    values = np.vstack([each.values for each in every])
    if places.dtype.kind != "U" and 0 < 25 * places[0] < places[-1]:
        axes.set_xscale("log")
        if len(places) <= 12:
            axes.set_xticks(places, [f"{x:g}" for x in places])
            axes.set_xticks([], minor=True)
    elif (
        places.dtype.kind == "i" and len(places) <= 8 and np.diff(places).min(initial=places[-1]) >= np.ptp(places) / 16
    ):
        axes.set_xticks(places)
    elif places.dtype.kind == "i":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True))
    elif places.dtype.kind == "U":
        axes.set_xlim(-0.5, len(places) - 0.5)
    if 0 < 20 * values.min() < values.max():
        axes.set_yscale("log")
    elif values.min() >= 0 and values.max() > 1.5:
        axes.set_ylim(0, 1.08 * values.max())
