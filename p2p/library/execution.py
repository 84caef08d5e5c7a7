"""Where a job runs: on the ranks of a launcher, on ranks that we start, or in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from p2p.errors import announce
from p2p.library.task import Outcome, Task
from p2p.transport.launcher import launched_size, mpi_world

if TYPE_CHECKING:
    from p2p.transport.world import World


def launched_world(servers: int = 1) -> "World":
    """Return the ranks that a launcher started, or a world of this process alone."""
    from p2p.transport.world import World

    return mpi_world() if launched_size() > 1 else World(servers)


@contextmanager
def ending_together(world: "World") -> Iterator[None]:
    """An error that the other ranks do not know of must end them too, or they would hang."""
    try:
        yield
    except BaseException as error:
        if world.size > 1 and not getattr(error, "shared", False):
            world.fail(error, announce)
        raise


def execute(task: Task) -> Outcome:
    config = task.config
    if launched_size() == 1 and config.ranks:
        from p2p.library.new_ranks import on_new_ranks

        return on_new_ranks(task)
    world = launched_world(config.simulate or 1)
    with ending_together(world):
        summary, image = task.as_job(world).run()
        return Outcome(summary, None if config.out else world.broadcast(image))
