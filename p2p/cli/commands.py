"""One function for each command. Each returns the exit status, and imports no more than it needs."""

import json
import os
import sys
from contextlib import nullcontext
from typing import Any

from p2p.cli import text
from p2p.config.schema import CUT_SHORT
from p2p.errors import InputError
from p2p.library.default_output import default_output
from p2p.library.execution import ending_together, execute, launched_world
from p2p.library.new_task import new_task
from p2p.library.task import Task
from p2p.transport import launcher

Settings = dict[str, Any]
_WRITES = {"run": ".h5", "prepare": ".h5", "export": ".csv", "eigenfactor": ".csv", "report": ".html"}


def dispatch(command: str, own: dict[str, Any], settings: Settings) -> int:
    out = str(own.get("out") or settings.get("out"))
    suffix = os.path.splitext(out)[1].lower()
    written = _WRITES.get(command)
    if written and suffix in (".csv", ".xlsx", ".html", ".pdf", ".h5") and suffix != written:
        _say(f"warning: `p2p {command}` writes a {written} file, whatever {out} is called")
    with ending_together(launched_world()) if launcher.launched_size() > 1 else nullcontext():
        return globals()[command](settings, **own)


def _task(config: str | None, settings: Settings) -> Task:
    if launcher.launched_size() == 1:
        return new_task(config, settings)
    return launched_world().together(lambda: new_task(config, settings))


def run(settings: Settings, config: str | None, continues: bool) -> int:
    task = _task(config, settings)
    with default_output(task):
        if continues:
            from p2p.library.resumed_task import is_unfinished_form_of

            task.resuming = launched_world().from_root(lambda: is_unfinished_form_of(task.config))
        summary = execute(task).summary
    return _print_summary(summary, task.config.json)


def resume(settings: Settings, path: str) -> int:
    from p2p.library.resumed_task import resumed_task
    from p2p.store.runfile import attributes_of

    world = launched_world()
    task = world.from_root(lambda: resumed_task(path, settings))
    if task:
        return _print_summary(execute(task).summary, task.config.json)
    _say(f"{path}: has ended already; --rounds or --tol extends it, and --changes updates it")
    summary = world.on_root(lambda: attributes_of(path)["summary"] | {"out": path})
    return _print_summary(summary, settings.get("json", False))


def _print_summary(summary: dict[str, Any] | None, as_json: bool) -> int:
    """Only the root has the summary."""
    if summary is None:
        return 0
    print(json.dumps(summary) if as_json else text.describe_run(summary), flush=True)
    return _status_of(summary, as_json)


def _status_of(summary: dict[str, Any], as_json: bool) -> int:
    if as_json:
        for line in text.remarks(summary):
            _say(line)
    cut_short = summary["stopped"] in CUT_SHORT
    return 3 if not summary["converged"] and (cut_short or summary["tolerance"] is not None) else 0


def _say(line: str) -> None:
    if launched_world().is_root:
        print(line, file=sys.stderr, flush=True)


def prepare(settings: Settings, config: str | None, out: str) -> int:
    from p2p.library.running import prepare_task

    task = _task(config, settings | {"out": out})
    written = prepare_task(task)
    if launched_world().is_root:
        print(json.dumps(written) if task.config.json else text.describe_prepared(written))
    return 0


def export(settings: Settings, path: str, out: str) -> int:
    from p2p.library import tables

    summary = launched_world().on_root(lambda: tables.export(path, out, settings.get("force", False)))
    if summary:
        for note in summary["notes"] if summary["stopped"] is None else ():
            _say(f"note: {note}")
        print(f"wrote {out}: {summary['pages']:,} rows, from round {summary['rounds']:,}")
    return 0


def eigenfactor(settings: Settings, citations: str, articles: str, rows: Any, out: str) -> int:
    from p2p.library import journals, tables
    from p2p.store.files import check_output

    world = launched_world()
    world.on_root(lambda: check_output(out, settings.get("force", False), [citations, articles]))
    table = journals.eigenfactor(citations, articles, rows, **settings)
    summary = table.pop("summary") | {"out": out}
    world.on_root(lambda: tables.write_csv(out, table))
    if world.is_root:
        print(json.dumps(summary) if settings.get("json") else text.describe_journals(table, summary))
    return _status_of(summary, settings.get("json", False))


def sweep(settings: Settings, config: str, out: str, jobs: int | None) -> int:
    from p2p.analysis.sweep import run_sweep

    as_json = settings.pop("json", False)
    outcome, _ = run_sweep(config, out, settings, jobs, (lambda line: None) if settings.get("quiet") else _say)
    if launched_world().is_root:
        print(json.dumps(outcome) if as_json else text.describe_sweep(outcome))
    if outcome["left"]:
        return 3
    return 1 if outcome["failed"] else 0


def report(settings: Settings, paths: list[str], out: str, figures: str | None, error: float | None) -> int:
    from p2p.analysis.report import write_report

    count = launched_world().on_root(lambda: write_report(paths, out, figures, error, settings.get("force", False)))
    if count is not None:
        print(f"wrote {out}, with {count} figures" + (f", which are also in {figures}" if figures else ""))
    return 0


def doctor(settings: Settings) -> int:
    from p2p.transport.diagnosis import try_ranks

    world = launched_world()
    vendor, version, library = launcher.mpi_library()
    if world.size == 1:
        ranks = settings.get("ranks", 2)
        if not isinstance(ranks, int) or ranks < 2:
            raise InputError("ranks: a message needs 2 ranks or more")
        print(f"launcher     {' '.join(launcher.mpirun_command(ranks))}", flush=True)
        return 2 if launcher.start_ranks(ranks, ["-P", "-m", "p2p", "doctor"]).wait() else 0
    found = try_ranks(world)
    if world.is_root:
        print(text.describe_mpi(vendor, version, library, found))
    return 0 if found["intact"] else 1
