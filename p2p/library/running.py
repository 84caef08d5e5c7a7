"""Starting, resuming and preparing runs."""

import itertools
import os
from dataclasses import replace
from typing import Any

import msgspec

from p2p.config import Config, make_config
from p2p.config.loading import input_files, merged, names_file
from p2p.config.schema import RESUME_KEYS, GraphOptions
from p2p.engine.graphs import open_graph, scratch_beside
from p2p.errors import InputError
from p2p.graph.formats import unsuited_settings
from p2p.graph.loading import read_or_generate
from p2p.graph.model import LinkList, Provenance
from p2p.library.execution import Task, ending_together, execute, launched_world
from p2p.library.results import Nodes, Result, load, result_in
from p2p.network.launcher import launched_size
from p2p.protocols import find_method
from p2p.protocols.method import DEFAULT_ROUND_LIMIT
from p2p.store.checkpoints import Checkpoints
from p2p.store.files import check_output
from p2p.store.prepared import is_prepared, write_prepared
from p2p.store.runfile import attributes_of

PathLike = str | os.PathLike[str]


def run(config: PathLike | None = None, /, **settings: Any) -> Result:
    """Run what a TOML config describes. Keywords are config keys, and win over the file.

    `graph` may also be a data frame, a SciPy matrix, an edge array, or a NetworkX or igraph graph. With no `out`,
    nothing is written. Under mpirun, call it on every rank; each gets the whole result.
    """
    return result_of(new_task(config, {"quiet": True} | settings))


def pagerank(graph: Any, **settings: Any) -> Result:
    """Return the PageRank of a graph, by `push` to a certified 1e-8 unless told otherwise."""
    return _solve("pagerank", {"graph": graph} | settings)


def consensus(graph: Any, **settings: Any) -> Result:
    """Bring the agents of a graph to agree. `protocol="average"` makes it the mean."""
    return _solve("consensus", {"graph": graph, "protocol": "consensus"} | settings)


def resume(path: PathLike, /, **settings: Any) -> Result:
    """Go on with the run at `path`. `rounds` (the new total) or `tol` extends a finished one.

    A run of a graph in memory needs that `graph` again.
    """
    task = resumed_task(path, {"quiet": True} | settings)
    return result_of(task) if task else load(path)


def prepare(graph: Any, out: PathLike, **settings: Any) -> dict[str, Any]:
    """Write a graph as HDF5, for runs in which each rank reads only its part. Return what was read."""
    task = new_task(None, {"graph": graph, "out": out} | settings)
    return prepare_task(task)


def prepare_task(task: Task) -> dict[str, Any]:
    config, world = task.config, launched_world()

    def check() -> None:
        if config.out is None:
            raise InputError("out: name the file to write, such as GRAPH.h5")
        if task.links is None and is_prepared(config.graph):
            raise InputError(f"{config.graph}: is a prepared graph already")
        check_output(config.out, config.force, input_files(config))

    def write() -> dict[str, Any]:
        write_prepared(str(config.out), graph, config)
        sizes, read = {"pages": graph.page_count, "links": graph.link_count}, graph.provenance
        return sizes | {"read": read.described(), "notes": read.notes, "out": config.out}

    world.on_root(check)
    with ending_together(world), scratch_beside(world, config.out) as scratch:
        graph = open_graph(world, config, task.links, scratch)
        return world.from_root(write)


def _solve(problem: str, settings: dict[str, Any]) -> Result:
    task = new_task(None, {"quiet": True} | settings)
    if find_method(task.config).problem.name != problem:
        raise InputError(f"protocol: {task.config.protocol} does not solve {problem}")
    return result_of(task)


def result_of(task: Task) -> Result:
    result = result_in(execute(task) or str(task.config.out))
    if result.summary["stopped"] == "interrupted":
        # The run is saved. A script must still stop, and not go on to its next one.
        raise KeyboardInterrupt
    return replace(result, _nodes=task.nodes)


