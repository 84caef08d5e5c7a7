"""A method: what holds for a whole run of a protocol, and no single server needs."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.config.conditions import Conditions
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.problems.base import Inspection, Problem
from p2p.problems.consensus import CONSENSUS
from p2p.problems.pagerank import PAGERANK
from p2p.protocols.plan import Plan, SingleStage
from p2p.protocols.stop_tests import OwnTest, SpreadTest, StopTest
from p2p.protocols.stopping import Stopping

DEFAULT_TOLERANCE = 1e-8
_FLOAT32_CAVEAT = "float32 keeps about 7 digits, so the error may stop falling near there"
DEFAULT_ROUND_LIMIT = 100_000


class Limits(NamedTuple):
    tolerance: float | None  # what the checked error must meet, if anything
    rounds: int


@dataclass
class Finished:
    """The arrays of an ended run, for a method whose servers have `outputs`."""

    values: Array
    reference: Array | None
    page_servers: Array
    outputs: dict[str, Array]


class Method:
    """Describes a protocol to the engine: its problem, limits, caveats, stop test and summary."""

    problem: ClassVar[Problem]
    stop_test: type[StopTest] = StopTest
    # Its protocol copes with links between pages that fail.
    takes_page_links: ClassVar[bool] = False
    # Its servers read `shard.groups`.
    uses_groups: ClassVar[bool] = False
    # It reads its in-slots through `Boundary.in_links`, and needs no page of an out-slot.
    takes_mirrors: ClassVar[bool] = False
    # Each of its servers talks to every other.
    talks_to_all: ClassVar[bool] = False
    # It comes right again once a lie has ended.
    forgets_lies: ClassVar[bool] = False
    # Its wire carries the flows of its estimate, so a certificate may need no exchange of its own.
    sends_flows: ClassVar[bool] = False

    def __init__(self, protocol: Any, config: Config, conditions: Conditions) -> None:
        """`protocol` is the class that each server runs."""
        self.protocol, self.config, self.conditions = protocol, config, conditions
        if protocol.estimates_its_error():
            self.stop_test = OwnTest

    def check_settings(self) -> None:
        """Refuse faults and settings that this method has no meaning for."""
        name, conditions, hears_each = self.config.protocol, self.conditions, self.protocol.hears_each
        if conditions.page_links_fail and not (self.takes_page_links or hears_each):
            raise InputError(
                f"faults.page_links: {name} does not support it; gossip, two-state and consensus protocols do"
            )
        if conditions.link_noise and not hears_each:
            raise InputError(
                f"faults.link_noise: {name} hears sums, not each value; static consensus and trimmed take it"
            )
        if (conditions.stubborn or conditions.noise) and not self.problem.has_agents:
            raise InputError(
                f"faults.{'noise' if conditions.noise else 'stubborn'}: is for consensus, and {name} is not"
            )
        if self.config.is_mixing_matrix and not self.problem.has_agents:
            raise InputError(f"weights: matrix is for consensus, and {name} is not")
        if conditions.truth_moves:
            self._check_what_changes()

    def _check_what_changes(self) -> None:
        config, conditions = self.config, self.conditions
        keys = {"changes": config.changes, "give_up_after": config.give_up_after, "faults.join": config.faults.join}
        key = next((key for key, value in keys.items() if value), "faults.leave")
        if cause := self.why_links_must_stay() if conditions.web_changes else self.why_servers_must_stay():
            raise InputError(
                f"{key}: {cause}. Push, power, gossip, two-state, average and static consensus with equal weights "
                "take it"
            )
        if conditions.is_live and conditions.page_links_fail:
            raise InputError(f"{key}: excludes faults.page_links, whose chains are of a fixed set of links")
        if conditions.keeps_roster and not conditions.recovers:
            raise InputError(
                f'{key}: needs recovery, to put right what a server that comes back has missed; not "none"'
            )

    def _can_follow(self) -> bool:
        from p2p.protocols.following import Following

        return issubclass(self.protocol, Following)

    def why_links_must_stay(self) -> str | None:
        """Return why the protocol cannot take changes, if it cannot."""
        if self._can_follow():
            return None
        if self.protocol.hears_each:
            return f"in {self.config.protocol} with these settings, each agent learns of its links only while loading"
        return f"{self.config.protocol} with these settings lays its work out once, for the links that it starts with"

    def why_servers_must_stay(self) -> str | None:
        """Agents that hear values can do without some. Mass and flows must be taken back."""
        if self._can_follow() or (self.problem.has_agents and self.protocol.sends != "mass"):
            return None
        return f"{self.config.protocol} cannot take back what it got from a server that is gone"

    def all_caveats(self) -> list[str]:
        """Return those of the method, and those that hold for any."""
        caveats = self.caveats()
        if self.conditions.liars:
            caveats.append(
                "a server lies, so the answer can be wrong. Servers' own checks assume that all are honest, so the "
                f"observer ends the run, and its {self.problem.error_name.replace('_', ' ')} is true"
            )
        if self.config.payload == "float32":
            caveats.append(_FLOAT32_CAVEAT)
        if self.protocol.hears_each and self.protocol.sends != "values":
            caveats.append(
                f'OwnValues carries values, so sends = "{self.protocol.sends}" is ignored: what is lost stays lost'
            )
        return caveats

    @property
    def control(self) -> str:
        """Who finds the end. Servers can see that their agents agree, but not that they are still on their way."""
        may_drift = ":" in self.config.protocol or self.conditions.stubborn or self.config.weights == "matrix"
        return "observer" if self.conditions.liars or (self.has_target and may_drift) else self.config.control

    @property
    def has_target(self) -> bool:
        return self.config.target is not None and self.problem.has_agents

    def inspect(self, graph: Graph) -> Inspection:
        """Refuse a graph that will not do, and read any other input. Runs once, on the loader."""
        config, inspection = self.config, self.problem.inspect(graph, self.config)
        if config.is_mixing_matrix:
            from p2p.problems.mixing_matrix import describe

            describe(graph, inspection, config.reference == "on")
        if config.target is not None and not self.has_target:
            inspection.notes.append("target is for consensus, and was ignored")
        if config.is_one_peer and config.protocol != "consensus":
            inspection.notes.append(
                f"only consensus takes one-peer's link sets in turn; {config.protocol} gets them all"
            )
        return inspection

    def limits(self) -> Limits:
        config = self.config
        rounds = config.rounds or self.conditions.horizon + DEFAULT_ROUND_LIMIT
        return Limits(config.tol or (None if config.rounds else DEFAULT_TOLERANCE), rounds)

    def wait_for(self, horizon: int) -> None:
        """Take the last round in which the web or its servers change."""
        self.conditions = self.conditions._replace(horizon=horizon)

    def uses_mirrors(self) -> bool:
        """A link that can fail by itself needs its own target."""
        return self.takes_mirrors and self.config.mirrors and not self.conditions.page_links_fail

    def certifies_itself(self) -> bool:
        """Whether its servers find the end in their own messages, with no tree."""
        return False

    def portable(self) -> bool:
        """Whether a run can resume on another number of servers."""
        return self.protocol.can_warm_start() and not self.conditions.truth_moves

    def caveats(self) -> list[str]:
        """Say where these settings keep the method from being right."""
        return []

    def plan(self, floor: float) -> Plan:
        """Return what decides when the run ends. `floor` is the least error that a check can vouch for."""
        return SingleStage(self.stop_test(self.config), self.stopping(self.own_tolerance(), floor))

    def own_tolerance(self) -> float | None:
        """Return the tolerance that the servers must find the end for: none, if the observer does that."""
        return self.limits().tolerance if self.control == "peers" else None

    def runs_free(self) -> bool:
        """Whether asynchronous servers may take different numbers of steps. A user's protocol says so on its wire."""
        return ":" not in self.config.protocol

    def is_exact(self) -> bool:
        """Whether its answer tends to the true one, so that the observer can stop it at the tolerance."""
        return True

    def stopping(self, tolerance: float | None, floor: float) -> Stopping | None:
        if tolerance is None:
            return None
        caveats = self.all_caveats()
        if self.forgets_lies and not self.conditions.lies_for_ever:
            caveats = [*self.caveats(), *[_FLOAT32_CAVEAT] * (self.config.payload == "float32")]
        return Stopping(tolerance, floor, bool(caveats), self.conditions, only_coarse=caveats == [_FLOAT32_CAVEAT])

    def summarise(self, summary: State, finished: Finished | None) -> State:
        """Return additions to the summary."""
        return {}


