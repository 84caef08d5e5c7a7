"""Starting, resuming and preparing runs."""

import warnings
from dataclasses import replace
from typing import Any, Unpack

from p2p.config.keywords import GraphKeywords, PathLike, ResumeKeywords, RunKeywords, SolveKeywords
from p2p.config.loading import input_files
from p2p.errors import IGNORED, InputError, users_frames
from p2p.library.execution import ending_together, execute, launched_world
from p2p.library.new_task import new_task
from p2p.library.results import Result, load, result_in
from p2p.library.resumed_task import resumed_task
from p2p.library.task import Task
from p2p.loading.graphs import open_graph, scratch_beside
from p2p.protocols import find_method
from p2p.store.files import check_output
from p2p.store.prepared import is_prepared, write_prepared


def run(config: PathLike | None = None, **settings: Unpack[RunKeywords]) -> Result:
    """Do what `p2p run` does, and return the result. Under mpirun, call it on every rank; each gets all of it.

    Args:
        config: a TOML file of settings.
        **settings: config keys, which win over the file. `graph` may also be a data frame, a SciPy matrix, an edge
            array, or a NetworkX or igraph graph. With no `out`, nothing is written.

    Example:
        >>> p2p.run(graph="ring:4", protocol="power", simulate=2, rounds=10).summary["messages"]
        20
    """
    return result_of(new_task(config, {"quiet": True, **settings}))


def pagerank(graph: Any, **settings: Unpack[SolveKeywords]) -> Result:
    """Return the PageRank of a graph, by `push` to a certified 1e-8 unless told otherwise.

    It is the x that sums to 1 with x = damping A x + (1 - damping) teleport.

    Args:
        graph: a file, a generator such as `web:1000`, a data frame, a SciPy matrix, an edge array, or a NetworkX or
            igraph graph.
        **settings: config keys, such as `damping`, `teleport`, `tol`, `protocol`, `faults`, and `simulate` or `ranks`.

    Example:
        >>> result = p2p.pagerank([("a", "b"), ("a", "c"), ("b", "c"), ("c", "a")], simulate=2, faults={"loss": 0.3})
        >>> {page: round(value, 4) for page, value in result.as_dict().items()}
        {'a': 0.3878, 'b': 0.2148, 'c': 0.3974}
    """
    return _solve("pagerank", {"graph": graph, **settings})


def consensus(graph: Any, **settings: Unpack[SolveKeywords]) -> Result:
    """Bring the agents of a graph to agree. By default each takes the plain mean of its own value and those it hears.

    Args:
        graph: as for `pagerank`. A link carries its source's value to its target. With `weights="matrix"`, it is W.
        **settings: config keys, such as `initial`, `weights`, `pattern`, `target` and `metrics`. `protocol="average"`
            agrees on the mean, and a class is a protocol of your own.

    Example:
        >>> W = np.array([[0.5, 0.5], [0.25, 0.75]])
        >>> p2p.consensus(W, weights="matrix", initial=[0, 4], rounds=1).values.tolist()
        [2.0, 3.0]
    """
    return _solve("consensus", {"graph": graph, "protocol": "consensus", **settings})


def resume(path: PathLike, **settings: Unpack[ResumeKeywords]) -> Result:
    """Go on with a run that was cut short, or extend or update a finished one.

    Args:
        path: the `out` of the run.
        **settings: `rounds`, the new total, or `tol` extends it. `changes` brings it up to date with added and removed
            links, whose rounds count from its end. Give again whatever was in memory: `graph`, `teleport`, `initial`,
            `protocol` or `metrics`.

    Example:
        >>> _ = p2p.pagerank("six-page", protocol="power", rounds=5, out="run.h5")
        >>> p2p.resume("run.h5", tol=1e-6).converged
        True
    """
    task = resumed_task(path, {"quiet": True, **settings})
    return result_of(task) if task else load(path)


def prepare(graph: Any, out: PathLike, **settings: Unpack[GraphKeywords]) -> dict[str, Any]:
    """Write a graph as HDF5, for runs in which each rank reads only its part. Return what was read.

    Args:
        graph: as for `pagerank`.
        out: the file to write.
        **settings: the config keys that say how to read a graph, such as `pages`, `undirected` or `teleport`.

    Example:
        >>> p2p.prepare("six-page", "graph.h5")["links"]
        13
    """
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
        error.__traceback__ = users_frames(error) or error.__traceback__
        raise
    if ":" in task.config.protocol and (unread := result.summary["unread_parameters"]):
        # A call prints no summary.
        warnings.warn(f"parameters: the protocol never read {', '.join(map(repr, unread))}", stacklevel=4)
    for note in result.summary["notes"]:
        if IGNORED in note:
            warnings.warn(note, stacklevel=4)
    if result.summary["stopped"] == "interrupted":
        # The run is saved. A script must still stop, and not go on to its next one.
        raise KeyboardInterrupt
    return replace(result, _nodes=task.nodes)
