"""A plan: when to check the servers' work, and what follows. Only a check ends a stage or a run."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from msgspec import Struct

from p2p.arrays import State
from p2p.problems.base import Check
from p2p.problems.exchange import Tally
from p2p.protocols.stop_tests import StopTest
from p2p.protocols.stopping import Stopping


class Stage(Struct, frozen=True):
    """A part of a run in which all servers run one protocol. Most methods have one, with these defaults."""

    name: str = ""  # for the ledger too
    began: int = 0  # the round before its first; no two stages of a run share one
    final: bool = True  # its check is that of the answer
    level: int = 0
    accepts: bool = True  # it builds on the result of the stage before
    restarts: bool = False  # a server that lost its memory can join in


class Assessment(NamedTuple):
    """What the servers' reports suggest."""

    estimate: float = math.nan  # of the answer's error
    wants_check: bool = False
    steering: float | None = None  # for `Protocol.steer` on every server


class Decision(NamedTuple):
    """What follows a check. With neither part, the stage goes on."""

    stop: str | None = None  # why the run ends
    stage: Stage | None = None


class Plan(ABC):
    """Takes a run through its stages, from the totals of reports and the outcome of checks."""

    stage = Stage()

    @property
    @abstractmethod
    def needs_reports(self) -> bool: ...

    @abstractmethod
    def assess(self, round: int, totals: Tally) -> Assessment: ...

    @abstractmethod
    def checked(self, round: int, check: Check) -> Decision: ...

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...

    def facts(self) -> State:
        """Return what the summary should add."""
        return {}


class SingleStage(Plan):
    """Run one protocol until a check meets the tolerance. With no tolerance there is no `stopping`."""

    def __init__(self, stop_test: StopTest, stopping: Stopping | None) -> None:
        self.stop_test, self.stopping = stop_test, stopping
        self.estimate = math.nan

    @property
    def needs_reports(self) -> bool:
        return self.stopping is not None or self.stop_test.steers

    def assess(self, round: int, totals: Tally) -> Assessment:
        self.estimate = self.stop_test.estimate(totals)
        wants_check = self.stopping is not None and self.stopping.wants_check(round, self.estimate)
        return Assessment(self.estimate, wants_check, self.stop_test.steering(totals))

    def checked(self, round: int, check: Check) -> Decision:
        assert self.stopping is not None
        return Decision(self.stopping.checked(round, self.estimate, check))

    def state(self) -> State:
        return {"stopping": self.stopping and self.stopping.state()}

    def restore(self, state: State) -> None:
        if self.stopping and state["stopping"]:
            self.stopping.restore(state["stopping"])
