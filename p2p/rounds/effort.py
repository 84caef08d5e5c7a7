"""The real time that each hosted server takes."""

import os
from collections.abc import Iterator

from p2p.jit import seconds_at_work


class Effort:
    """Runs the servers' steps in turn, and times them. A slow server is made to take longer."""

    def __init__(self, slowdowns: list[float]) -> None:
        self._slowdowns = slowdowns
        self.computing = [0.0] * len(slowdowns)
        self.waiting = [0.0] * len(slowdowns)
        self.shared = 0.0

    def resume(self, steps: list[Iterator[None] | None]) -> None:
        """Take each step to its next pause, or to its end. A server that is down has none."""
        computing, slowdowns, start = self.computing, self._slowdowns, seconds_at_work()
        for place, step in enumerate(steps):
            if step is None:
                continue
            next(step, None)
            end = seconds_at_work()
            if slowdowns[place] > 1:
                end = start + (end - start) * slowdowns[place]
                while seconds_at_work() < end:
                    os.sched_yield()
            computing[place] += end - start
            start = end

    def resume_for_all(self, step: Iterator[None]) -> None:
        """Take one step that stands for those of all servers. Each gets an equal part of its time."""
        start = seconds_at_work()
        next(step, None)
        self.shared += (seconds_at_work() - start) / len(self.computing)

    def seconds_computing(self, place: int) -> float:
        return self.computing[place] + self.shared

    def waited(self, seconds: float) -> None:
        self.waiting = [before + seconds for before in self.waiting]
