"""`p2p.sweep`, `p2p.report` and `p2p.plot`."""

import itertools
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Unpack

import msgspec

from p2p.analysis.choices import Plot, check_plot
from p2p.analysis.report import write_report
from p2p.analysis.study import read_parts
from p2p.analysis.sweep import run_sweep
from p2p.config.keywords import PathLike, SweepKeywords
from p2p.errors import InputError, optional_module, suggest
from p2p.library.execution import launched_world
from p2p.library.results import Backend, Result, frame_of

Runs = PathLike | Result | Sequence[PathLike | Result] | Mapping[str, Any]
Scale = Literal["auto", "linear", "log"]


def sweep(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    backend: Backend = "pandas",
    **settings: Unpack[SweepKeywords],
) -> Any:
    """Run every combination of some settings, and return `results.csv` as a data frame. Points that are done stay.

    Args:
        config: a TOML file with `[sweep]` tables, or a dict of the same shape. That may hold classes, functions,
            NumPy arrays, and graphs in memory.
        out: the folder for the run files, the table and the report.
        jobs: how many points run at a time. The default is as many as the cores can take.
        backend: `pandas`, `polars` or `arrow`.
        **settings: config keys, which win over `config`. `quiet=False` shows progress.

    Example:
        >>> grid = {"graph": "six-page", "simulate": 2, "sweep": {"damping": np.array([0.5, 0.9]), "details": False}}
        >>> p2p.sweep(grid, "study", jobs=1)["converged"].tolist()
        [True, True]
    """
    # A missing library should not show only after hours of runs.
    frame_of({}, backend)
    flags = {key: value for key, value in settings.items() if value is not None}
    is_quiet = flags.pop("quiet", True) or not launched_world().is_root

    def say(line: str) -> None:
        if not is_quiet:
            print(line, file=sys.stderr, flush=True)

    outcome, table = run_sweep(config, out, flags, jobs, say)
    doubts = [note for note in outcome["notes"] if note.startswith("parameters:")]
    doubts += [f"a point failed: {failure}" for failure in dict.fromkeys(table.get("failure", ())) if failure][:3]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return frame_of(table, backend)


def report(
    source: Runs,
    out: PathLike | None = None,
    *,
    figures: PathLike | None = None,
    error: float | None = None,
    force: bool = False,
) -> Path:
    """Draw runs as one HTML page, and return its path.

    Args:
        source: a `Result`, a run file or a sweep's folder; a list of them; or a dict of names and runs.
        out: the page to write. The default is the first free of report.html, report-2.html and so on.
        figures: a folder for each figure as PDF, SVG and PNG, and for its data as CSV.
        error: the error at which costs are compared.
        force: replace files that exist.

    Example:
        >>> p2p.report(p2p.pagerank("six-page")).name
        'report.html'
    """
    world, names = launched_world(), (f"report{f'-{at}' * (at > 1)}.html" for at in itertools.count(1))
    page = os.fspath(out) if out else world.from_root(lambda: next(name for name in names if not os.path.lexists(name)))
    world.on_root(lambda: write_report(_sources(source), page, os.fspath(figures) if figures else None, error, force))
    return Path(page)


def plot(
    source: Runs,
    x: str = "round",
    y: str | Sequence[str] = "error",
    *,
    series: str | Sequence[str] | None = None,
    panels: str | Sequence[str] | None = None,
    average: Literal["median", "mean"] = "median",
    x_scale: Scale = "auto",
    y_scale: Scale = "auto",
    x_label: str | None = None,
    y_label: str | None = None,
    labels: Mapping[str, str] | None = None,
    width: float | None = None,
    height: float | None = None,
    x_limits: tuple[float, float] | None = None,
    y_limits: tuple[float, float] | None = None,
    part: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw one figure, and return its Matplotlib axes; with several panels, a list of them.

    Args:
        source: a `Result`, a run file or a sweep's folder; a list of them; or a dict of names and runs.
        x: `round`, `wire_bytes`, `bytes`, `messages`, `seconds` or `network_seconds`, for a curve along each run. Or a
            setting in which the runs differ, for a point for each.
        y: one or several measures, such as `error`, `mean_squared_error`, `rounds` or `metric_NAME`.
        series: the settings that get a line for each value.
        panels: the settings that get a panel for each value.
        average: over seeds, the `median` with their range, or the `mean` with its 95% confidence band.
        x_scale: `linear` or `log`.
        y_scale: the same for y.
        x_label: the text along the axis.
        y_label: the same for y.
        labels: what to show in place of a key, a value, or a line's whole label.
        width: in inches. A column of a paper has about 3.5.
        height: in inches, without the legend.
        x_limits: the two ends of the axis.
        y_limits: the same for y.
        part: the title of a `[[sweep]]` table, if the folder has several.
        ax: axes of your own to draw on, one for each panel.

    Example:
        >>> runs = {name: p2p.consensus("ring:8", weights=name) for name in ("equal", "metropolis")}
        >>> axes = p2p.plot(runs, y="mean_squared_error", x_scale="linear")
        >>> axes.get_yscale(), [line.get_label() for line in axes.lines]
        ('log', ['equal', 'metropolis'])
    """
    pyplot = optional_module("matplotlib.pyplot", "a figure")
    from p2p.analysis.figures.comparison import plotted
    from p2p.analysis.figures.panels import Canvas
    from p2p.analysis.figures.style import RC

    parts = {each.title: each for each in read_parts(_sources(source)) if each.runs}
    if part not in parts and (part or len(parts) > 1):
        raise InputError(f"part: name one of the {len(parts)} that these runs have. {suggest(part or '', parts)}")
    chosen = parts[part] if part else next(iter(parts.values()))
    wishes: dict[str, Any] = {
        "x": x,
        "y": y,
        "series": series,
        "panels": panels,
        "average": average,
        "labels": dict(labels or {}),
    }
    wishes |= {"x_scale": x_scale, "y_scale": y_scale, "x_label": x_label, "y_label": y_label, "width": width}
    wishes |= {"height": height, "x_limits": x_limits, "y_limits": y_limits}
    try:
        wanted = msgspec.convert(wishes, Plot)
    except msgspec.ValidationError as error:
        raise InputError(f"plot: {error}") from None
    metrics = {key for run in chosen.runs for key in run.summary if key.startswith("metric_")}
    check_plot(wanted, list(dict.fromkeys(key for run in chosen.runs for key in run.settings)), metrics, "")
    with pyplot.rc_context(RC if ax is None else {}):
        for chart in plotted(chosen, wanted, canvas=Canvas(pyplot.figure, ax)):
            for doubt in chart.doubts:
                warnings.warn(doubt, stacklevel=2)
            return chart.axes if len(chart.axes) > 1 else chart.axes[0]
    raise InputError(f"y: these runs have no {y} to draw against {x}")


def _sources(source: Runs) -> Any:
    if isinstance(source, Mapping):
        return source
    listed = [source] if isinstance(source, str | os.PathLike | Result) else source
    if not isinstance(listed, Sequence) or not all(isinstance(each, str | os.PathLike | Result) for each in listed):
        raise InputError("source: give a Result, a run file, a sweep's folder (its `out`), or a list or a dict of them")
    return [each if isinstance(each, Result) else os.fspath(each) for each in listed]
