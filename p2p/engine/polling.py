"""Agreeing on what the signals and the wall clock ask for."""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from p2p.arrays import Array
from p2p.config import Config, seconds_of
from p2p.engine.signals import REQUESTS

_SECONDS_BETWEEN_POLLS = 0.05
_SURVIVAL_CHECKPOINTS = "30s"
_STOPS = (None, "walltime", "interrupted")


class Poller:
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
