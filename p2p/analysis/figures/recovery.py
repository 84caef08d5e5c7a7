"""Tables of what faults cost: the time from each heal to recovery, and the prices of recovery and of loss."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from p2p.analysis.figures.style import Listing
from p2p.analysis.study import Part, Run, error_curve
from p2p.arrays import Array
from p2p.library.results import Result

_MOST_HEALS = 50


def _troubled_times(events: dict[str, Array]) -> list[list[int]]:
    """Merge faults that overlap. Each time has its first round, and the first round after it."""
    spans = np.column_stack([events["start"], events["end"]])[events["kind"] != "slow"]
    merged: list[list[int]] = []
    for start, end in np.unique(spans, axis=0).tolist():
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return merged


def heals(result: Result) -> Iterator[Listing]:
    (errors, name), rounds = error_curve(result), result.trajectory["round"]
    seconds = result.trajectory.get("network_seconds") if result.summary.get("network_seconds") else None
    troubles = _troubled_times(result.faults)
    next_starts = [start for start, _ in troubles[1:]] + [np.inf]
    rows: list[dict[str, Any]] = []
    for (start, end), next_start in list(zip(troubles, next_starts))[:_MOST_HEALS]:
        if end > rounds[-1]:
            break
        before = errors[rounds < start][-1:]
        levels = {"as before": before[0] if len(before) else None, "tolerance": result.summary.get("tolerance")}
        row: dict[str, Any] = {"fault from round": start, "healed in round": end}
        is_calm = (rounds >= end - 1) & (rounds < next_start)
        for goal, level in levels.items():
            met = rounds[is_calm & (errors <= level)] if level else []
            row[f"rounds to {goal}"] = int(met[0]) - (end - 1) if len(met) else None
            if seconds is not None:
                span = np.interp([end - 1, met[0]], rounds, seconds) if len(met) else None
                row[f"seconds to {goal}"] = None if span is None else float(span[1] - span[0])
        rows.append(row)
    if rows:
        caption = (
            f"From each heal until a sample's {name} is as low as before the fault, and until it meets the tolerance. "
            "An empty cell means not before the next fault, or the end. Seconds are network time."
        )
        yield Listing("heals", caption, {column: [row[column] for row in rows] for column in rows[0]})


def _median(runs: list[Run], key: str) -> float:
    return float(np.median([run.summary.get(key, 0) for run in runs]))


def price_of_faults(part: Part) -> Iterator[Listing]:
    """Set each point against its zero point: the same settings, and the same recovery, with no message lost."""
    others = [key for key in part.varied if not key.startswith("faults") or key == "faults.recovery"]
    rows = []
    for runs in part.grouped(others).values():
        points = part.grouped(runs=runs)
        spared = [group for group in points.values() if not any(run.summary["dropped"] for run in group)]
        if not spared or len(spared) == len(points):
            continue
        zero = min(spared, key=lambda group: _median(group, "wire_bytes"))
        at_zero, recovery = _median(zero, "wire_bytes"), _median(zero, "recovery_wire_bytes")
        for label, group in points.items():
            total = _median(group, "wire_bytes")
            rows.append((label, round(at_zero - recovery), round(recovery), round(total - at_zero), round(total)))
    if rows:
        caption = (
            "Wire bytes, as medians over seeds. The price of recovery is what its stamps, acknowledgements and repeats "
            "take at the point that loses no message. The price of loss is all that a point takes beyond that one."
        )
        columns = ("settings", "method", "price of recovery", "price of loss", "total")
        yield Listing("price-of-faults", caption, dict(zip(columns, map(list, zip(*rows)))))
