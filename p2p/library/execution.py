"""Where a job runs: on the ranks of a launcher, on ranks that we start, or in this process."""

import os
import pickle
import shlex
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from p2p.config import Config
from p2p.engine.job import Job
from p2p.engine.signals import REQUESTS, listening
from p2p.errors import InputError, RanksFailed, announce
from p2p.graph.model import LinkList
from p2p.library.results import Nodes
from p2p.network.launcher import launched_size, mpi_world, start_ranks
from p2p.network.world import World


@dataclass
class Task:
    config: Config
    links: LinkList | None = None
    resuming: bool = False
    directory: str = field(default_factory=os.getcwd)
    # For the result alone. They stay in this process, as they need not pickle.
    nodes: Nodes = field(default_factory=Nodes)


def launched_world() -> World:
    """Return the ranks that a launcher started, or a world of this process alone."""
    return mpi_world() if launched_size() > 1 else World(1)


@contextmanager
def ending_together(world: World) -> Iterator[None]:
    """An error that the other ranks do not know of must end them too, or they would hang."""
    try:
        yield
    except BaseException as error:
        if world.size > 1 and not getattr(error, "shared", False):
            world.fail(error, announce)
        raise


def execute(task: Task) -> bytes | None:
    """Run a task. With no `out`, return the run file's bytes, on every rank."""
    config = task.config
    if launched_size() == 1 and config.ranks:
        return _on_new_ranks(task)
    world = mpi_world() if launched_size() > 1 else World(config.simulate or 1)
    with ending_together(world):
        image = Job(world, config, task.links, task.resuming, task.directory).run()
        return None if config.out else world.broadcast(image)


def _on_new_ranks(task: Task) -> bytes | None:
    config = task.config
    with tempfile.TemporaryDirectory(prefix="p2p-") as name:
        folder = Path(name)
        scratch = None if config.out else folder / "run.h5"
        if scratch:
            task = replace(task, config=msgspec.structs.replace(config, out=str(scratch)))
        # Only this user can write to the folder, so its pickles are our own.
        (folder / "task").write_bytes(pickle.dumps((sys.path, replace(task, nodes=Nodes()))))
        arguments = ["-P", "-c", f"from {__name__} import serve; serve()", name]
        with listening(signal.SIGUSR1, signal.SIGINT, signal.SIGTERM):
            mpirun = start_ranks(config.ranks or 1, arguments, config.survive or bool(config.faults.kill))
            try:
                while mpirun.poll() is None:
                    REQUESTS.write_folder(folder)
                    time.sleep(0.02)
            finally:
                mpirun.terminate()
                mpirun.wait()
        if not (folder / "outcome").exists():
            advice = (
                f"; `p2p resume {shlex.quote(str(config.out))}` goes on"
                if Path(f"{config.out}.checkpoints").exists()
                else ""
            )
            raise RanksFailed(f"the ranks ended with status {mpirun.returncode}, and no result{advice}")
        if error := pickle.loads((folder / "outcome").read_bytes()):
            raise error
        return scratch.read_bytes() if scratch else None


def serve() -> None:
    """The program of each rank that `_on_new_ranks` starts. One rank leaves the outcome in the folder."""
    folder = REQUESTS.folder = Path(sys.argv[1])
    search_path, task = pickle.loads((folder / "task").read_bytes())
    sys.path += [entry for entry in search_path if entry not in sys.path]

    def leave(error: BaseException | None) -> int:
        if error is not None and not isinstance(error, InputError):
            error = RanksFailed("".join(traceback.format_exception(error)).rstrip())
        (folder / "outcome").write_bytes(pickle.dumps(error))
        return 0 if error is None else 1

    world = None
    try:
        world = mpi_world()
        Job(world, task.config, task.links, task.resuming, task.directory).run()
        outcome = None
    except BaseException as error:
        outcome = error
        if world and world.size > 1 and not getattr(error, "shared", False):
            world.fail(error, leave)
    if world is None or world.is_root:
        leave(outcome)
