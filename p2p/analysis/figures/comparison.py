"""Figures that set the runs of a part side by side."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from p2p.analysis.figures.style import COLOURS, MARKERS, Chart, add_legend, as_label, draw_band, new_axes
from p2p.analysis.study import Part, Run, error_curve
from p2p.arrays import Array

_COSTS = {"round": "rounds", "wire_bytes": "traffic on the wire (bytes)", "seconds": "time (s)"}
_COSTS |= {"network_seconds": "network time (s)"}
_AXIS_NAMES = {"faults.loss": "loss rate (share of messages)", "delta": "delta (largest external share)"}
_BANDS = " Lines are medians over seeds, and bands run from the lowest to the highest."


def _shown(part: Part) -> dict[str, list[Run]]:
    """Thin the conditions out along the swept axis until each can have its own colour."""
    conditions = part.conditions()
    if len(conditions) > len(COLOURS) and (axis := part.axis):
        values = sorted({run.settings[axis] for run in part.runs})
        count = max(1, len(COLOURS) // len(part.conditions(axis)))
        kept = {values[at] for at in np.linspace(len(values) - 1, 0, count).round().astype(int)}
        conditions = {label: runs for label, runs in conditions.items() if runs[0].settings[axis] in kept}
    return dict(list(conditions.items())[: len(COLOURS)])


def _remarks(part: Part, shown: dict[str, list[Run]]) -> str:
    total = len(part.conditions())
    return _BANDS * (len(part.runs) > total) + f" It shows {len(shown)} of {total} settings." * (len(shown) < total)


def _error_name(part: Part) -> str:
    return " or ".join(sorted({error_curve(run.result)[1] for run in part.runs}))


def _curve(run: Run, cost: str) -> tuple[Array, Array]:
    errors = error_curve(run.result)[0]
    spent = run.result.trajectory.get(cost, np.zeros(len(errors)))
    drawable = np.isfinite(errors) & (errors > 0) & (spent > 0)
    return spent[drawable], errors[drawable]


def error_curves(part: Part) -> Iterator[Chart]:
    shown = _shown(part)
    for cost, cost_name in _COSTS.items():
        figure, axes = new_axes(cost_name, _error_name(part), "xy")
        for label, runs in shown.items():
            if curves := [curve for run in runs if len((curve := _curve(run, cost))[0])]:
                # A run that has ended keeps its last error.
                x = np.unique(np.concatenate([spent for spent, _ in curves]))
                rows = np.exp([np.interp(np.log(x), np.log(spent), np.log(errors)) for spent, errors in curves])
                x, rows = (x, rows) if len(curves) > 1 else (curves[0][0], curves[0][1][None])
                draw_band(axes, x, rows.T, label, "o" * (len(x) < 5))
        if axes.lines:
            add_legend(figure)
            caption = f"Error against {cost_name.partition(' (')[0]}.{_remarks(part, shown)}"
            yield Chart(f"error-by-{cost.removeprefix('wire_')}", caption, figure)


def cost_to_reach(part: Part, error: float | None) -> Iterator[Chart]:
    """By default, compare at the smallest error on which every run ends."""
    shown = _shown(part)
    reached = [_curve(run, "wire_bytes")[1] for runs in shown.values() for run in runs]
    if not any(map(len, reached)):
        return
    if error is None:
        worst = max(errors[-1] for errors in reached if len(errors))
        step = 10.0 ** math.floor(math.log10(worst))
        error = math.ceil(worst / step) * step
    figure, axes = new_axes(f"traffic to reach {_error_name(part)} {error:.2g}\n(bytes on the wire)", "")
    for at, runs in enumerate(shown.values()):
        curves = [_curve(run, "wire_bytes") for run in runs]
        costs = [
            spent[np.flatnonzero(errors > error).max(initial=-1) + 1]
            for spent, errors in curves
            if (errors[-1:] <= error).any()
        ]
        median = float(np.median(costs)) if len(costs) == len(runs) else 0
        if median:
            axes.barh(at, median, 0.6, color=COLOURS[at], xerr=[[median - min(costs)], [max(costs) - median]])
        text = f"{median:,.0f}" if median else "not reached"
        axes.annotate(text, (max(costs) if median else 0, at), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(shown)), [as_label(label).replace(", ", ",\n", 1) for label in shown])
    axes.set(ylim=(len(shown) - 0.5, -0.5), xlim=(0, 1.3 * axes.get_xlim()[1]))
    axes.grid(axis="y", visible=False)
    figure.set_figheight(0.9 + 0.4 * len(shown))
    yield Chart(
        "cost-to-reach", "Traffic until the error stays within the given level; whiskers span the seeds.", figure
    )


def _final_error(summary: dict[str, Any]) -> Any:
    return next((summary[key] for key in ("error", "spread", "error_bound") if key in summary), None)


def against_the_axis(part: Part) -> Iterator[Chart]:
    """Draw each outcome against the numeric setting that the part sweeps."""
    if part.axis is None:
        return
    outcomes: dict[str, tuple[str, Callable[[dict[str, Any]], Any]]] = {
        "final-error": (f"final {_error_name(part)}", _final_error),
        "bytes-per-rank": ("wire bytes of the mean rank", lambda summary: summary["wire_bytes"] / summary["servers"]),
        "bytes-of-busiest": ("wire bytes of the busiest rank", _getter("busiest_wire_bytes")),
        "messages-per-rank": (
            "messages per rank, lost ones too",
            lambda summary: (summary["messages"] + summary["dropped"]) / summary["servers"],
        ),
        "rounds": ("rounds", lambda summary: summary["rounds"]),
    }
    extras = {"groups": "groups", "pearson": "Pearson correlation", "spearman": "Spearman correlation"}
    extras |= {"cycles": "refinement cycles", "network_seconds": "network time (s)"}
    if part.axis == "servers":
        extras |= {"links_cut": "links cut", "load_imbalance": "heaviest load (times the mean)"}
    outcomes |= {key.replace("_", "-"): (name, _getter(key)) for key, name in extras.items()}
    axis_name = _AXIS_NAMES.get(part.axis, part.axis.removeprefix("faults."))
    series = dict(list(part.conditions(part.axis).items())[: len(COLOURS)])
    for key, (name, outcome) in outcomes.items():
        figure, axes = new_axes(as_label(axis_name), name)
        for marker, (label, runs) in zip(MARKERS, series.items()):
            found: dict[float, list[float]] = {}
            for run in runs:
                if (value := outcome(run.summary)) is not None:
                    found.setdefault(run.settings[part.axis], []).append(value)
            if found:
                draw_band(axes, np.array(sorted(found)), [found[x] for x in sorted(found)], label, marker)
        if axes.lines and axes.dataLim.y1 > 0:
            _choose_scales(axes)
            add_legend(figure)
            seeds = _BANDS * (len(part.runs) > len(part.conditions()))
            yield Chart(f"{key}-by-setting", f"{name[0].upper()}{name[1:]} against {axis_name}.{seeds}", figure)


def _getter(key: str) -> Callable[[dict[str, Any]], Any]:
    return lambda summary: summary.get(key)


def _choose_scales(axes: Any) -> None:
    (left, right), (bottom, top) = axes.dataLim.intervalx, axes.dataLim.intervaly
    if 0 < 25 * left < right:
        places = sorted({x for line in axes.lines for x in line.get_xdata()})
        axes.set_xscale("log")
        if len(places) <= 12:
            axes.set_xticks(places, [f"{x:g}" for x in places])
            axes.set_xticks([], minor=True)
    if 0 < 20 * bottom < top:
        axes.set_yscale("log")