class PageRankMethod(Method):
    problem = PAGERANK

    def caveats(self) -> list[str]:
        if self.conditions.unmended and (self.protocol.sends != "values" or self.config.payload == "changes"):
            return ['with recovery = "none", lost or repeated mass is never put right; the bound still holds']
        return []


class ConsensusMethod(Method):
    problem = CONSENSUS
    stop_test = SpreadTest
    takes_page_links = True

    def caveats(self) -> list[str]:
        conditions, caveats = self.conditions, []
        if conditions.keeps_forgetting:
            caveats.append("churn keeps putting agents back to old values, so agreement may never come")
        if conditions.unmended and self.config.payload == "changes":
            caveats.append('with recovery = "none", a lost change is never put right')
        if conditions.stubborn:
            caveats.append("stubborn agents pull the others, which may then never agree")
        if conditions.noise or conditions.link_noise:
            caveats.append("noise keeps the agents from agreeing exactly, and makes their mean drift")
        return caveats

    def summarise(self, summary: State, finished: Finished | None) -> State:
        if not np.isfinite(summary["spread"]):
            return {"caveats": [*summary["caveats"], "some values are NaN or infinite"]}
        lowest, highest = summary["initial_range"]
        slack = 1e-9 * max(abs(lowest), abs(highest))
        if self.has_target or np.all(
            np.clip(summary["final_mean"], lowest - slack, highest + slack) == summary["final_mean"]
        ):
            return {}
        return {"caveats": [*summary["caveats"], "the agents' mean lies outside the range of the initial values"]}
