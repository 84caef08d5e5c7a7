"""Figures that set the runs of a part side by side."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib import ticker

from p2p.analysis.axes import along
from p2p.analysis.choices import COURSES, EFFORTS, OUTCOMES, Plot, listed
from p2p.analysis.figures.panels import Canvas, Panels, Series, all_series, arrange, choose_scales, draw_panels
from p2p.analysis.figures.style import COLOURS, Chart, as_label, new_axes
from p2p.analysis.labels import key_name
from p2p.analysis.study import Part, Run, error_curve
from p2p.arrays import Array
from p2p.errors import InputError

_AXIS_NAMES = {
    "faults.loss": "loss rate (share of messages)",
    "delta": "delta (largest external share)",
    "links_up_share": OUTCOMES["links_up_share"],
}
_PER_RANK = {
    "wire_bytes_per_server": "the mean rank, sent or received",
    "busiest_wire_bytes": "the busiest rank, sent",
    "busiest_received_wire_bytes": "the busiest rank, received",
}


def _remarks(part: Part, average: str) -> str:
    remarks = ""
    if len(part.runs) > len(part.grouped()) and average == "mean":
        remarks += " Lines are means over seeds, and bands are their 95% confidence intervals."
    elif len(part.runs) > len(part.grouped()):
        remarks += " Lines are medians over seeds, and bands run from the lowest to the highest."
    if any(run.limit for run in part.runs):
        remarks += " A cross marks a run that hit a limit before its tolerance."
    return remarks


def _error_name(part: Part) -> str:
    return " or ".join(sorted({error_curve(run.result)[1] for run in part.runs}))


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _curve(run: Run, cost: str, course: str = "error", log: str = "xy") -> tuple[Array, Array]:
    """`log` names the logarithmic axes, which have no place for zero."""
    trajectory = run.result.trajectory
    values = error_curve(run.result)[0] if course == "error" else trajectory.get(course, np.empty(0))
    spent = trajectory.get(cost, np.zeros(len(values)))[: len(values)]
    drawable = np.isfinite(values) & np.isfinite(spent) & ((values > 0) | ("y" not in log))
    drawable &= (spent > 0) if "x" in log else spent.any()
    return spent[drawable], values[drawable]


def _course(plot: Plot, course: str, runs: list[Run]) -> Series | None:
    log = "x" * (plot.x_scale != "linear")
    drawable = [(run, curve) for run in runs if len((curve := _curve(run, plot.x, course, log))[0])]
    curves = [curve for _, curve in drawable]
    if not curves or (plot.y_scale != "linear" and course in COURSES and not any(y.any() for _, y in curves)):
        return None
    x, rows = curves[0][0], curves[0][1][None]
    if len(curves) > 1:
        x = np.unique(np.concatenate([spent for spent, _ in curves]))
        x = x[np.unique(np.linspace(0, len(x) - 1, max(len(spent) for spent, _ in curves)).round().astype(int))]
        rows = np.array([_between_samples(x, *curve) for curve in curves])
        for row, (run, (spent, _)) in zip(rows, drawable):
            row[(x > spent[-1]) & run.has_diverged] = np.inf
    hit_a_limit = (np.arange(len(x)) == len(x) - 1) & any(run.limit for run in runs)
    return Series.of(x, rows.T, hit_a_limit, plot.average)


def _between_samples(x: Array, spent: Array, values: Array) -> Array:
    """Errors fall geometrically. A run that has ended keeps its last value."""
    return np.exp(np.interp(x, spent, np.log(values))) if (values > 0).all() else np.interp(x, spent, values)


def _or_infinite(outcome: float | None) -> float:
    """To leave such a run out would show a method as better than it is."""
    return math.inf if outcome is None else outcome


def _outcome(part: Part, plot: Plot, x: str, outcome: str, runs: list[Run]) -> Series | None:
    runs = [run for run in runs if (outcome in run.outcomes or run.has_diverged) and x in run.settings]
    if all(run.outcomes.get(outcome) is None for run in runs):
        return None
    is_numeric = all(type(run.settings[x]) in (int, float) for run in part.runs if x in run.settings)
    found: dict = {}
    for run in sorted(runs, key=lambda run: run.settings[x]) if is_numeric else runs:
        name = part.value_name(x, run.settings[x])
        found.setdefault(run.settings[x] if is_numeric else plot.labels.get(name, name), []).append(run)
    rows = [[_or_infinite(run.outcomes.get(outcome)) for run in group] for group in found.values()]
    hit_a_limit = [any(run.limit for run in group) for group in found.values()]
    return Series.of(list(found), rows, hit_a_limit, plot.average) if found else None


def _outcome_by_outcome(plot: Plot, swept: str, outcome: str, runs: list[Run]) -> Series | None:
    """Make a point of each value of the `swept` setting, at its runs' mean of the outcome `plot.x`."""
    found: dict[str, list[Run]] = {}
    for run in runs:
        if run.outcomes.get(outcome) is not None and run.outcomes.get(plot.x) is not None:
            found.setdefault(repr(run.settings.get(swept)), []).append(run)
    points = [(np.mean([run.outcomes[plot.x] for run in group]), group) for group in found.values()]
    points.sort(key=lambda point: point[0])
    rows = [[run.outcomes[outcome] for run in group] for _, group in points]
    hit_a_limit = [any(run.limit for run in group) for _, group in points]
    return Series.of([at for at, _ in points], rows, hit_a_limit, plot.average) if points else None


