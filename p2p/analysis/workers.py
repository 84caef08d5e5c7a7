"""Processes that run the points of a sweep side by side.

They are started afresh. `multiprocessing` would run a user's script again in each, or fork one that has threads.
"""

import os
import pickle
import selectors
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from p2p import user_code
from p2p.errors import InputError, place_of
from p2p.library.execution import execute
from p2p.library.task import Task
from p2p.observer.signals import REQUESTS, listening
from p2p.startup import quick_start
from p2p.transport.launcher import die_with_parent


def failure_text(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}{place_of(error)}"


def run_side_by_side(tasks: dict[str, Task], jobs: int) -> Iterator[tuple[str, str | None]]:
    """Yield each task's name as it ends, and why it failed if it did. A signal saves those that run, and ends it."""
    waiting, is_stopping = list(reversed(tasks)), False
    workers: list[subprocess.Popen] = []
    with selectors.DefaultSelector() as busy, listening(signal.SIGINT, signal.SIGTERM):

        def give_work(worker: subprocess.Popen | None) -> None:
            if worker is None:
                workers.append(worker := _start())
            name = waiting.pop()
            with suppress(BrokenPipeError):
                _send(worker.stdin, tasks[name])
            busy.register(worker.stdout, selectors.EVENT_READ, (worker, name))  # type: ignore[arg-type]

        try:
            while waiting and len(workers) < jobs:
                give_work(None)
            while busy.get_map():
                if REQUESTS.stop and not is_stopping:
                    is_stopping, waiting = True, []
                    for worker in workers:
                        worker.terminate()
                for key, _ in busy.select(0.1):
                    replier, name = busy.unregister(key.fileobj).data
                    try:
                        failure = pickle.load(replier.stdout)
                    except EOFError:
                        failure = f"its process ended with status {replier.wait()}"
                        replier = None
                    if waiting and not REQUESTS.stop:
                        give_work(replier)
                    if replier or not is_stopping:
                        yield name, failure
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


def _start() -> subprocess.Popen:
    worker = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Out of reach of Ctrl-C, which the sweep passes on once.
        start_new_session=True,
        preexec_fn=die_with_parent(),
    )
    _send(worker.stdin, sys.path)
    return worker


def _send(pipe: Any, value: Any) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve() -> None:
    quick_start()
    # What a user's protocol prints must not get into the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path += [entry for entry in pickle.load(sys.stdin.buffer) if entry not in sys.path]
    with suppress(EOFError):
        while True:
            task, failure = pickle.load(sys.stdin.buffer), None
            try:
                user_code.unpack(task.code)
                execute(task)
            except Exception as error:
                failure = failure_text(error)
            _send(replies, failure)
