"""The observer's part in ending a run: it sees that the servers have stopped, or it stops them."""

import math
from collections import Counter

import numpy as np

from p2p.arrays import NEVER
from p2p.loading.carrier import carry, totals_of
from p2p.observer.sides import Side, are_cut_for_good, sides_of
from p2p.observer.stopwatch import Stopwatch
from p2p.observer.target import Target
from p2p.observer.truth import Truth
from p2p.problems.base import Check
from p2p.protocols.base import SelfCertifying
from p2p.protocols.stopping import TowardsTarget
from p2p.rounds.rounds import Rounds
from p2p.store.state import SolveState
from p2p.termination.phases import Phase

# Under `control = "observer"`, a run ends at most one part in this many later than it could.
_LOOKS_A_DOUBLING = 50
_LEAST_TO_REGROUP = 4
APART = "apart"


class Ending:
    """Looks at set rounds, which do not depend on the wall clock. Nothing that it sees reaches a server."""

    def __init__(
        self, rounds: Rounds, stopwatch: Stopwatch, measured: Counter[str], truth: Truth | None, target: Target | None
    ) -> None:
        self.rounds, self.world, self.stopwatch, self.measured = rounds, rounds.world, stopwatch, measured
        self.truth, method = truth, rounds.method
        tolerance = method.limits().tolerance
        observes = method.control == "observer" and method.is_exact()
        self.stopping = method.stopping(tolerance, rounds.floor) if observes else None
        self.target = target
        if target and observes and tolerance:
            self.stopping = TowardsTarget(tolerance, rounds.floor, method.conditions, target.is_common)
        self.stop_test = None if rounds.staged else method.stop_test(method.config)
        self.forgets = method.conditions.forgets
        self.next_round = NEVER if tolerance is None else max(method.conditions.horizon, 1)
        # Each hosted server's part of the last check of the answer, and who made it.
        self.checks: list[Check] = []
        self.checked_round, self.checked_error = -1, math.nan
        self.certified_by = "observer"
        # The round of the snapshot that the servers certified, and return.
        self.answer_round = NEVER
        self.reason: str | None = None
        # If they ended apart.
        self.sides: list[Side] = []
        # What the servers would have sent to conclude, where the observer did it for them.
        self.concluding: Counter[str] = Counter()

    def watch(self) -> str | None:
        if self.stopping:
            with self.stopwatch.paused():
                self.reason = self._stop_the_servers()
        elif self.rounds.method.certifies_itself():
            self.reason = self._have_all_certified()
        elif self.truth:
            self.reason = self._have_those_present_stopped(self.truth)
        else:
            self.reason = self._have_servers_stopped()
        return self.reason

    def error_now(self) -> float:
        """Return the error that was checked in this round, or NaN."""
        return self.checked_error if self.checked_round == self.rounds.round else math.nan

    def restore(self, state: SolveState, same_orders: bool) -> None:
        self.checked_round, self.checked_error = state.checked_round, state.checked_error
        if same_orders:
            self.next_round = state.next_look
            if self.stopping and state.stopping:
                self.stopping.restore(state.stopping)

    def _stop_the_servers(self) -> str | None:
        assert self.stopping is not None
        round, estimate = self.rounds.round, math.nan
        self.next_round = round + max(1, round // _LOOKS_A_DOUBLING)
        if self.stop_test and self.stop_test.guesses:
            reports = [server.report() for server in self.rounds.servers]
            table = self.world.gather([[*report.sums, *report.maxima] for report in reports])
            estimate = self.stop_test.estimate(totals_of(table, len(reports[0].sums)))
        check = self.check()
        if self.target:
            values = np.concatenate([each.values for each in self.checks])
            present = self.truth.at(round, self.truth.known_pages())[0] if self.truth else None
            check = check._replace(excess=self.target.measures(values, present)["target_error"])
        # Checks come far more often than `stopping` expects, so it hears only of those that it asks for.
        if self.stopping.wants_check(round, estimate) or self.stopping.is_met_by(check):
            return self.stopping.checked(round, estimate, check)
        return None

    def _have_servers_stopped(self) -> str | None:
        round, members = self.rounds.round, [server.member for server in self.rounds.servers if server.member]
        self.next_round = round + 1
        going = any(member.phase is not Phase.STOPPED for member in members)
        # On a punctual network all stop in the same round, so no process needs to ask another.
        if not self.rounds.service.punctual:
            root = self.rounds.root
            going, earliest = self.world.maxima([going, root.earliest_end(round, self.forgets) if root else 0])
            self.next_round = int(earliest)
        if going:
            return None
        if checks := [member.inquiry.check for member in members if member.inquiry and member.inquiry.check]:
            self.checks, self.checked_round, self.checked_error = checks, round, checks[0].error
            self.certified_by = "servers"
            first = min(member.inquiry.state.round for member in members if member.inquiry)
            self.answer_round = -int(self.world.maxima([-first])[0])
        assert members[0].order is not None
        return members[0].order.stop

    def _have_all_certified(self) -> str | None:
        round, protocols = self.rounds.round, [server.protocol for server in self.rounds.servers]
        self.next_round = round + 1
        checks = [check for each in protocols if isinstance(each, SelfCertifying) and (check := each.verdict())]
        going = len(checks) < len(protocols)
        if going if self.rounds.service.punctual else self.world.maxima([going])[0]:
            return None
        self.checks, self.checked_round, self.checked_error, self.certified_by = (
            checks,
            round,
            checks[0].error,
            "servers",
        )
        return "tolerance"

    def _have_those_present_stopped(self, truth: Truth) -> str | None:
        rounds, round = self.rounds, self.rounds.round
        self.next_round, absent = round + 1, truth.absent_servers(round)
        members = {
            server.number: server.member for server in rounds.servers if server.member and not absent[server.number]
        }
        if self.world.maxima([any(member.phase is not Phase.STOPPED for member in members.values())])[0]:
            return None
        sides = sides_of(rounds, absent)
        if not sides or (len(sides) > 1 and not are_cut_for_good(rounds, sides)):
            # They must first hear of each other, and then check again.
            self.next_round = round + _LEAST_TO_REGROUP
            return None
        inquiries = {number: member.inquiry for number, member in members.items() if member.inquiry}
        answers = {number: inquiry.check for number, inquiry in inquiries.items() if inquiry.check}
        values = [
            answers[server.number].values if server.number in answers else server.protocol.estimate()
            for server in rounds.servers
        ]
        error = sides[0].error if len(sides) == 1 else math.nan
        excess = self.world.maxima([max((check.excess for check in answers.values()), default=0)])[0]
        self.checks = [Check(error, part, excess) for part in truth.without_the_absent(values)]
        self.checked_round, self.checked_error, self.certified_by = round, error, "servers"
        if len(sides) > 1:
            self.sides = sides
            return APART
        first = min((inquiry.state.round for inquiry in inquiries.values()), default=round)
        self.answer_round = -int(self.world.maxima([-first])[0])
        return sides[0].reason

    def check(self) -> Check:
        """Check the answer as of this round, unless that is done."""
        if not self.checks or self.checked_round != self.rounds.round:
            self.concluding = Counter()
            servers, truth = self.rounds.servers, self.truth
            self.checks = (
                truth.check() if truth else carry(self.world, [each.check_now() for each in servers], self.concluding)
            )
            self.measured[""] += self.concluding.total()
            self.checked_round, self.checked_error = self.rounds.round, self.checks[0].error
        return self.checks[0]