def _panels_of(part: Part, plot: Plot, x: str, names: dict[str, str]) -> Panels:
    panels: Panels = {}
    ys = listed(plot.y)
    for y in ys:
        measure, swept = partial(_course, plot, y) if x in EFFORTS else partial(_outcome, part, plot, x, y), x
        if x == "links_up_share":
            swept = next((key for key in part.varied if key.startswith("faults")), x)
            measure = partial(_outcome_by_outcome, plot, swept, y)
        for title, panel in arrange(part, swept, listed(plot.series), listed(plot.panels), measure).items():
            # Several quantities are the series where there are no others, and else have panels of their own.
            if len(ys) == 1:
                panels[title] = panel
            elif list(panel) == [""]:
                panels.setdefault(title, {})[names[y]] = panel[""]
            else:
                panels[", ".join(filter(None, [title, _PER_RANK.get(y, names[y])]))] = panel
    return dict(sorted(panels.items(), key=lambda item: item[0].rpartition(", ")[0])) if len(ys) > 1 else panels


def plotted(part: Part, plot: Plot, name: str | None = None, canvas: Canvas | None = None) -> Iterator[Chart]:
    """Draw columns of the trajectory against a cost, or outcomes against a swept setting."""
    if "seed" in (*listed(plot.series), *listed(plot.panels)):
        seeded = [replace(run, settings=run.settings | {"seed": run.result.config["seed"]}) for run in part.runs]
        part = replace(part, runs=seeded)
    usual, x, x_name = along(part, listed(plot.x)[0])
    part, ys, is_course = replace(usual, renames=plot.labels), listed(plot.y), x in EFFORTS
    if len(part.grouped()) < len(usual.grouped()):
        raise InputError("figures.labels: runs of different settings would share a label")
    names = (COURSES if is_course else OUTCOMES) | {"error": f"{'' if is_course else 'final '}{_error_name(part)}"}
    names |= {y: y.removeprefix("metric_").replace("_", " ") for y in ys if y.startswith("metric_")}
    names |= {y: plot.labels[y] for y in ys if y in plot.labels}
    panels = _panels_of(part, plot, x, names)
    if not any(np.isfinite(series.values[:, 1]).any() for series in all_series(panels)):
        return
    x_name = plot.x_label or x_name or EFFORTS.get(x) or _AXIS_NAMES.get(x, key_name(x))
    y_name = plot.y_label or _common_name(ys, names)
    is_log = _is_log(plot, panels, is_course)
    for series in all_series(panels) if is_log and plot.average == "mean" else ():
        series.take_the_band_of_the_logarithm()
    every, data = draw_panels(panels, x_name, y_name, not is_course, plot, canvas)
    for axes in every:
        axes.set_yscale("log" if is_log else "linear")
        if is_course:
            _scale_curves(axes, plot)
        else:
            choose_scales(axes, panels, plot.x_scale, is_log)
        axes.set(**{key: ends for key, ends in (("xlim", plot.x_limits), ("ylim", plot.y_limits)) if ends})
    caption = _sentence(f"{' and '.join(names[y] for y in ys)} against {x_name.partition(' (')[0]}")
    absent = [label for label, runs in part.grouped().items() if is_course and _course(plot, ys[0], runs) is None]
    if absent:
        caption += f" These have no value above zero to draw: {'; '.join(absent)}."
    doubts = []
    if any(np.isnan(series.values).any() for series in all_series(panels)):
        doubts.append(
            "A run that diverged, or never got there, counts as infinite, so some points or bands are missing."
        )
    if unused := [text for text in plot.labels if text not in ys and not usual.can_rename(text)]:
        doubts.append(f"Nothing is called {', '.join(map(repr, unused))}, so `labels` did not rename it.")
    name = name or re.sub(r"[^\w.]|_", "-", f"{'-and-'.join(ys)}-by-{listed(plot.x)[0]}")
    yield Chart(name, caption + _remarks(part, plot.average), every[0].figure, data, every, doubts)


