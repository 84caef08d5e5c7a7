"""What a protocol is, and what the engine gives it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.graph.model import Graph
from p2p.graph.shard import Boundary, Shard
from p2p.problems.base import Check, Findings, Problem
from p2p.problems.consensus import CONSENSUS, extremes, spread_of
from p2p.problems.dialogue import Dialogue, at_once
from p2p.problems.pagerank import PAGERANK

Kind = Literal["mass", "values", "changes"]

DEFAULT_TOLERANCE = 1e-8
DEFAULT_ROUND_LIMIT = 100_000


@dataclass(eq=False)
class Wire:
    """What a protocol's messages mean, so that the network can pack them and mend their loss.

    mass:    amounts that must arrive exactly once. The inbox has the sum of those that did.
    values:  the newest wins. The inbox has the last that was heard.
    changes: as `values`, but only changes above `threshold` travel, in a few bits each.
    """

    kind: Kind
    boundary: Boundary
    shape: tuple[int, ...] = ()  # of one slot's row
    precise: bool = False  # running sums of mass take twice the bytes, and keep all digits
    threshold: float = 0.0
    # Set by the network: the L1 size of the changes that receivers may not have yet.
    backlog: float = 0.0


class Inbox(NamedTuple):
    values: Array  # a row for each in-slot; valid until the next round
    heard_from: list[bool]  # for each neighbour: whether something new came in this round
    boundary: Boundary

    @property
    def arrived(self) -> Array:
        """For each in-slot, whether its message came in this round."""
        return np.repeat(np.array(self.heard_from, bool), np.diff(self.boundary.in_offsets))


class Verdict(NamedTuple):
    """What a stop test concluded."""

    estimate: float = math.nan  # a cheap guess at the error; the engine checks before it stops
    order: tuple | None = None  # for `Protocol.obey` on every server
    finished: bool = False  # the method has ended, whatever the error
    probe: bool = False  # run `Protocol.probe`, and give its error to `Judge.probed`


class Judge:
    """Turns the servers' reports into a verdict. Every rank runs its own copy, on the same reports.

    Attributes hold its state, and are checkpointed.
    """

    def __init__(self, config: Config) -> None:
        self.config = config

    def assess(self, round: int, reports: Array) -> Verdict:
        return Verdict()

    def probed(self, error: float) -> Verdict:
        return Verdict()

    def facts(self) -> dict[str, Any]:
        """Return what the summary should add."""
        return {}


@dataclass
class Products:
    """What a server adds to the run file, beside its part of the answer."""

    per_page: dict[str, Array] = field(default_factory=dict)
    # Joined in the order of the servers.
    per_server: dict[str, Array] = field(default_factory=dict)


class Protocol(ABC):
    """One server's logic. In each round the engine calls `send`, `work`, then `receive`."""

    problem: ClassVar[Problem]
    judge: ClassVar[type[Judge]] = Judge
    sends: ClassVar[Kind] = "values"
    # The attributes that a checkpoint holds. None is all of them.
    saved: ClassVar[tuple[str, ...] | None] = None
    # The judge steers it, so the stop test runs even when no tolerance is asked for.
    steered: ClassVar[bool] = False
    # It reads `shard.groups`.
    uses_groups: ClassVar[bool] = False

    def __init__(self, shard: Shard, config: Config) -> None:
        self.shard = shard
        self.config = config
        self.wire: Wire | None = Wire(self.sends, shard.boundary)
        # Names the part of the method that the current messages belong to, for the ledger.
        self.stage = ""

    @abstractmethod
    def send(self, round: int) -> Array | None:
        """Return a row for each out-slot. With `values`, None says that the last ones still hold."""

    def work(self, round: int) -> None:  # noqa: B027
        """Do what needs no message, while this round's are in flight."""

    @abstractmethod
    def receive(self, round: int, inbox: Inbox) -> None: ...

    @abstractmethod
    def estimate(self) -> Array:
        """Return this server's part of the answer so far. It must change nothing."""

    def current(self) -> Array:
        """Return the state x, where the estimate is something else, such as its time average."""
        return self.estimate()

    def setup(self) -> Dialogue[None]:
        """Talk to the other servers once, before the first round."""
        return at_once(None)

    def report(self) -> Sequence[float] | Array:
        """Return a few numbers for the judge. With none, the engine checks at growing intervals."""
        return ()

    def obey(self, round: int, order: tuple) -> None:  # noqa: B027
        """Act on the order in a verdict."""

    def probe(self) -> Dialogue[Check]:
        """Check a part of the work, when a verdict asks for it."""
        raise NotImplementedError

    def conclude(self) -> Dialogue[Array]:
        """Return the answer if the run ended now. It must change nothing, and copy what it needs."""
        return at_once(np.array(self.estimate(), np.float64))

    def products(self) -> Dialogue[Products]:
        return at_once(Products())

    def restarted(self, round: int) -> None:  # noqa: B027
        """Called when a crash has put the state back to an earlier one."""

    def warm_start(self, round: int, estimate: Array) -> Array | None:
        """Start from another run's estimate. Return outflows to hand over reliably, if any."""
        raise NotImplementedError

    def state(self) -> State:
        everything = vars(self).keys() - {"shard", "config", "wire"}
        return {name: getattr(self, name) for name in self.saved or sorted(everything)}

    def restore(self, state: State) -> None:
        vars(self).update(state)

    @classmethod
    def inspect(cls, graph: Graph, config: Config) -> Findings:
        """Refuse a graph that will not do, and read any other input. Runs once, on the loader."""
        return cls.problem.inspect(graph, config)

    @classmethod
    def limits(cls, config: Config) -> tuple[float | None, int]:
        """Return the tolerance that the checked error must meet, if any, and the round limit."""
        tolerance = config.tol or (None if config.rounds else DEFAULT_TOLERANCE)
        return tolerance, config.rounds or DEFAULT_ROUND_LIMIT

    @classmethod
    def portable(cls, config: Config) -> bool:
        """Whether a run can resume on another number of servers."""
        return cls.warm_start is not Protocol.warm_start

    @classmethod
    def caveats(cls, config: Config) -> list[str]:
        """Say where these settings keep the method from being right."""
        return []

    @classmethod
    def summarise(cls, config: Config, stored: Any, summary: State) -> State:
        """Return additions to the summary, given the run file's datasets by path."""
        return {}


