"""The `p2p` command: parse, call the library, print."""

import io
import os
import signal
import sys
import time

from p2p.errors import InputError, announce
from p2p.startup import quick_start


def main(arguments: list[str] | None = None) -> int:
    # Until the solve listens for it, a request for a checkpoint must not kill the job.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    if arguments is None:
        quick_start()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    from p2p.cli.parsing import parse
    from p2p.transport.launcher import launched_rank, launched_size, mpi_world

    world = None
    try:
        world = mpi_world() if launched_size() > 1 else None
        parsed = world.together(lambda: parse(arguments)) if world else parse(arguments)
        from p2p.cli import commands

        return commands.dispatch(*parsed)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if world.is_root if world else launched_rank() == 0:
            return announce(error)
        if world is None:
            # The launcher ends all ranks when one exits, and rank 0 must get its word in first.
            time.sleep(3)
        return 2 if isinstance(error, InputError) else 1