def _is_log(plot: Plot, panels: Panels, is_course: bool) -> bool:
    """Left to us, errors and costs along a run are, and anything else if it spans much."""
    if plot.y_scale != "auto":
        return plot.y_scale == "log"
    values = np.vstack([series.values for series in all_series(panels)])
    values = values[:, 1] if plot.average == "mean" else values
    least, most = np.nanmin(values), np.nanmax(values)
    if is_course and all(y in COURSES for y in listed(plot.y)):
        # A value of 0, as in exact consensus, falls off the lower edge.
        return bool(most > 0)
    return bool(0 < 20 * least < most)


def _scale_curves(axes: Any, plot: Plot) -> None:
    axes.set_xscale("linear" if plot.x_scale == "linear" else "log")
    if plot.x_scale == "linear" and plot.x == "round":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def _common_name(quantities: list[str], names: dict[str, str]) -> str:
    """Return a label for an axis that the quantities share."""
    if len(quantities) > 1 and set(quantities) <= set(_PER_RANK):
        return "wire bytes"
    if len(quantities) == 1:
        return names[quantities[0]]
    return " or ".join(sorted({(names[quantity].split() or [""])[-1] for quantity in quantities}))


def name_of_curves(cost: str) -> str:
    return f"error-by-{cost.removeprefix('wire_')}"


def error_against(cost: str, part: Part) -> Iterator[Chart]:
    return plotted(part, Plot(cost, "error"), name_of_curves(cost))


def cost_per_rank(part: Part) -> Iterator[Chart]:
    x = part.axis or next(iter(part.varied), None)
    if x and any(run.summary["wire_bytes"] for run in part.runs):
        yield from plotted(part, Plot(x, list(_PER_RANK)), "cost-per-rank")


def cost_to_reach(part: Part, error: float | None) -> Iterator[Chart]:
    """By default, compare at the smallest error on which every run ends."""
    groups = part.grouped()
    reached = [_curve(run, "wire_bytes")[1] for run in part.runs]
    if (len(groups) < 2 and error is None) or not any(map(len, reached)):
        return
    if error is None:
        worst = max(errors[-1] for errors in reached if len(errors))
        step = 10.0 ** math.floor(math.log10(worst))
        error = math.ceil(worst / step) * step
    figure, axes = new_axes(f"traffic to reach {_error_name(part)} {error:.2g}\n(bytes on the wire)", "")
    data: dict[str, list] = {"series": list(groups), "wire_bytes": [], "lowest": [], "highest": []}
    for at, runs in enumerate(groups.values()):
        curves = [_curve(run, "wire_bytes") for run in runs]
        costs = [
            spent[np.flatnonzero(errors > error).max(initial=-1) + 1]
            for spent, errors in curves
            if (errors[-1:] <= error).any()
        ]
        lowest, median, highest = np.percentile(costs, [0, 50, 100]) if len(costs) == len(runs) else (0, 0, 0)
        if median:
            axes.barh(at, median, 0.6, color=COLOURS[0], xerr=[[median - lowest], [highest - median]])
        axes.annotate(
            f"{median:,.0f}" if median else "not reached",
            (highest, at),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
        for name, value in (("wire_bytes", median), ("lowest", lowest), ("highest", highest)):
            data[name].append(float(value) or None)
    axes.set_yticks(range(len(groups)), [as_label(label).replace(", ", ",\n", 1) for label in groups])
    axes.set(ylim=(len(groups) - 0.5, -0.5), xlim=(0, 1.3 * axes.get_xlim()[1]))
    axes.grid(axis="y", visible=False)
    figure.set_figheight(min(0.9 + 0.35 * len(groups), 200))
    yield Chart(
        "cost-to-reach", "Traffic until the error stays within the given level; whiskers span the seeds.", figure, data
    )
