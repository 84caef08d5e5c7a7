"""Starting, resuming and preparing runs."""

import warnings
from dataclasses import replace
from typing import Any, Unpack

from p2p.config.keywords import GraphKeywords, PathLike, ResumeKeywords, RunKeywords, SolveKeywords
from p2p.config.loading import input_files
from p2p.errors import InputError, users_frames
from p2p.library.execution import ending_together, execute, launched_world
from p2p.library.new_task import new_task
from p2p.library.results import Result, load, result_in
from p2p.library.resumed_task import resumed_task
from p2p.library.task import Task
from p2p.loading.graphs import open_graph, scratch_beside
from p2p.protocols import find_method
from p2p.store.files import check_output
from p2p.store.prepared import is_prepared, write_prepared


def run(config: PathLike | None = None, /, **settings: Unpack[RunKeywords]) -> Result:
    """Run what a TOML config describes. Keywords are config keys, and win over the file.

    `graph` may also be a data frame, a SciPy matrix, an edge array, or a NetworkX or igraph graph. With no `out`,
    nothing is written. Under mpirun, call it on every rank; each gets the whole result.
    """
    return result_of(new_task(config, {"quiet": True, **settings}))


def pagerank(graph: Any, **settings: Unpack[SolveKeywords]) -> Result:
    """Return the PageRank of a graph, by `push` to a certified 1e-8 unless told otherwise."""
    return _solve("pagerank", {"graph": graph, **settings})


def consensus(graph: Any, **settings: Unpack[SolveKeywords]) -> Result:
    """Bring the agents of a graph to agree. `protocol="average"` makes it the mean."""
    return _solve("consensus", {"graph": graph, "protocol": "consensus", **settings})


def resume(path: PathLike, /, **settings: Unpack[ResumeKeywords]) -> Result:
    """Go on with the run at `path`. `rounds` (the new total) or `tol` extends a finished one.

    `changes` brings it up to date with a file or a table of added and removed links, whose rounds count from its end.
    A run of a graph in memory needs that `graph` again.
    """
    task = resumed_task(path, {"quiet": True, **settings})
    return result_of(task) if task else load(path)


def prepare(graph: Any, out: PathLike, **settings: Unpack[GraphKeywords]) -> dict[str, Any]:
    """Write a graph as HDF5, for runs in which each rank reads only its part. Return what was read."""
    task = new_task(None, {"graph": graph, "out": out, **settings})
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
        sizes = {"pages": graph.page_count, "links": graph.link_count}
        read = graph.provenance
        return sizes | {"read": read.described(), "notes": read.notes, "out": config.out}

    world.on_root(check)
    with ending_together(world), scratch_beside(world, config.out) as scratch:
        graph = open_graph(world, config, task.links, scratch)
        return world.from_root(write)


def _solve(problem: str, settings: dict[str, Any]) -> Result:
    task = new_task(None, {"quiet": True, **settings})
    if find_method(task.config).problem.name != problem:
        raise InputError(f"protocol: {task.config.protocol} does not solve {problem}")
    return result_of(task)


def result_of(task: Task) -> Result:
    try:
        result = result_in(execute(task).image or str(task.config.out))
    except Exception as error:
        raise error.with_traceback(users_frames(error) or error.__traceback__) from error.__cause__
    if ":" in task.config.protocol and (unread := result.summary["unread_parameters"]):
        # A call prints no summary.
        warnings.warn(f"parameters: the protocol never read {', '.join(map(repr, unread))}", stacklevel=4)
    if result.summary["stopped"] == "interrupted":
        # The run is saved. A script must still stop, and not go on to its next one.
        raise KeyboardInterrupt
    return replace(result, _nodes=task.nodes)
