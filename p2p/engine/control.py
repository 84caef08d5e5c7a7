"""What reaches a run from outside: signals, the clock, and the user's wish to see progress."""

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

from p2p.arrays import Array
from p2p.config import Config, seconds_of

_SECONDS_BETWEEN_POLLS = 0.05
_SURVIVAL_CHECKPOINTS = "30s"
_STOPS = (None, "walltime", "interrupted")


class Requests:
    """Set by signals, or by files in `folder`, where the process that started the ranks puts them."""

    def __init__(self) -> None:
        self.checkpoint = self.stop = False
        self.folder: Path | None = None

    def notice(self, number: int, frame: Any) -> None:
        if number == signal.SIGUSR1:
            self.checkpoint = True
        elif self.stop:
            raise KeyboardInterrupt
        else:
            self.stop = True

    def write_folder(self, folder: Path) -> None:
        if self.checkpoint:
            self.checkpoint = False
            (folder / "checkpoint").touch()
        if self.stop:
            (folder / "stop").touch()

    def read_folder(self) -> None:
        for name in ("checkpoint", "stop") if self.folder else ():
            if (request := Path(str(self.folder), name)).exists():
                request.unlink()
                setattr(self, name, True)


REQUESTS = Requests()


@contextmanager
def listening(*signals: signal.Signals) -> Iterator[None]:
    """Turn signals into requests. A second Ctrl-C does not wait."""
    usable = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, REQUESTS.notice) for number in signals if usable}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        REQUESTS.stop = False


class Progress:
    """One line that updates on a terminal. Elsewhere, as under mpirun, whole lines at growing intervals."""

    def __init__(self, shown: bool) -> None:
        self.shown, self.started = shown, monotonic()
        self.in_place = sys.stderr.isatty()
        self.next = self.started + 1.0
        self.dirty = False

    def show(self, describe: Callable[[], str]) -> None:
        now = monotonic()
        if self.shown and now >= self.next:
            self.next = now + (0.2 if self.in_place else min(60, max(1, (now - self.started) / 4)))
            line = f"[{now - self.started:6.1f} s] {describe()}"
            print(f"\r{line}\x1b[K" if self.in_place else line + "\n", end="", file=sys.stderr, flush=True)
            self.dirty = self.in_place

    def announce(self, line: str) -> None:
        if self.shown:
            print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.dirty:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self.dirty = False


class Control:
    """Ranks poll together, about twenty times a second, so that all act in the same round."""

    def __init__(self, config: Config, started: float, is_root: bool) -> None:
        every = config.checkpoint_every or (_SURVIVAL_CHECKPOINTS if config.survive or config.faults.kill else None)
        self.period = seconds_of(every, "checkpoint_every") if isinstance(every, str) else math.inf
        self.deadline = started + seconds_of(config.walltime or math.inf, "walltime")
        self.is_root = is_root
        self.next_round, self.last_round = 0, 0
        self.last_poll = self.last_checkpoint = monotonic()

    def poll(self, round: int, gather: Callable[[Any], Array], hosted: int) -> tuple[bool, str | None]:
        """Return whether to checkpoint, and any reason to stop."""
        now, rounds = monotonic(), round - self.last_round
        if self.is_root:
            REQUESTS.read_folder()
        checkpoint = REQUESTS.checkpoint or (self.is_root and now - self.last_checkpoint >= self.period)
        stop = 2 if REQUESTS.stop else int(self.is_root and now >= self.deadline)
        stride = min(2 * rounds, rounds * _SECONDS_BETWEEN_POLLS / max(now - self.last_poll, 1e-9))
        agreed = gather([[checkpoint, stop, -stride]] * hosted).max(axis=0)
        self.next_round = round + (max(1, int(-agreed[2])) if self.next_round else 1)
        self.last_round, self.last_poll = round, now
        return bool(agreed[0]), _STOPS[int(agreed[1])]

    def checkpointed(self) -> None:
        self.last_checkpoint = monotonic()
        REQUESTS.checkpoint = False
