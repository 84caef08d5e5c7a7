"""The name of a run that was given none: run-N.h5, with the first N that is free."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from p2p.library.task import Task
from p2p.transport.launcher import launched_size, mpi_world


@contextmanager
def default_output(task: Task) -> Iterator[None]:
    """Give the task an output if it has none, and hold that name against runs that start meanwhile."""
    if task.config.out is not None:
        yield
        return
    is_alone = launched_size() == 1
    taken = _take_free_name() if is_alone or mpi_world().is_root else None
    task.config = msgspec.structs.replace(task.config, out=taken if is_alone else mpi_world().broadcast(taken))
    try:
        yield
    finally:
        if taken:
            _give_back(taken)


def _take_free_name() -> str:
    """The run's checkpoint folder holds the name: of two runs, only one can make it."""
    names = (os.path.abspath(f"run-{number}.h5") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name) and _take(name))


def _take(name: str) -> bool:
    try:
        os.mkdir(f"{name}.checkpoints")
    except FileExistsError:
        return False
    except OSError:
        return True  # the run will say why it cannot write here
    # Another run may have finished under this name just now.
    if os.path.lexists(name):
        _give_back(name)
        return False
    return True


def _give_back(name: str) -> None:
    """A folder with checkpoints in it stays."""
    with suppress(OSError):
        os.rmdir(f"{name}.checkpoints")
