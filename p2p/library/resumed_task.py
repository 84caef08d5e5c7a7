"""From a stored run to the task of going on with it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from p2p.config import Config, make_config
from p2p.config.keywords import PathLike
from p2p.config.loading import anchored, merged, names_file
from p2p.config.schema import CUT_SHORT, INCIDENTAL_KEYS, RESUME_KEYS, UPDATE_KEYS, GraphOptions
from p2p.errors import InputError
from p2p.graph.formats import unsuited_settings
from p2p.library.new_task import check_launcher, links_of, take_change_table, take_objects
from p2p.library.task import Task
from p2p.protocols import find_method
from p2p.protocols.method import DEFAULT_ROUND_LIMIT
from p2p.store.checkpoints import Checkpoints
from p2p.store.prepared import is_prepared
from p2p.store.runfile import attributes_of
from p2p.transport.launcher import launched_size
from p2p.user_code import named_metrics


def is_unfinished_form_of(config: Config) -> bool:
    """Whether `config.out` is a run of these settings that has yet to end."""
    out = str(config.out)
    record = Checkpoints(out).read_start()
    if record is None and os.path.isfile(out):
        record = attributes_of(out)
        record = record if record["summary"]["stopped"] in CUT_SHORT else None
    incidental = {key: getattr(config, key) for key in (*INCIDENTAL_KEYS, "ranks", "simulate")}
    return record is not None and msgspec.structs.replace(make_config(**record["config"]), **incidental) == config


def resumed_task(path: PathLike, settings: dict[str, Any]) -> Task | None:
    """Return None for a run that has ended, when no more is asked of it."""
    path = os.path.abspath(path)
    settings = {key: value for key, value in settings.items() if value is not None}
    check_launcher(settings)
    in_memory = take_objects(settings)
    change_table, updates = take_change_table(settings), "changes" in settings
    code = anchored({key: settings.pop(key) for key in ("protocol", "metrics") if _is_code(settings.get(key))}, Path())
    if fixed := settings.keys() - {*RESUME_KEYS, *(UPDATE_KEYS if updates else ()), "graph"}:
        raise InputError(f"{min(fixed)}: a resumed run can change only {', '.join(RESUME_KEYS)}, or take --changes")
    record = Checkpoints(path).read_start()
    if record is None and not os.path.exists(path):
        raise InputError(f"{path}: no such run, and no checkpoints of one")
    record = record or attributes_of(path)
    summary = record.get("summary", {"stopped": "interrupted", "servers": record.get("servers")})
    ended = summary["stopped"] not in CUT_SHORT
    if ended and not settings.keys() & {"rounds", "tol", "changes"}:
        return None
    _check_same_code(record["config"], code)
    record["config"] |= code
    before = make_config(**record["config"])
    stored = record["config"] | {"out": path, "json": False, "quiet": False}
    if not stored["ranks"] or stored["ranks"] != summary["servers"]:
        stored |= {"ranks": None, "simulate": summary["servers"]}
    stored |= _new_limits(before, summary if ended else None, record["directory"], settings)
    if updates:
        stored |= _for_an_update(before, summary, settings)
    config = make_config(**merged(stored, settings))
    if updates and "summary" not in record and config.changes != before.changes:
        raise InputError(f"{path}: is unfinished; let `p2p resume` end it, and then give it the changes")
    if updates and "summary" in record and find_method(config, directory=record["directory"]).problem.has_agents:
        raise InputError("changes: agents that have agreed have nothing to update; give a new run all the changes")
    if launched_size() == 1 and not config.ranks:
        # No process can die alone here, and none should start.
        faults = msgspec.structs.replace(config.faults, kill=())
        config = msgspec.structs.replace(config, survive=settings.get("survive", False), faults=faults)
    config = _without_unsuited_settings(config)
    links, nodes = links_of(in_memory, config)
    began_with_nothing = summary["read"]["format"] == "none" if "read" in summary else bool(before.changes)
    if config.graph is None and links is None and not began_with_nothing:
        raise InputError(f"{path}: its graph was in memory; call p2p.resume(path, graph=...) with the same one")
    return Task(config, links, True, record["directory"], nodes, updates, change_table)


def _is_code(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    return any(map(callable, items))


def _check_same_code(stored: dict[str, Any], code: dict[str, Any]) -> None:
    """A class or functions that were in memory are given again. Only their names can be compared."""

    def names(settings: dict[str, Any]) -> dict[str, Any]:
        protocol = settings.get("protocol", "").rpartition(":")[2].partition("#")[0]
        return {"protocol": protocol, "metrics": sorted(named_metrics(settings.get("metrics", ())))}

    for key in code:
        if names(code)[key] != names(stored)[key]:
            raise InputError(f"{key}: the run has {names(stored)[key]!r}, and a resumed run cannot change that")


def _for_an_update(before: Config, summary: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """An update keeps the tolerance, and may take as many rounds again as the run was given."""
    if "rounds" not in summary:
        return {}
    limits = {"tol": before.tol or summary["tolerance"]} if "rounds" in asked else {"tol": before.tol}
    if before.rounds:
        so_far = summary["changes"][-1]["after_round"] if summary.get("changes") else 0
        limits["rounds"] = summary["rounds"] + before.rounds - so_far
    return limits | {"change_step": None}


def _without_unsuited_settings(config: Config) -> Config:
    """A run of format version 1 may hold settings that were ignored, and that a new run would be refused."""
    if not unsuited_settings(config, "") or config.graph is None or is_prepared(config.graph):
        return config
    from p2p.graph.parts import files_of
    from p2p.graph.readers import format_of
    from p2p.graph.source import Source

    kind = format_of(Source(files_of(config.graph)[0]), config) if names_file("graph", config.graph) else "generated"
    defaults = {key: getattr(GraphOptions(), key) for key in unsuited_settings(config, kind)}
    return msgspec.structs.replace(config, **defaults)


def _new_limits(before: Config, ended: dict[str, Any] | None, directory: str, asked: dict[str, Any]) -> dict:
    """Keep the limit that was not restated, unless it is the one that ended the run."""
    tolerance = find_method(before, directory=directory).limits().tolerance
    if "rounds" in asked and "tol" not in asked:
        return {"tol": None if ended and ended["converged"] else tolerance}
    if "tol" in asked and "rounds" not in asked and ended and ended["stopped"] == "rounds":
        return {"rounds": ended["rounds"] + DEFAULT_ROUND_LIMIT}
    return {}
