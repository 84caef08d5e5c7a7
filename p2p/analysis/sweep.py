"""Running the points of a sweep. Its folder holds sweep.json, results.csv, report.html and runs/."""

import importlib.util
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from p2p.analysis.grid import Point, read_points
from p2p.analysis.manifest import MANIFEST, write_manifest
from p2p.analysis.report import write_report
from p2p.errors import InputError
from p2p.library.execution import Task, execute, launched_world
from p2p.library.new_task import new_task
from p2p.library.resumed_task import resumed_task
from p2p.library.tables import write_csv
from p2p.store.checkpoints import Checkpoints
from p2p.store.files import check_output
from p2p.store.runfile import attributes_of

_CUT_SHORT = ("walltime", "interrupted")


def run_sweep(config: str, out: str, flags: dict[str, Any], say: Callable[[str], None]) -> dict[str, Any]:
    """Run each point that is not done yet. Return how many ran, were skipped, failed and are left."""
    world, folder = launched_world(), Path(out).absolute()
    force = flags.pop("force", False)
    points = world.together(lambda: read_points(config, flags))
    world.on_root(lambda: _claim(folder, force))
    counts = dict.fromkeys(("ran", "skipped", "failed"), 0)
    entries, rows, done = [], [], set()
    for number, point in enumerate(points, 1):
        entry: dict[str, Any] = {"part": point.part, "swept": point.swept, "file": None, "failure": None}
        outcome, summary = "failed", {}
        try:
            entry["file"] = name = f"runs/{world.from_root(point.file_name)}"
            task = world.from_root(partial(_task, point, folder / name, force and name not in done))
            if task:
                execute(task)
            summary = world.from_root(partial(attributes_of, str(folder / name)))["summary"]
            outcome = "ran" if task else "skipped"
            done.add(name)
        except Exception as error:
            if world.size > 1 and not getattr(error, "shared", False):
                raise
            entry["failure"] = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        settings = ", ".join(f"{key} = {value}" for key, value in point.swept.items())
        say(f"[{number}/{len(points)}] {settings}: {entry['failure'] or outcome}")
        if summary.get("stopped") == "interrupted":
            break
        counts[outcome] += 1
        entries.append(entry)
        rows.append(_row(point, entry, summary))
    written = world.from_root(lambda: _write(folder, entries, rows))
    return {"points": len(points), **counts, "left": len(points) - len(entries), **written}


def _claim(folder: Path, force: bool) -> None:
    ours = (folder / MANIFEST).exists()
    for name in ("results.csv", "report.html"):
        check_output(folder / name, force or ours)
    if not ours:
        write_manifest(folder, [])


def _task(point: Point, path: Path, force: bool) -> Task | None:
    if not force and (path.exists() or Checkpoints(str(path)).any_complete()):
        return resumed_task(path, {"quiet": True})
    if launched_world().size > 1 and point.swept.keys() & {"servers", "ranks", "simulate"}:
        raise InputError("servers: a launcher fixed their number; start the sweep without one, with --ranks")
    settings = point.settings | {"out": str(path), "quiet": True, "force": True}
    if launched_world().size > 1:
        settings |= {"ranks": None, "simulate": None}
    return new_task(None, settings)


def _row(point: Point, entry: dict[str, Any], summary: dict[str, Any]) -> dict[str, Any]:
    status = "failed" if entry["failure"] else "unfinished" if summary["stopped"] in _CUT_SHORT else "done"
    row = {"part": point.part, **point.swept, "seed": point.settings.get("seed", 0), "status": status}
    if summary:
        row |= {
            "wire_bytes": summary["wire_bytes"],
            "wire_bytes_per_server": summary["wire_bytes"] / summary["servers"],
        }
        row["busiest_wire_bytes"] = summary["busiest_wire_bytes"]
        row |= {key: value for key, value in summary.items() if not isinstance(value, list | dict) and key not in row}
        row |= {f"{key}_per_server": summary[key] / summary["servers"] for key in ("bytes", "messages")}
        row["busiest_server_bytes"] = max(summary["bytes_by_server"])
        row |= {f"estimated_{name}_seconds": value for name, value in summary["estimated_seconds"].items()}
    return row | {"out": entry["file"] if summary else None, "failure": entry["failure"]}


def _write(folder: Path, entries: list[dict], rows: list[dict]) -> dict[str, Any]:
    write_manifest(folder, entries)
    names = dict.fromkeys(
        [key for entry in entries for key in ("part", *entry["swept"])] + [key for row in rows for key in row]
    )
    write_csv(folder / "results.csv", {name: _column([row.get(name) for row in rows]) for name in names or ["part"]})
    written: dict[str, Any] = {"table": str(folder / "results.csv"), "report": None, "notes": []}
    if importlib.util.find_spec("matplotlib") is None:
        written["notes"].append("no report was drawn: install matplotlib, and run `p2p report`")
    elif any(not entry["failure"] for entry in entries):
        written["report"] = str(folder / "report.html")
        write_report([str(folder)], written["report"], force=True)
    return written


def _column(values: list[Any]) -> list[Any]:
    """A column has one type: text, unless all its values are numbers or all are truth values."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds == {bool}:
        return values
    return [value if isinstance(value, str | None) else json.dumps(value, default=str) for value in values]
