"""How closely a run follows a web that changes, and what each batch of changes costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from p2p.analysis.figures.style import COLOURS, Chart, Listing, add_legend, new_axes
from p2p.analysis.study import error_curve
from p2p.library.results import Result

_MOST_LISTED = 30


def batches_of(result: Result) -> dict[str, Any]:
    """A batch runs from its round to the next batch, or to the end. Those with no sample between them count as one."""
    trajectory, rounds = result.trajectory, result.graph["change_round"]
    is_sampled = np.isin(rounds - 1, trajectory["round"]) & (rounds <= trajectory["round"][-1])
    firsts = np.flatnonzero(is_sampled)
    samples = np.append(trajectory["round"].searchsorted(rounds[firsts] - 1), len(trajectory["round"]) - 1)
    links = np.append(0, np.cumsum(result.graph["changed_links"] * (rounds <= trajectory["round"][-1])))
    return {
        "round": rounds[firsts],
        "links": np.diff(links[np.append(firsts, len(rounds))]),
        "wire_bytes": np.diff(trajectory["wire_bytes"][samples]),
        "error": error_curve(result)[0][samples[1:]],
        "before": int(trajectory["wire_bytes"][samples[0]]),
    }


def _yardstick(result: Result, batches: dict[str, Any]) -> tuple[int, str]:
    if fresh := result.summary.get("fresh_start_wire_bytes"):
        return fresh, f"A fresh start, as a simulated run that gets all changes in round 1, takes {fresh:,}."
    before = batches["before"]
    return before, f"This run's own start took {before:,} until the first batch, and stands in for a fresh one."


def tracking(result: Result) -> Iterator[Chart | Listing]:
    if not len(result.graph.get("change_round", ())) or not len((batches := batches_of(result))["round"]):
        return
    (errors, name), rounds = error_curve(result), result.trajectory["round"]
    if (errors > 0).any():
        figure, axes = new_axes("rounds", name, "y", whole_x=True)
        axes.plot(rounds, np.where(errors > 0, errors, np.nan), color="black", linewidth=1, label=name)
        marks = {"color": COLOURS[1], "linewidth": 0.6, "transform": axes.get_xaxis_transform(), "label": "changes"}
        axes.vlines(batches["round"], 0, 0.05, **marks)
        add_legend(figure)
        caption = f"The {name} against the web as it stands in each round."
        if np.isfinite(batches["error"]).any():
            caption += f" At the end of the median batch it is {np.nanmedian(batches['error']):.2g}."
        yield Chart("tracking", caption, figure)

    fresh, yardstick = _yardstick(result, batches)
    caption = f"Wire bytes from each batch of changes to the next; the last includes the certificate. {yardstick}"
    if len(batches["round"]) <= _MOST_LISTED:
        columns = {"round": batches["round"], "links changed": batches["links"], "wire bytes": batches["wire_bytes"]}
        columns |= {"of a fresh start": batches["wire_bytes"] / fresh} if fresh else {}
        columns[f"{name} at its end"] = batches["error"]
        yield Listing("batches", caption, {heading: column.tolist() for heading, column in columns.items()})
    elif batches["wire_bytes"].any():
        figure, axes = new_axes("round of the batch", "wire bytes", "y", whole_x=True)
        axes.plot(batches["round"], batches["wire_bytes"], linestyle="", marker="o", markersize=1.5, label="a batch")
        if fresh:
            axes.axhline(fresh, color=COLOURS[1], linestyle="--", label="a fresh start")
        add_legend(figure)
        yield Chart(
            "batches", caption, figure, {key: batches[key] for key in ("round", "links", "wire_bytes", "error")}
        )
