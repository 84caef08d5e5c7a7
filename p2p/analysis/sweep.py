"""Running the points of a sweep. Its folder holds sweep.json, results.csv, report.html and runs/."""

import importlib.util
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import structs

from p2p.analysis.grid import Point, read_grid
from p2p.analysis.manifest import MANIFEST, Entry, Manifest, read_manifest, write_manifest
from p2p.analysis.planning import described, plan
from p2p.analysis.report import write_report
from p2p.analysis.results_table import columns_of, row_of
from p2p.analysis.workers import failure_text, run_side_by_side
from p2p.config.commands import command_line, short_paths
from p2p.config.keywords import PathLike
from p2p.config.schema import INCIDENTAL_KEYS
from p2p.errors import InputError
from p2p.library.execution import execute, launched_world
from p2p.library.tables import write_csv
from p2p.library.task import Task
from p2p.store.files import FORMAT_VERSION, check_output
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
    agenda = world.from_root(lambda: plan(grid.points, folder, _claim(folder, force), world.size, force, say))
    entries, tasks, notes = agenda.entries, agenda.tasks, agenda.notes
    jobs = 1 if world.size > 1 else min(jobs or _free_cores(tasks), len(tasks))
    if jobs > 1 or any(task.config.ranks for task in tasks.values()):
        # What runs elsewhere must be the very code that named its file.
        try:
            tasks = _with_their_code(tasks)
        except InputError:
            jobs = 1

    failures: dict[str, str | None] = {}
    started = time.monotonic()
    swept = {entry.file: entry.swept for entry in entries}
    for name, failure in run_side_by_side(tasks, jobs) if jobs > 1 else _run_in_turn(tasks):
        failures[name] = failure
        left = (time.monotonic() - started) * (len(tasks) - len(failures)) / len(failures)
        to_go = f"; about {_duration(left)} left" if len(failures) < len(tasks) else ""
        say(f"[{len(failures)}/{len(tasks)}] {described(swept[name])}: {failure or 'ran'}{to_go}")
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


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _with_their_code(tasks: dict[str, Task]) -> dict[str, Task]:
    codes: dict[tuple[str, ...], bytes] = {}
    for task in tasks.values():
        if tuple(task.references()) not in codes:
            codes[tuple(task.references())] = task.for_another_process(all_code=True).code
    return {name: replace(task, code=codes[tuple(task.references())]) for name, task in tasks.items()}


def _claim(folder: Path, force: bool) -> list[Entry]:
    """Return the points of the sweep that the folder has already."""
    ours = (folder / MANIFEST).exists()
    for name in ("results.csv", "report.html"):
        check_output(folder / name, force or ours)
    if not ours:
        write_manifest(folder, Manifest([]))
    try:
        earlier = read_manifest(folder)
    except InputError as error:
        if "damaged" not in str(error):
            raise
        return []
    if earlier.points and earlier.format_version < FORMAT_VERSION:
        _set_aside(folder, earlier)
    return earlier.points


def _set_aside(folder: Path, earlier: Manifest) -> None:
    """Keep an earlier release's table and report, in a folder that `p2p report` still opens."""
    kept = folder / f"format-version-{earlier.format_version}"
    if not (kept / MANIFEST).exists():
        kept.mkdir(exist_ok=True)
        for name in ("results.csv", "report.html"):
            if (folder / name).exists():
                shutil.copy2(folder / name, kept)
        points = [structs.replace(entry, file=entry.file and f"../{entry.file}") for entry in earlier.points]
        write_manifest(kept, structs.replace(earlier, points=points))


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
    unread: list[set[str]] = []
    for point, entry in zip(points, manifest.points):
        if entry.file in planned and entry.file not in ended:
            counts["left"] += 1
            continue
        entry.failure = entry.failure or ended.get(str(entry.file))
        summary = {} if entry.failure else attributes_of(f"{folder}/{entry.file}")["summary"]
        rows.append(row_of(point, entry, summary))
        unread += [set(summary["unread_parameters"])] if summary and point.settings.get("parameters") else []
        is_new = entry.file in planned and entry.file not in counted
        kinds = {"failed": "failed", "unfinished": "left", "done": "ran" if is_new else "skipped"}
        counts[kinds[rows[-1]["status"]]] += 1
        entries.append(entry)
        counted.add(entry.file)
    manifest.points, table = entries, columns_of(entries, rows)
    write_manifest(folder, manifest)
    write_csv(folder / "results.csv", table)
    for key in sorted(set.intersection(*unread)) if unread else ():
        notes.append(f"parameters: no point read {key!r}, so it changed nothing")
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
