"""The root's orders, with every round worked out by hand. The tree has a height of 3."""

import numpy as np
import pytest

from p2p.link.service import Service
from p2p.problems.base import Check
from p2p.problems.exchange import Tally
from p2p.protocols.plan import Decision, Look, Stage
from p2p.termination.leader import Leader
from p2p.termination.orders import Order, add_up
from p2p.termination.tree import Place, plant_tree
from tests.link.ends import LOSSY

REPORTS, CHECK = Tally([1.0]), Check(0.0, np.empty(0))


class Script:
    """A plan that looks as early as it may, and notes what it is told."""

    stage, steering, expects_to_pass = Stage(), None, True

    def __init__(self, wants_check=False, decision=None, likely=False):
        self.wants_check, self.decision, self.likely, self.told = wants_check, decision or Decision(), likely, []

    def look(self, earliest):
        return Look(earliest, self.likely, self.likely)

    def assess(self, round, totals, acts_in):
        self.told.append(("reports", round, list(totals.sums), acts_in))
        return self.wants_check

    def checked(self, round, check):
        self.told.append(("check", round))
        return self.decision

    def held_up(self, round):
        self.told.append(("held up", round))

    def is_too_early(self, totals):
        return totals.sums == [1.0]


@pytest.mark.parametrize(
    ("service", "height", "at"),
    [
        (Service(), 3, 13),
        (Service(), 0, 11),
        (LOSSY._replace(longest_wait=5), 3, 10 + 9 + 5 + 3),
        (Service(horizon=50), 3, 50),
        (Service(horizon=12), 3, 13),
    ],
)
def test_the_first_look(service, height, at):
    assert Leader(Script(), height, service).first_order(10) == Order(10, at)


def test_a_look_waits_for_its_stage_to_begin():
    plan = Script()
    plan.stage = Stage("later", began=20)
    assert Leader(plan, 3, Service()).first_order(10).at == 21


@pytest.mark.parametrize(("height", "at"), [(3, 13), (1, 11), (0, 11)])
def test_an_alarm_asks_for_reports_at_once(height, at):
    plan = Script(likely=True)
    assert Leader(plan, height, Service()).after_alarm(10) == Order(10, at) and plan.told == []
    Leader(plan, height, Service(horizon=4)).after_alarm(10)
    assert plan.told == [("held up", 10)]


@pytest.mark.parametrize(
    ("service", "stage", "height", "rests_for"),
    [
        (Service(), "", 3, 24 + 4 * 4),
        (Service(), "global step", 2, 24 + 4 * 3),
        (Service(), "", 0, 0),
        (LOSSY._replace(longest_wait=4), "", 3, 24 + 4 * 4 * 5),
        (LOSSY, "global step", 3, 0),
        (Service(punctual=False), "", 3, 0),
        (Service(punctual=False, rests_freely=True), "", 3, 2**61),
        (Service(punctual=False, rests_freely=True), "", 0, 0),
    ],
)
def test_servers_rest_during_a_check_that_should_pass(service, stage, height, rests_for):
    plan = Script(wants_check=True)
    plan.stage = Stage(stage)
    order = Leader(plan, height, service).next_order(10, Order(2, 7), REPORTS, None, b"")
    assert order == Order(10, 10 + height, True, True, rests_for, stage=plan.stage)
    assert plan.told == [("reports", 7, [1.0], 10 + height)]
    plan.expects_to_pass = False
    assert Leader(plan, height, service).next_order(10, Order(2, 7), REPORTS, None, b"").rests_for == 0


@pytest.mark.parametrize(("rested", "at"), [(0, 13), (1, 14), (40, 14)])
def test_after_a_rest_the_servers_work_for_a_round(rested, at):
    plan = Script(wants_check=True)
    assert Leader(plan, 3, Service()).next_order(10, Order(2, 7, True, rests_for=rested), REPORTS, CHECK, b"") == Order(
        10, at
    )
    assert plan.told[1:] == [("check", 13)]


@pytest.mark.parametrize(("round", "was_held_up"), [(46, False), (47, False), (48, True), (500, True)])
def test_an_answer_that_takes_over_40_rounds_was_held_up(round, was_held_up):
    plan = Script()
    Leader(plan, 3, Service()).next_order(round, Order(2, 7), REPORTS, None, b"")
    assert plan.told[1:] == [("held up", round)] * was_held_up


@pytest.mark.parametrize(("stage", "checked"), [(None, 2), (Stage("answer"), -1)])
def test_the_order_to_stop_names_the_check(stage, checked):
    order = Leader(Script(decision=Decision("tolerance", stage)), 3, Service()).next_order(
        10, Order(2, 7), REPORTS, CHECK, b"sums"
    )
    assert order == Order(10, stop="tolerance", checked=checked, totals=b"sums")


def test_only_a_check_that_was_to_pass_is_called_off():
    leader = Leader(Script(), 3, Service())
    assert [
        leader.calls_off(Order(1, likely=likely), Tally([sum])) for likely in (True, False) for sum in (1.0, 0.0)
    ] == [True, False, False, False]


def test_the_count_of_slots_under_way_is_the_last_sum():
    plan = Script()
    leader = Leader(plan, 3, Service(slots_grow=True, horizon=100))
    assert [leader.has_slots_under_way(Tally([5.0, 6.0, count])) for count in (-2, 0, 1)] == [True, False, True]
    assert not Leader(plan, 3, Service()).has_slots_under_way(Tally([5.0, 1.0]))
    assert [leader.once_slots_have_come(round).at - round for round in (103, 143, 900)] == [3, 3 + 10, 3 + 32]
    leader.next_order(110, Order(2, 107), Tally([5.0, 6.0, 0.0]), None, b"")
    assert plan.told == [("reports", 107, [5.0, 6.0], 113)]


def test_a_tally_keeps_what_rounding_takes_from_its_sums():
    child = add_up(Tally([1.0, 2.0, 3.0], [4.0]), [np.array([2.0**-60, 1, np.inf, 0, 0, 0, 9]).tobytes()])
    assert child.tolist() == [1, 3, np.inf, 2.0**-60, 0, 0, 9]
    assert add_up(Tally([-1.0, 0.0, 0.0], [11.0]), [child.tobytes()]).tolist() == [2.0**-60, 3, np.inf, 0, 0, 0, 11]


def test_the_tree_of_a_row_of_seven_hangs_from_its_middle():
    places, added = plant_tree([(1,), (0, 2), (1, 3), (2, 4), (3, 5), (4, 6), (5,), (), (9,), (8,), ()])
    assert added == [(3, 8), (3, 7), (8, 10)]
    assert places[3] == Place(None, (2, 4, 8, 7), 0, 3, 3) and places[3].tree_neighbours() == (2, 4, 8, 7)
    assert places[1] == Place(2, (0,), 2, 1, 3) and places[8] == Place(3, (9, 10), 1, 1, 3)


@pytest.mark.parametrize(
    ("wants_check", "expects_to_pass", "likely", "rests_for"),
    [(True, True, True, 104), (True, False, False, 0), (False, True, True, 0)],
)
def test_under_loss_every_look_is_a_check_by_parts(wants_check, expects_to_pass, likely, rests_for):
    plan = Script(wants_check)
    plan.expects_to_pass = expects_to_pass
    leader = Leader(plan, 3, LOSSY._replace(longest_wait=4, checks_by_parts=True))
    assert leader.next_order(10, Order(2, 7), REPORTS, None, b"") == Order(10, 10 + 5 + 2 * 7, True, likely, rests_for)
