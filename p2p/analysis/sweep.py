"""Running the points of a sweep. Its folder holds sweep.json, results.csv, report.html and runs/."""

import importlib.util
import itertools
import os
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from p2p.analysis.grid import Point, read_grid
from p2p.analysis.manifest import MANIFEST, Entry, Manifest, limits_of, write_manifest
from p2p.analysis.naming import run_name, servers_of
from p2p.analysis.report import write_report
from p2p.analysis.results_table import columns_of, row_of
from p2p.analysis.workers import failure_text, run_side_by_side
from p2p.config import make_config
from p2p.config.commands import command_line, short_paths
from p2p.config.keywords import PathLike
from p2p.config.schema import CUT_SHORT, INCIDENTAL_KEYS
from p2p.errors import InputError
from p2p.library.execution import execute, launched_world
from p2p.library.tables import write_csv
from p2p.library.task import Task
from p2p.store.checkpoints import Checkpoints
from p2p.store.files import check_output
from p2p.store.runfile import attributes_of

Table = dict[str, list[Any]]


def run_sweep(
    config: PathLike | Mapping[str, Any], out: PathLike, flags: dict[str, Any], jobs: Any, say: Callable[[str], None]
) -> tuple[dict[str, Any], Table]:
    """Run each point that is not done yet. Return how many ran, were skipped, failed and are left, and the table."""
    world, folder = launched_world(), Path(out).absolute()
    force = flags.pop("force", False)
    grid = world.together(lambda: read_grid(config, flags))
    jobs = grid.jobs if jobs is None else jobs
    world.together(lambda: _check_jobs(jobs, world.size))
    world.on_root(lambda: _claim(folder, force))
    entries, tasks, notes = world.from_root(lambda: _plan(grid.points, folder, force, say))
    jobs = min(jobs or _free_cores(tasks), len(tasks))
    # Another process cannot import a class of the script or notebook that runs here.
    if world.size > 1 or any(task.config.protocol.startswith("__main__:") for task in tasks.values()):
        jobs = 1

    failures: dict[str, str | None] = {}
    started = time.monotonic()
    swept = {entry.file: entry.swept for entry in entries}
    for name, failure in run_side_by_side(tasks, jobs) if jobs > 1 else _run_in_turn(tasks):
        failures[name] = failure
        left = (time.monotonic() - started) * (len(tasks) - len(failures)) / len(failures)
        to_go = f"; about {_duration(left)} left" if len(failures) < len(tasks) else ""
        say(f"[{len(failures)}/{len(tasks)}] {_described(swept[name])}: {failure or 'ran'}{to_go}")
    if jobs > 1 and failures:
        notes.append(f"{jobs} points ran at a time, which can raise solve_seconds; for timings, give --jobs 1")

    shown = {key: value for key, value in flags.items() if key not in INCIDENTAL_KEYS}
    manifest = Manifest(entries, grid.choices)
    if not isinstance(config, Mapping):
        launcher = ["mpirun", "-n", str(world.size)] if world.size > 1 else []
        manifest.command = command_line([*launcher, "p2p", "sweep", short_paths(config)], {"out": out, **shown})
    return world.from_root(partial(_conclude, folder, grid.points, manifest, set(tasks), failures, notes))


def _check_jobs(jobs: Any, ranks: int) -> None:
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs: {jobs!r} is not valid; give a whole number, 1 or more")
    if ranks > 1 and jobs not in (None, 1):
        raise InputError("jobs: under a launcher, each point takes all ranks; leave it out")


def _free_cores(tasks: dict[str, Task]) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores // max((task.config.ranks or 1 for task in tasks.values()), default=1), 1)


def _described(swept: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in swept.items())


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _claim(folder: Path, force: bool) -> None:
    ours = (folder / MANIFEST).exists()
    for name in ("results.csv", "report.html"):
        check_output(folder / name, force or ours)
    if not ours:
        write_manifest(folder, Manifest([]))


