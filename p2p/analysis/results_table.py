"""results.csv: a row for each point of a sweep."""

import json
from typing import Any

from p2p.analysis.grid import Point
from p2p.analysis.manifest import Entry
from p2p.config.schema import CUT_SHORT

# Programs may read columns by position. So these come first, as each row brings them, and all others after them.
_FIRST_COLUMNS = """
    protocol problem servers transport schedule pages links rounds converged stopped tolerance error_bound error spread
    agreed_value initial_mean mean_distance predicted_value cycles plain_sweeps attempted duplicated dropped in_flight
    sent delivered messages bytes dropped_bytes recovery_bytes reliable_bytes collective_bytes collectives
    measurement_bytes load_imbalance links_cut solve_seconds load_seconds checkpoints checkpoint_seconds out delta
    groups single_groups negative_entries a_priori_bound pearson spearman slope split_groups bytes_per_server
    messages_per_server busiest_server_bytes estimated_lan_seconds estimated_wan_seconds failure
""".split()  # noqa: SIM905


def outcomes_of(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the single values of a summary, with each rank's share worked out."""
    servers = summary["servers"]
    row = {"wire_bytes": summary["wire_bytes"], "wire_bytes_per_server": summary["wire_bytes"] / servers}
    row["busiest_wire_bytes"] = summary.get("busiest_wire_bytes")
    row |= {key: value for key, value in summary.items() if not isinstance(value, list | dict)}
    row |= {f"{key}_per_server": summary[key] / servers for key in ("bytes", "messages")}
    row["busiest_server_bytes"] = max(summary.get("bytes_by_server", [None]))
    return row | {f"estimated_{name}_seconds": value for name, value in summary.get("estimated_seconds", {}).items()}


def row_of(point: Point, entry: Entry, summary: dict[str, Any]) -> dict[str, Any]:
    if entry.failure:
        status = "failed"
    elif summary["stopped"] in CUT_SHORT:
        status = "unfinished"
    else:
        status = "done"
    row = {"part": point.part, **point.swept, "seed": point.settings.get("seed", 0), "status": status}
    if summary:
        row |= {key: value for key, value in outcomes_of(summary).items() if key not in row}
    return row | {"out": entry.file if summary else None, "failure": entry.failure}


def columns_of(entries: list[Entry], rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    names = ["part", *(key for entry in entries for key in entry.swept), "seed", "status"]
    names += [key for row in rows for key in _FIRST_COLUMNS if key in row]
    names += [key for row in rows for key in row]
    return {name: _column([row.get(name) for row in rows]) for name in dict.fromkeys(names)}


def _column(values: list[Any]) -> list[Any]:
    """A column has one type: text, unless all its values are numbers or all are truth values."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds == {bool}:
        return values
    return [value if isinstance(value, str | None) else json.dumps(value, default=str) for value in values]
