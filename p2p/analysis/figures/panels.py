"""Drawing many series in one figure: in as many small panels as it takes to tell all apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from p2p.analysis.choices import Plot
from p2p.analysis.figures.style import COLOURS, DASHES, MARKERS, add_legend, as_label
from p2p.analysis.study import Part, Run
from p2p.arrays import Array
from p2p.errors import InputError, counted

_COMFORTABLE, _LETTERS_AN_INCH = 6, 14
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
    """At each x: the low end of a band over the seeds, their average and its high end; and if some run hit a limit."""

    x: Array
    values: Array
    hit_a_limit: Array
    seeds: Array

    @classmethod
    def of(cls, x: Any, rows: Any, hit_a_limit: Any, average: str = "median") -> "Series":
        """`rows` has, for each x, a value for each seed. One that diverged, or never got there, is infinite."""
        with np.errstate(invalid="ignore"):
            values = np.array([_band(np.asarray(row, float), average) for row in rows])
        values[~np.isfinite(values)] = np.nan
        return cls(np.asarray(x), values, np.array(hit_a_limit), np.array([len(row) for row in rows]))

    def take_the_band_of_the_logarithm(self) -> None:
        """By the delta method. A plain confidence band can reach below zero, where a logarithmic axis has no place."""
        _, mean, high = self.values.T
        width = np.exp(np.divide(high - mean, mean, out=np.zeros(len(mean)), where=mean > 0).clip(max=20))
        self.values = np.column_stack([mean / width, mean, mean * width])


def _band(values: Array, average: str) -> tuple[float, float, float]:
    if average == "median" or len(values) == 1:
        return values.min(), float(np.median(values)), values.max()
    from scipy.special import stdtrit

    mean, half = values.mean(), stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values))
    return mean - half, mean, mean + half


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


class Canvas(NamedTuple):
    """Where panels go: on a new figure that `make_figure` gives, or on the caller's own axes."""

    make_figure: Callable[..., Figure] = Figure
    axes: Any = None


def draw_panels(
    panels: Panels, x_label: str, y_label: str, marked: bool, plot: Plot, canvas: Canvas | None
) -> tuple[list[Any], dict[str, list[Any]]]:
    """Return the axes of each panel, which share their scales, and the data."""
    canvas, width = canvas or Canvas(), plot.width
    columns = min(len(panels), 2) if (width or 7) > 5 else 1
    rows = -(-len(panels) // columns)
    width = width or (4.8 if len(panels) == 1 else 7.2)
    height = 0.71 * width if len(panels) == 1 else 0.6 + 0.6 * rows * width / columns * (1.15 if columns > 1 else 1)
    height = plot.height or height
    every: list[Any] = []
    if canvas.axes is None:
        figure = canvas.make_figure(figsize=(width, height), layout="constrained")
        for at in range(len(panels)):
            first = every[0] if every else None
            every.append(figure.add_subplot(rows, columns, at + 1, sharex=first, sharey=first))
    elif len(every := list(np.ravel(canvas.axes))) != len(panels):
        raise InputError(
            f"ax: the figure has {counted(len(panels), 'panel')}, so give as many axes, or name more `series`"
        )
    labels = list(dict.fromkeys(label for panel in panels.values() for label in panel))
    letters = int(_LETTERS_AN_INCH * width)
    for at, (axes, (title, panel)) in enumerate(zip(every, panels.items())):
        axes.set_title(as_label(title, letters // columns - 8), fontsize=9)
        if at >= len(panels) - columns or canvas.axes is not None:
            axes.set_xlabel(as_label(x_label, letters // columns))
        if at % columns == 0:
            axes.set_ylabel(as_label(y_label, int(0.8 * _LETTERS_AN_INCH * height / rows)))
        _draw_panel(axes, panel, labels, _places_of(panels), marked, letters - 8)
        if len(labels) > len(COLOURS) or (canvas.axes is not None and any(labels)):
            axes.legend(fontsize=6 if canvas.axes is None else None)
    if len(labels) <= len(COLOURS) and canvas.axes is None:
        add_legend(figure)
    return every, _data_of(panels)


def _places_of(panels: Panels) -> list[str]:
    """Return the names along the x axis, if it has no numbers."""
    every = [series.x for series in all_series(panels) if series.x.dtype.kind == "U"]
    return list(dict.fromkeys(name for names in every for name in names.tolist()))


def _draw_panel(
    axes: Any, panel: dict[str, Series], labels: list[str], places: list[str], marked: bool, letters: int
) -> None:
    limited: list[tuple[float, float]] = []
    for label, series in panel.items():
        (low, middle, high), x, style = series.values.T, series.x, labels.index(label) % len(COLOURS)
        if places:
            # Side by side, so that no bar hides another.
            x = np.array([places.index(name) for name in x]) + 0.6 * (labels.index(label) + 0.5) / len(labels) - 0.3
        marker = MARKERS[style] if marked or len(x) < 5 else ""
        look = {"color": COLOURS[style], "linestyle": "" if places else DASHES[style], "marker": marker}
        axes.plot(x, middle, label=as_label(label, letters), **look)
        if (low < high).any() and places:
            axes.vlines(x, low, high, color=COLOURS[style])
        elif (low < high).any():
            axes.fill_between(x, low, high, color=COLOURS[style], alpha=0.2, linewidth=0)
        is_marked = series.hit_a_limit & np.isfinite(middle)
        limited += zip(x[is_marked], middle[is_marked])
    if limited:
        axes.plot(*zip(*limited), **_HIT_A_LIMIT)
    if places:
        is_crowded = len(places) * (max(map(len, places)) + 2) > letters * axes.get_position().width
        slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(range(len(places)), [as_label(name, 24) for name in places], **slant)
        axes.set_xlim(-0.5, len(places) - 0.5)


def _data_of(panels: Panels) -> dict[str, list[Any]]:
    rows = [
        (title, label, x, values[1], values[0], values[2], limited, seeds)
        for title, panel in panels.items()
        for label, series in panel.items()
        for x, values, limited, seeds in zip(*(column.tolist() for column in vars(series).values()))
    ]
    return dict(zip(("panel", "series", "x", "y", "lowest", "highest", "hit_a_limit", "seeds"), map(list, zip(*rows))))


def all_series(panels: Panels) -> list[Series]:
    return [series for panel in panels.values() for series in panel.values()]


def choose_scales(axes: Any, panels: Panels, x_scale: str, y_is_log: bool) -> None:
    """For a point for each run. A linear scale that would hide the zero starts there."""
    places = np.unique(np.concatenate([each.x for each in all_series(panels)]))
    values = np.vstack([each.values for each in all_series(panels)])
    if places.dtype.kind != "U":
        _choose_x_scale(axes, places, x_scale)
    if not y_is_log and np.nanmin(values) >= 0 and np.nanmax(values) > 1.5:
        axes.set_ylim(0, 1.08 * np.nanmax(values))


def _choose_x_scale(axes: Any, places: Array, scale: str) -> None:
    is_whole = places.dtype.kind == "i"
    if scale == "log" or (scale == "auto" and 0 < 25 * places[0] < places[-1]):
        axes.set_xscale("log")
        if len(places) <= 12:
            axes.set_xticks(places[places > 0], [f"{x:g}" for x in places[places > 0]])
            axes.set_xticks([], minor=True)
    elif is_whole and len(places) <= 8 and np.diff(places).min(initial=places[-1]) >= np.ptp(places) / 16:
        axes.set_xticks(places)
    elif is_whole:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
