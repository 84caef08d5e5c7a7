"""Showing the user how a run is going."""

import sys
from collections.abc import Callable
from time import monotonic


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
