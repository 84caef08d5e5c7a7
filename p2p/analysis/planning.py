"""Which points of a sweep are to run, and why."""

import itertools
import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from p2p.analysis.grid import Point
from p2p.analysis.labels import short
from p2p.analysis.manifest import Entry, limits_of
from p2p.analysis.naming import CAUSES, Namer, run_name, servers_of
from p2p.analysis.workers import failure_text
from p2p.config import make_config
from p2p.config.schema import CUT_SHORT, GraphOptions
from p2p.errors import InputError, counted
from p2p.library.new_task import links_of, take_change_table, take_objects
from p2p.library.task import Task
from p2p.protocols import find_method
from p2p.store.checkpoints import Checkpoints
from p2p.store.runfile import attributes_of


@dataclass
class Agenda:
    entries: list[Entry] = field(default_factory=list)  # one for each point
    tasks: dict[str, Task] = field(default_factory=dict)  # what is to be run, by the name of its file
    notes: list[str] = field(default_factory=list)


def described(swept: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {short(value)}" for key, value in swept.items())


def plan(
    points: list[Point], folder: Path, earlier: list[Entry], launched: int, force: bool, say: Callable[[str], None]
) -> Agenda:
    """`earlier` are the points of the sweep that the folder has, if any."""
    agenda, namer, graphs, causes = Agenda(), Namer(launched), _Graphs(), Counter[str]()
    done = {_identity(entry): entry for entry in earlier if entry.file and (folder / entry.file).exists()}
    for point in points:
        agenda.entries.append(entry := Entry(point.part, point.swept))
        try:
            task = _task_of(point, launched, graphs)
            config, entry.digests = task.config, namer.digests(task)
            entry.file = f"runs/{run_name(config, entry.digests)}"
            entry.limits = {"rounds": config.rounds, "tol": config.tol, "servers": servers_of(config, launched)}
            task.config = structs.replace(config, out=str(folder / entry.file), quiet=True, force=True)
            if entry.file not in agenda.tasks and _is_to_run(task, entry, force, agenda.notes):
                agenda.tasks[entry.file] = task
                if (before := done.get(_identity(entry))) and before.file != entry.file:
                    causes[_why_again(task, entry, before, namer)] += 1
        except Exception as error:
            entry.failure = failure_text(error)
            say(f"{described(point.swept)}: {entry.failure}")
    for cause, count in causes.items():
        agenda.notes.append(f"{counted(count, 'point')} run again, as {cause}; the earlier files are kept in runs/")
        say(agenda.notes[-1])
    return agenda


def _identity(entry: Entry) -> str:
    return json.dumps([entry.part, entry.swept], sort_keys=True, default=str)


def _why_again(task: Task, entry: Entry, before: Entry, namer: Namer) -> str:
    if not before.digests:
        return "an earlier release made this folder, and its costs are not those of this one"
    if doubted := next((reference for reference in task.references() if reference in namer.doubts), None):
        return f"{short(doubted)} cannot be shown unchanged: it {namer.doubts[doubted]}"
    return " and ".join(cause for key, cause in CAUSES.items() if before.digests.get(key) != entry.digests[key])


class _Graphs:
    """Graphs and values in memory, each read once for all points that read it alike."""

    def __init__(self) -> None:
        self._read: dict[Any, Any] = {}

    def links(self, in_memory: dict[str, Any], task: Task) -> Any:
        config = task.config
        keys = [key for key in GraphOptions.__struct_fields__ if "seed" not in key or "graph" not in in_memory]
        alike = (*((key, id(value)) for key, value in in_memory.items()), *(getattr(config, key) for key in keys))
        if (alike := (*alike, config.is_mixing_matrix)) not in self._read:
            self._read[alike] = links_of(in_memory, config)[0]
        return self._read[alike] and replace(self._read[alike])


def _task_of(point: Point, launched: int, graphs: _Graphs) -> Task:
    if launched > 1 and point.swept.keys() & {"servers", "ranks", "simulate"}:
        raise InputError("servers: a launcher fixed their number; start the sweep without one, with --ranks")
    settings = point.settings | ({"ranks": None, "simulate": None} if launched > 1 else {})
    in_memory, change_table = take_objects(settings), take_change_table(settings)
    task = Task(make_config(**settings), change_table=change_table)
    find_method(task.config)
    task.links = graphs.links(in_memory, task)
    return task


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
