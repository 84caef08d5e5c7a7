"""The root's decisions: it turns the outcome of one order into the next."""

from p2p.arrays import NEVER
from p2p.link.service import Service
from p2p.problems.base import Check
from p2p.problems.exchange import Tally
from p2p.protocols.plan import Decision, Look, Plan
from p2p.termination.orders import Order

# An answer that takes this many rounds more than a whole check should was held up by an outage.
_GRACE = 24
_SETTLING, _TIME_FOR_RETRIES = 9, 5
_LONGEST_PAUSE = 32


class Leader:
    """Follows the method's plan, allowing for the rounds that an order takes to reach every server."""

    def __init__(self, plan: Plan, tree_height: int, service: Service) -> None:
        self.plan = plan
        self.height, self.service = tree_height, service
        self.longest_answer = _GRACE + 4 * (tree_height + 1) * (1 + service.longest_wait)

    def first_order(self, round: int) -> Order:
        self._start_over(round)
        # Until lost messages have had time to go again, the reports say more of the loss than of the answer.
        settling = _SETTLING + self.service.longest_wait if self.service.loses else 0
        return self._order(round, self._look(round + settling))

    def after_alarm(self, round: int) -> Order:
        self._start_over(round)
        return self._order(round, Look(round + max(self.height, 1)))

    def _start_over(self, round: int) -> None:
        """Where the web or its servers change, the rounds before say nothing of those to come."""
        if self.service.horizon is not None:
            self.plan.held_up(max(round, self.service.horizon))

    def has_slots_under_way(self, reports: Tally) -> bool:
        """Whether some server has yet to hear of a new slot. A check would then mix two webs."""
        return self.service.slots_grow and reports.sums[-1] != 0

    def once_slots_have_come(self, round: int) -> Order:
        pause = min((round - (self.service.horizon or 0)) // 4, _LONGEST_PAUSE)
        return self._order(round, Look(round + self.height + pause))

    def _of_the_protocol(self, reports: Tally) -> Tally:
        return Tally(reports.sums[:-1], reports.maxima) if self.service.slots_grow else reports

    def calls_off(self, order: Order, reports: Tally) -> bool:
        """Whether the reports that open a check show it to be too early, so that its swap can be saved."""
        return order.likely and self.plan.is_too_early(self._of_the_protocol(reports))

    def next_order(self, round: int, done: Order, reports: Tally, check: Check | None, totals: bytes) -> Order:
        plan, heard_by = self.plan, round + self.height
        wants_check = plan.assess(done.at, self._of_the_protocol(reports), heard_by)
        if check is None and wants_check:
            return self._order(round, Look(heard_by, checks=True, likely=plan.expects_to_pass))
        decision = Decision() if check is None else plan.checked(heard_by, check)
        if decision.stop:
            checked = -1 if decision.stage else done.given
            return Order(
                round, steering=plan.steering, stage=plan.stage, stop=decision.stop, checked=checked, totals=totals
            )
        if round - done.at > self.longest_answer:
            plan.held_up(round)
        # After a rest, the servers need a round of work before there is anything new to see.
        return self._order(round, self._look(round + (done.rests_for > 0)))

    def _look(self, round: int) -> Look | None:
        if not self.height:
            # With nobody to ask, a look costs nothing.
            return Look(round + 1)
        return self.plan.look(max(round + self.height, self.plan.stage.began + 1))

    def _order(self, round: int, look: Look | None) -> Order:
        if look is None:
            return Order(round, steering=self.plan.steering, stage=self.plan.stage)
        if look.round < (self.service.horizon or 0):
            look = Look(self.service.horizon or 0)
        if self.height and self.service.loses and self.service.checks_by_parts and not self.plan.steering:
            return self._order_under_loss(round, look)
        checks, likely = bool(look.checks), bool(look.likely)
        # An outage can hold a check up for long, and the servers should then go on with their protocol.
        # Servers that rest in different rounds miss each other's messages, which suits only a method that expects loss.
        # A stage's exchange that missed a server must be free to go again.
        may_rest = self.height > 0 and (self.service.punctual or (self.service.loses and not self.plan.stage.name))
        rests_for = self.longest_answer if likely and may_rest else 0
        if likely and self.height and self.service.rests_freely:
            # A straggler answers sooner if it need not work.
            rests_for = NEVER // 2
        return Order(round, look.round, checks, likely, rests_for, self.plan.steering, self.plan.stage)

    def _order_under_loss(self, round: int, look: Look) -> Order:
        """A further order would take long, and a check by parts adds few bytes. So every look is one, if it can pass.

        A server that got the order late would take a later snapshot, and all would then need the exchange.
        """
        at = max(look.round, round + _TIME_FOR_RETRIES + 2 * (self.height + self.service.longest_wait))
        may_be_called_off = bool(look.likely or not look.checks)
        rests_for = self.longest_answer if look.likely else 0
        return Order(round, at, True, may_be_called_off, rests_for, self.plan.steering, self.plan.stage)
