"""A protocol: what one server does in a round. Users write theirs on the classes of `authoring.py`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.graph.union import Union, share
from p2p.problems.base import Check
from p2p.problems.consensus import honest_extremes
from p2p.problems.exchange import Exchange, Tally, at_once
from p2p.protocols.hazards import Hazards
from p2p.protocols.method import ConsensusMethod, Method, PageRankMethod
from p2p.protocols.plan import Stage
from p2p.protocols.wire import Inbox, Kind, Wire


@dataclass
class Outputs:
    """What a server adds to the run file, beside its part of the answer, by dataset."""

    per_page: dict[str, Array] = field(default_factory=dict)
    # Joined in the order of the servers.
    per_server: dict[str, Array] = field(default_factory=dict)


class Protocol(ABC):
    """One server's logic. In each round the engine calls `send`, `work`, then `receive`.

    It knows its shard and its inbox, and nothing else. What holds for the whole run, such as
    its limits and its stop test, is in its `method`.
    """

    method: ClassVar[type[Method]]
    sends: ClassVar[Kind] = "values"
    # The attributes that a checkpoint holds. None is all of them.
    saved: ClassVar[tuple[str, ...] | None] = None
    # It hears each in-neighbour's own value; see `OwnValues`.
    hears_each: ClassVar[bool] = False
    hazards: Hazards

    def __init__(self, shard: Shard, config: Config) -> None:
        self.shard = shard
        self.config = config
        self.wire: Wire | None = Wire(self.sends, shard.boundary)

    @abstractmethod
    def send(self, round: int) -> Array | None:
        """Return a row for each out-slot. None sends nothing; with `values`, the last ones still hold."""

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

    def links_worked(self) -> float:
        """Return how many links this round's work went over, for the clock. It is asked once, after `work`."""
        return len(self.shard.inner.targets) + len(self.shard.outer.targets)

    def setup(self) -> Exchange[None]:
        """While loading, learn what goes with the slot lists. It is counted with them, and meets no faults."""
        return at_once(None)

    def report(self) -> Tally:
        """Return a few numbers for the stop test."""
        return Tally([self.error_estimate()]) if self.estimates_its_error() else Tally()

    def error_estimate(self) -> float:
        """Return a cheap guess at this server's part of the error. All are added up, and time the checks."""
        raise NotImplementedError

    @classmethod
    def estimates_its_error(cls) -> bool:
        return cls.error_estimate is not Protocol.error_estimate

    def steer(self, round: int, steering: float) -> None:  # noqa: B027
        """Take the number that the stop test worked out from all reports."""

    def conclude(self) -> Exchange[Array]:
        """Return the answer if the run ended now. It must change nothing, and copy what it needs."""
        return at_once(np.array(self.estimate(), np.float64))

    def outputs(self) -> Exchange[Outputs]:
        return at_once(Outputs())

    def restarted(self, round: int) -> None:  # noqa: B027
        """Called when a crash has put the state back to an earlier one."""

    def warm_start(self, round: int, estimate: Array) -> Array | None:
        """Start from another run's estimate. Return outflows to hand over with it, if any."""
        raise NotImplementedError

    @classmethod
    def can_warm_start(cls) -> bool:
        return cls.warm_start is not Protocol.warm_start

    def state(self) -> State:
        everything = vars(self).keys() - {"shard", "config", "wire", "hazards", "_neighbourhood"}
        return {name: getattr(self, name) for name in self.saved or sorted(everything)}

    def restore(self, state: State) -> None:
        vars(self).update(state)


class StagedProtocol(Protocol):
    """A sequence of ordinary protocols. Its method's plan says which comes next, after a check."""

    stage: Stage

    @abstractmethod
    def stage_result(self, stage: Stage) -> Array | None:
        """Return a copy of what `stage` has found here so far. None if this server has lost it."""

    @abstractmethod
    def check_stage(self, stage: Stage, result: Array | None) -> Exchange[Check]:
        """Check the results of all servers."""

    @abstractmethod
    def enter(self, stage: Stage, result: Array | None) -> None:
        """Go on to `stage`, from the result that was checked."""


class SelfCertifying(Protocol):
    """Its own messages carry the certificate, so all its servers stop on the same step with no order to."""

    @abstractmethod
    def verdict(self) -> Check | None:
        """Return the check that met the tolerance, once this server has stopped on it."""


class Joinable(Protocol):
    """One instance, on the union of their shards, can take the rounds of many servers. Its arrays change in place."""

    def can_join(self) -> bool:
        return True

    @classmethod
    def joined(cls, parts: list[Any], union: Union) -> "Joinable":
        whole = cls(union.shard, parts[0].config)
        assert whole.wire is not None
        whole.wire.steady, whole.hazards = parts[0].wire.steady, parts[0].hazards
        whole.stand_in_for(parts, union)
        return whole

    def stand_in_for(self, parts: list[Any], union: Union) -> None:
        """Take their state, and share it with them from now on."""
        for name in self.saved or ():
            share(self, parts, name, union.pages)

    def reports(self) -> Array | None:
        """Return the sums of each part's report, if that is quicker than to ask them."""
        return None


class PageRankProtocol(Protocol):
    """Base of PageRank protocols. The engine normalises the estimate, so dangling mass may vanish."""

    method = PageRankMethod

    def start_vector(self) -> Array:
        return (self.shard.teleport if self.shard.initial is None else self.shard.initial).copy()


class ConsensusProtocol(Protocol):
    """Base of consensus protocols. Values have a row for each agent, and one or more columns.

    The shard has no weights, repeated links or self-loops.
    """

    method = ConsensusMethod

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard.plain(), config)
        self.wire = Wire(self.sends, shard.boundary, self.start_vector().shape[1:])

    def start_vector(self) -> Array:
        return np.array(self.shard.initial, np.float64, order="C")

    def setup(self) -> Exchange[None]:
        """Where links between pages fail, one that is down gets the weight 0, and so carries nothing."""
        if self.hazards.links_fail:
            shard = self.shard
            inner, outer = np.split(self.hazards.watch_shard(shard, as_weights=True), [len(shard.inner.targets)])
            self.shard = replace(
                shard, inner=shard.inner._replace(weights=inner), outer=shard.outer._replace(weights=outer)
            )
        return at_once(None)

    def report(self) -> Tally:
        if self.estimates_its_error():
            return super().report()
        return Tally(maxima=honest_extremes(self.shard, self.estimate()))

    def set_values(self, values: Array) -> None:
        """Give the agents other values. Stubborn agents and noise need this."""
        self.estimate()[:] = values

    def terms_in(self, rows: Array) -> Array:
        """Return how many agents' values each row of `send` adds up: its last column, if it has one for that."""
        assert self.shard.initial is not None
        if rows.shape[1] > self.shard.initial.shape[1]:
            return rows[:, -1:]
        return self.shard.to_other_servers(np.ones((self.shard.size, 1)))