def _plan(
    points: list[Point], folder: Path, force: bool, say: Callable[[str], None]
) -> tuple[list[Entry], dict[str, Task], list[str]]:
    """Return an entry for each point, what is to be run by the name of its file, and notes."""
    launched, entries, tasks = launched_world().size, [], {}
    notes: list[str] = []
    for point in points:
        entries.append(entry := Entry(point.part, point.swept))
        try:
            if launched > 1 and point.swept.keys() & {"servers", "ranks", "simulate"}:
                raise InputError("servers: a launcher fixed their number; start the sweep without one, with --ranks")
            settings = point.settings | ({"ranks": None, "simulate": None} if launched > 1 else {})
            config = make_config(**settings)
            entry.file = f"runs/{run_name(config, launched)}"
            entry.limits = {"rounds": config.rounds, "tol": config.tol, "servers": servers_of(config, launched)}
            task = Task(make_config(**settings | {"out": folder / entry.file, "quiet": True, "force": True}))
            if entry.file not in tasks and _is_to_run(task, entry, force, notes):
                tasks[entry.file] = task
        except Exception as error:
            entry.failure = failure_text(error)
            say(f"{_described(point.swept)}: {entry.failure}")
    return entries, tasks, notes


def _is_to_run(task: Task, entry: Entry, force: bool, notes: list[str]) -> bool:
    """Look at what the point's file holds, and set the task to go on from that if it can."""
    path = Path(str(task.config.out))
    store = Checkpoints(str(task.config.out))
    start = store.read_start() if store.any_complete() else None
    stored = start and start | {"summary": {"servers": start["servers"], "stopped": "interrupted"}}
    stored = stored or (attributes_of(str(path)) if path.exists() and not force else None)
    if force or stored is None:
        return True
    if limits_of(stored) != entry.limits:
        names = (path.with_stem(f"{path.stem}-extended-{number}") for number in itertools.count(1))
        kept = next(name for name in names if not (name.exists() or Checkpoints(str(name)).folder.exists()))
        for old, new in ((path, kept), (store.folder, Checkpoints(str(kept)).folder)):
            if old.exists():
                old.rename(new)
        notes.append(f"`p2p resume` had changed the settings of {path.name}; it is kept as {kept.name}")
        return True
    task.resuming = stored["summary"]["stopped"] in CUT_SHORT
    return task.resuming


def _run_in_turn(tasks: dict[str, Task]) -> Iterator[tuple[str, str | None]]:
    world = launched_world()
    for name, task in tasks.items():
        try:
            summary = world.broadcast(execute(task).summary) or {}
        except Exception as error:
            if world.size > 1 and not getattr(error, "shared", False):
                raise
            yield name, failure_text(error)
            continue
        yield name, None
        if summary["stopped"] == "interrupted":
            return


def _conclude(
    folder: Path,
    points: list[Point],
    manifest: Manifest,
    planned: set[str],
    ended: dict[str, str | None],
    notes: list[str],
) -> tuple[dict[str, Any], Table]:
    """Write the manifest, the table and the report, of the points that were reached."""
    counts = dict.fromkeys(("ran", "skipped", "failed", "left"), 0)
    entries, rows, counted = [], [], set()
    for point, entry in zip(points, manifest.points):
        if entry.file in planned and entry.file not in ended:
            counts["left"] += 1
            continue
        entry.failure = entry.failure or ended.get(str(entry.file))
        rows.append(row_of(point, entry, {} if entry.failure else attributes_of(f"{folder}/{entry.file}")["summary"]))
        is_new = entry.file in planned and entry.file not in counted
        kinds = {"failed": "failed", "unfinished": "left", "done": "ran" if is_new else "skipped"}
        counts[kinds[rows[-1]["status"]]] += 1
        entries.append(entry)
        counted.add(entry.file)
    manifest.points, table = entries, columns_of(entries, rows)
    write_manifest(folder, manifest)
    write_csv(folder / "results.csv", table)
    if counts["left"]:
        notes.append(f"{counts['left']:,} points are not done; the same command goes on with them")
    report = None
    if importlib.util.find_spec("matplotlib") is None:
        notes.append("no report was drawn: install matplotlib, and run `p2p report`")
    elif any(not entry.failure for entry in entries):
        report = str(folder / "report.html")
        write_report([str(folder)], report, force=True)
    outcome = {"points": len(points), **counts, "table": str(folder / "results.csv"), "report": report, "notes": notes}
    return outcome, table