def new_task(config: PathLike | None, settings: dict[str, Any]) -> Task:
    settings = {key: value for key, value in settings.items() if value is not None}
    _check_launcher(settings)
    in_memory = _take_objects(settings)
    checked = make_config(config, **settings)
    links, nodes = _links_of(in_memory, checked)
    return Task(checked, links, nodes=nodes)


def _take_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """Take a graph, a teleport and initial values out of `settings`, if they are objects and not names."""
    keys = [
        key for key in ("graph", "teleport", "initial") if not isinstance(settings.get(key), str | os.PathLike | None)
    ]
    return {key: settings.pop(key) for key in keys}


def _links_of(in_memory: dict[str, Any], config: Config) -> tuple[LinkList | None, Nodes]:
    if not in_memory:
        return None, Nodes()
    from p2p.library.graphs import convert
    from p2p.library.page_values import per_page

    if "graph" in in_memory:
        links, nodes = convert(in_memory.pop("graph"), config)
    elif is_prepared(config.graph):
        raise InputError(f"{next(iter(in_memory))}: with a prepared graph, give the values as a file")
    else:
        provenance = Provenance()
        links, nodes = read_or_generate(config, provenance), Nodes()
        links.provenance = provenance
    links.values = {key: per_page(key, values, links, nodes) for key, values in in_memory.items()}
    return links, nodes


def _check_launcher(settings: dict[str, Any]) -> None:
    """A launcher overrules the `ranks` or `simulate` of a config file, but not of the same command."""
    size = launched_size()
    if size > 1 and (settings.get("simulate") or settings.get("ranks", size) != size):
        key = "simulate" if settings.get("simulate") else "ranks"
        raise InputError(f"{key}: a launcher already started {size} ranks, and each is a server; leave it out")


def with_default_output(task: Task) -> Task:
    """Name the output run-N.h5, with the first N that is free."""
    if task.config.out is None:
        names = (os.path.abspath(f"run-{number}.h5") for number in itertools.count(1))
        free = next(name for name in names if not (os.path.lexists(name) or Checkpoints(name).folder.exists()))
        task.config = msgspec.structs.replace(task.config, out=launched_world().broadcast(free))
    return task


def resumed_task(path: PathLike, settings: dict[str, Any]) -> Task | None:
    """Return None for a run that has ended, when no more is asked of it."""
    path = os.path.abspath(path)
    settings = {key: value for key, value in settings.items() if value is not None}
    _check_launcher(settings)
    in_memory = _take_objects(settings)
    for key in settings.keys() - {*RESUME_KEYS, "graph"}:
        raise InputError(f"{key}: a resumed run can change only {', '.join(RESUME_KEYS)}")
    record = Checkpoints(path).read_start()
    if record is None and not os.path.exists(path):
        raise InputError(f"{path}: no such run, and no checkpoints of one")
    record = record or attributes_of(path)
    summary = record.get("summary", {"stopped": "interrupted", "servers": record.get("servers")})
    ended = summary["stopped"] not in ("walltime", "interrupted")
    if ended and not settings.keys() & {"rounds", "tol"}:
        return None
    before = make_config(**record["config"])
    stored = record["config"] | {"out": path, "json": False, "quiet": False}
    if not stored["ranks"] or stored["ranks"] != summary["servers"]:
        stored |= {"ranks": None, "simulate": summary["servers"]}
    stored |= _new_limits(before, summary if ended else None, record["directory"], settings)
    config = make_config(**merged(stored, settings))
    if launched_size() == 1 and not config.ranks:
        # No process can die alone here, and none should start.
        faults = msgspec.structs.replace(config.faults, kill=())
        config = msgspec.structs.replace(config, survive=settings.get("survive", False), faults=faults)
    config = _without_unsuited_settings(config)
    links, nodes = _links_of(in_memory, config)
    if config.graph is None and links is None:
        raise InputError(f"{path}: its graph was in memory; call p2p.resume(path, graph=...) with the same one")
    return Task(config, links, True, record["directory"], nodes)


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