class PageRankProtocol(Protocol):
    """Base of PageRank protocols. The engine normalises the estimate, so dangling mass may vanish."""

    problem = PAGERANK

    def start_vector(self) -> Array:
        return (self.shard.teleport if self.shard.initial is None else self.shard.initial).copy()

    @classmethod
    def caveats(cls, config: Config) -> list[str]:
        faults = config.faults
        if faults.recovery == "none" and faults.touch_messages and cls.sends != "values":
            return ['with recovery = "none", lost or repeated mass is never put right; the bound still holds']
        return []


class SpreadJudge(Judge):
    def assess(self, round: int, reports: Array) -> Verdict:
        spread = spread_of(reports)
        return Verdict(spread if spread < math.inf else math.nan)


class ConsensusProtocol(Protocol):
    """Base of consensus protocols. Values have a row for each agent, and one or more columns.

    The shard has no weights, repeated links or self-loops.
    """

    problem = CONSENSUS
    judge = SpreadJudge

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard.plain(), config)
        self.wire = Wire(self.sends, shard.boundary, self.start_vector().shape[1:])

    def start_vector(self) -> Array:
        return np.array(self.shard.initial, np.float64, order="C")

    def report(self) -> Array:
        return extremes(self.estimate())

    @classmethod
    def caveats(cls, config: Config) -> list[str]:
        churn = config.faults.churn
        if churn and churn.memory != "kept":
            return ["churn keeps putting agents back to old values, so agreement may never come"]
        return []

    @classmethod
    def summarise(cls, config: Config, stored: Any, summary: State) -> State:
        lowest, highest = summary["initial_range"]
        slack = 1e-9 * max(abs(lowest), abs(highest))
        if np.all(np.clip(summary["agreed_value"], lowest - slack, highest + slack) == summary["agreed_value"]):
            return {}
        return {"caveats": [*summary["caveats"], "the agents' mean lies outside the range of the initial values"]}
