"""The observer's part in ending a run: it sees that the servers have stopped, or it stops them."""

import math
from collections import Counter

from p2p.arrays import NEVER
from p2p.engine.carrier import carry, totals_of
from p2p.engine.rounds import Rounds
from p2p.problems.base import Check
from p2p.protocols.method import Method

# Under `control = "observer"`, a run ends at most one part in this many later than it could.
_LOOKS_A_DOUBLING = 50


class Ending:
    """Looks at set rounds, which do not depend on the wall clock. Nothing that it sees reaches a server."""

    def __init__(self, rounds: Rounds, method: Method, floor: float, measured: Counter[str]) -> None:
        self.rounds, self.world, self.measured = rounds, rounds.world, measured
        tolerance = method.limits().tolerance
        observes = method.control == "observer" and method.is_exact()
        self.stopping = method.stopping(tolerance, floor) if observes else None
        self.stop_test = None if rounds.staged else method.stop_test(method.config)
        self.forgets = method.conditions.forgets
        self.next_look = NEVER if tolerance is None else 1
        # Each hosted server's part of the last check of the answer, and who made it.
        self.checks: list[Check] = []
        self.checked_round, self.checked_error = -1, math.nan
        self.certified_by = "observer"
        # What the servers would have sent to conclude, where the observer did it for them.
        self.concluding: Counter[str] = Counter()

    def look(self) -> str | None:
        """Return why the run ends in this round, if it does."""
        return self._stop_the_servers() if self.stopping else self._have_servers_stopped()

    def _stop_the_servers(self) -> str | None:
        assert self.stopping is not None
        round, estimate = self.rounds.round, math.nan
        self.next_look = round + max(1, round // _LOOKS_A_DOUBLING)
        if self.stop_test and self.stop_test.guesses:
            reports = [server.report() for server in self.rounds.servers]
            table = self.world.gather([[*report.sums, *report.maxima] for report in reports])
            estimate = self.stop_test.estimate(totals_of(table, len(reports[0].sums)))
        check = self.check()
        # Checks come far more often than `stopping` expects, so it hears only of those that it asks for.
        if self.stopping.wants_check(round, estimate) or self.stopping.is_met_by(check):
            return self.stopping.checked(round, estimate, check)
        return None

    def _have_servers_stopped(self) -> str | None:
        """The root's place in its order says how soon they could have, so few looks are needed."""
        round = self.rounds.round
        first = self.rounds.servers[0].peer
        assert first is not None
        if first.punctual and not first.stopped:
            # With no faults, in lockstep, all stop in the same round, so no process needs to ask another.
            self.next_look = round + 1
            return None
        peers = [server.peer for server in self.rounds.servers if server.peer]
        going = not all(peer.stopped for peer in peers)
        assert not (going and first.punctual), "an order came late on a punctual network"
        if not first.punctual:
            leader = self.rounds.leader
            going, earliest = self.world.maxima([going, leader.earliest_end(round) if leader else 0])
            # A loss of memory brings a new order, which may end sooner.
            self.next_look = int(min(earliest, round + 4 + round // 16) if self.forgets else earliest)
        if going:
            return None
        checks: list[Check] = [task.check for task in (peer.task for peer in peers) if task and task.check]
        if checks:
            self.checks, self.checked_round, self.checked_error = checks, round, checks[0].error
            self.certified_by = "servers"
        assert peers[0].order is not None
        return peers[0].order.stop

    def check(self) -> Check:
        """Check the answer as of this round, unless that is done."""
        if not self.checks or self.checked_round != self.rounds.round:
            self.concluding = Counter()
            self.checks = carry(self.world, [server.check_now() for server in self.rounds.servers], self.concluding)
            self.measured[""] += self.concluding.total()
            self.checked_round, self.checked_error = self.rounds.round, self.checks[0].error
        return self.checks[0]
