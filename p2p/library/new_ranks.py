"""Running a task on ranks that this process starts. The two sides talk through files in a folder."""

import os
import pickle
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec

from p2p import user_code
from p2p.config.loading import input_files
from p2p.errors import InputError, RanksFailed, traceback_text
from p2p.library.task import Outcome, Task
from p2p.observer.signals import REQUESTS, listening
from p2p.startup import quick_start
from p2p.transport.launcher import mpi_world, start_ranks

_OWN_DESCRIPTOR = r"/dev/(stdin$|fd/)|/proc/self/"


def on_new_ranks(task: Task) -> Outcome:
    config = task.config
    for path in input_files(config):
        if path and re.match(_OWN_DESCRIPTOR, path):
            raise InputError(f"{path}: new ranks cannot read this process's pipe; save it to a file, or use --simulate")
    with tempfile.TemporaryDirectory(
        prefix=".p2p-", dir=_shared_folder(config.out), ignore_cleanup_errors=True
    ) as name:
        folder = Path(name)
        scratch = None if config.out else folder / "run.h5"
        if scratch:
            task = replace(task, config=msgspec.structs.replace(config, out=str(scratch)))
        # Only this user can write to the folder, so its pickles are our own.
        try:
            (folder / "task").write_bytes(pickle.dumps(sys.path) + pickle.dumps(task.for_another_process()))
            (folder / "requests").touch()
        except OSError as error:
            raise InputError(f"{folder.parent}: cannot write: {error.strerror}") from None
        arguments = ["-P", "-c", f"from {__name__} import serve; serve()", name]
        with listening(signal.SIGUSR1, signal.SIGINT, signal.SIGTERM):
            mpirun = start_ranks(config.ranks or 1, arguments, config.survive or bool(config.faults.kill))
            try:
                while mpirun.poll() is None:
                    REQUESTS.pass_on(folder / "requests")
                    with suppress(subprocess.TimeoutExpired):
                        mpirun.wait(0.02)
            finally:
                mpirun.terminate()
                mpirun.wait()
        if not (folder / "outcome").exists():
            can_resume = Path(f"{config.out}.checkpoints").exists()
            advice = f"; `p2p resume {shlex.quote(str(config.out))}` goes on" if can_resume else ""
            raise RanksFailed(f"the ranks ended with status {mpirun.returncode}, and no result{advice}")
        summary = pickle.loads((folder / "outcome").read_bytes())
        if isinstance(summary, BaseException):
            raise summary
        return Outcome(summary, scratch.read_bytes() if scratch else None)


def _shared_folder(out: str | None) -> Path | None:
    """Ranks on other nodes see the output's folder and the working one, but have temporary folders of their own."""
    nearest = next(folder for folder in Path(out).parents if os.path.isdir(folder)) if out else Path.cwd()
    return next((folder for folder in (nearest, Path.cwd()) if os.access(folder, os.W_OK | os.X_OK)), None)


def serve() -> None:
    """The program of each rank. One of them leaves the summary, or the error, in the folder."""
    folder = Path(sys.argv[1])
    REQUESTS.file = folder / "requests"

    def leave(outcome: object) -> int:
        if isinstance(outcome, BaseException) and not isinstance(outcome, InputError | RanksFailed):
            outcome = RanksFailed(traceback_text(outcome))
        (folder / "outcome").write_bytes(pickle.dumps(outcome))
        return int(isinstance(outcome, BaseException))

    quick_start()
    world = None
    outcome: object
    try:
        world = mpi_world()
        with open(folder / "task", "rb") as file:
            sys.path += [entry for entry in pickle.load(file) if entry not in sys.path]
            task = pickle.load(file)
        user_code.unpack(task.code)
        outcome, _ = task.as_job(world).run()
    except BaseException as error:
        outcome = error
        if world and world.size > 1 and not getattr(error, "shared", False):
            world.fail(error, leave)
    if world is None or world.is_root:
        leave(outcome)
