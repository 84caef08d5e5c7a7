"""Servers that leave and join."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import p2p
from p2p.codec.frames import encode
from p2p.termination.roster import Roster
from p2p.termination.tree import mended_place
from tests import killing
from tests.changing.swarm import failure_of
from tests.changing.webs import links_in, pagerank_of
from tests.helpers import (
    P2P,
    SIX_PAGE,
    SIX_PAGE_RANKS,
    assert_identical,
    distance,
    finish,
    flags,
    mpirun,
    start,
    summary_of,
)
from tests.link.ends import Ends

SERVERS = {"simulate": 3, "partition": "block"}
FIRST_LEAVES = {"leave": [{"server": 0, "round": 20}]}
WITHOUT_PAGES_1_AND_2 = [0.1067778580, 0.2445100870, 0.2684073553, 0.3803046997]


@pytest.mark.parametrize("faults", [{}, {"loss": 0.3}, {"known": True}], ids=str)
@pytest.mark.parametrize("protocol", ["push", "power", "two-state"])
def test_the_survivors_certify_the_web_that_is_left(protocol, faults):
    result = p2p.pagerank("six-page", protocol=protocol, give_up_after=40, faults=FIRST_LEAVES | faults, **SERVERS)
    assert np.isnan(result.values[:2]).all() and distance(result.values[2:], WITHOUT_PAGES_1_AND_2) < 1e-8
    (given_up,) = result.summary["given_up"]
    # Nobody is told, so it takes at least the patience. A silent neighbour is asked after a quarter of that.
    assert given_up["server"] == 0 and given_up["returned"] is None
    assert 20 + 40 - (10 if "loss" in faults else 2) <= given_up["round"] <= 20 + 50 + 2
    assert result.converged and result.summary["certified_by"] == "servers"


def test_ranks_give_the_bits_of_the_simulator():
    faults = FIRST_LEAVES | {"loss": 0.3, "join": [{"server": 2, "round": 9}]}
    settings = {"give_up_after": 40, "faults": faults, "partition": "block"}
    assert_identical(p2p.pagerank("six-page", ranks=3, **settings), p2p.pagerank("six-page", simulate=3, **settings))


@pytest.mark.parametrize("server", range(8))
def test_any_one_of_eight_may_leave(server):
    settings = {"simulate": 8, "give_up_after": 50, "faults": {"leave": [{"server": server, "round": 20}]}}
    summary = p2p.pagerank("web:2000", **settings).summary
    assert summary["converged"] and summary["rounds"] <= summary["given_up"][0]["round"] + 150
    result = p2p.consensus("erdos-renyi:200", protocol="average", **settings)
    stays = result.page_servers != server
    assert np.abs(result.values[stays] - (np.flatnonzero(stays) + 1).mean()).max() <= 1e-8


@pytest.mark.parametrize(
    "settings", [{}, {"pattern": "pairwise"}, {"weights": "metropolis"}, {"protocol": "trimmed"}], ids=str
)
def test_the_agents_that_are_left_agree(settings):
    result = p2p.consensus(
        "complete:9", give_up_after=20, faults={"leave": [{"server": 0, "round": 2}]}, **SERVERS, **settings
    )
    assert result.converged and np.ptp(result.values[3:]) == result.spread and np.isnan(result.values[:3]).all()
    if "pattern" in settings:
        assert result.summary["agreed_value"] == pytest.approx(6.5, abs=1e-8)


def test_the_tree_is_mended_around_those_that_are_gone():
    parents = [1, -1, 1, 2, 2, 0]

    def mended(*gone):
        return [mended_place(server, parents, np.isin(range(6), gone)).parent for server in range(6)]

    assert mended() == [1, None, 1, 2, 2, 0]
    assert mended(2) == [1, None, None, 1, 1, 0]
    assert mended(1) == [None, None, 0, 2, 2, 0]
    assert mended(0, 1, 2) == [None, None, None, 5, 5, None]


def test_a_server_and_its_pages_are_absent_until_it_joins():
    result = p2p.pagerank("six-page", faults={"join": [{"server": 0, "round": 300}]}, snapshot_every=299, **SERVERS)
    before = result.trajectory["snapshots"][1]
    assert np.isnan(before[:2]).all() and distance(before[2:], WITHOUT_PAGES_1_AND_2) < 1e-7
    assert distance(result.values, SIX_PAGE_RANKS) < 1e-8 and result.summary["given_up"] == []


@pytest.mark.parametrize("seed", [2867, 4254, 5868])
def test_servers_that_joined_find_each_other_when_all_whom_they_told_have_left(seed):
    assert failure_of(seed) is None


def test_only_a_neighbour_in_the_tree_is_asked_for_a_sign_of_life_after_a_quarter_of_the_patience():
    links = Ends(0, (1, 2)).links
    roster = Roster(0, [-1, 0, 1], [], 40, links)
    for round in range(1, 12):
        roster.step(round, [])
        assert [each.link for each in links.frames.state()] == ([0] if round >= 10 else [])


def test_rounds_in_which_a_server_was_down_do_not_count_against_its_neighbour():
    roster = Roster(0, [-1, 0, 1], [], 40, Ends(0, (1, 2)).links)
    for round in (*range(1, 31), 55):
        roster.step(round, [])
    assert not roster.absent.any()


def test_a_neighbour_whose_roster_is_behind_is_told():
    links = Ends(0, (1, 2)).links
    roster = Roster(0, [-1, 0, 1], [], None, links)
    roster.step(1, [(0, encode({1: 2}))])
    links.frames.restore([])
    assert not roster.step(2, [(1, encode({2: 0}))])
    assert [each.link for each in links.frames.state()] == [1]


def test_with_no_patience_set_they_wait_cheaply():
    spent = [p2p.pagerank("six-page", faults=FIRST_LEAVES, tol=1e-8, rounds=end, **SERVERS) for end in (2000, 6200)]
    summary = spent[1].summary
    assert not summary["converged"] and "--give-up-after" in summary["notes"][-1]
    assert distance(spent[1].values[2:], WITHOUT_PAGES_1_AND_2) <= summary["error_bound"]
    # Two links try about once in 42 rounds.
    assert summary["attempted"] - spent[0].summary["attempted"] < 250


@pytest.mark.parametrize("protocol", ["push", "power", "two-state", "average"])
def test_a_server_that_was_given_up_wrongly_joins_again(protocol):
    faults = {"outage": [{"split": [[0], [1, 2]], "rounds": [10, 1500]}]}
    result = p2p.run(graph="six-page", protocol=protocol, give_up_after=30, faults=faults, **SERVERS)
    assert result.values == pytest.approx(3.5 if protocol == "average" else SIX_PAGE_RANKS, abs=1e-8)
    assert result.converged and {each["server"] for each in result.summary["given_up"]} == {0, 1, 2}
    assert all(each["round"] < 100 and 1500 <= each["returned"] < 1600 for each in result.summary["given_up"])


def test_sides_that_end_apart_each_have_their_own_answer(command):
    faults = {"outage": [{"split": [[0], [1, 2]], "rounds": [10, 10**9]}]}
    summary = summary_of(
        command("run", *flags(graph="six-page", give_up_after=30, faults=faults, out="run.h5", json=True, **SERVERS)), 3
    )
    assert (summary["stopped"], summary["converged"], summary["error_bound"]) == ("apart", False, None)
    assert [side["servers"] for side in summary["sides"]] == [[0], [1, 2]] and summary["rounds"] < 500
    links, values = links_in(0, SIX_PAGE.tolist(), []), p2p.load("run.h5").values
    for side, pages in zip(summary["sides"], ([0, 1], [2, 3, 4, 5])):
        assert distance(values[pages], pagerank_of(links, pages)) <= side["error_bound"] <= 1e-8


def test_a_crash_that_outlasts_the_run_is_a_departure():
    result = p2p.pagerank(
        "six-page", give_up_after=30, faults={"crash": [{"server": 0, "rounds": [5, 10**9]}]}, **SERVERS
    )
    assert result.converged and distance(result.values[2:], WITHOUT_PAGES_1_AND_2) < 1e-8


def test_a_server_that_was_down_gives_nobody_up_for_that():
    result = p2p.pagerank(
        "six-page", give_up_after=30, faults={"crash": [{"server": 1, "rounds": [4, 300]}]}, **SERVERS
    )
    assert result.converged and [each["server"] for each in result.summary["given_up"]] == [1]


@pytest.mark.slow
def test_a_rank_that_dies_is_one_that_left():
    settings = {"give_up_after": 40, "partition": "block"}
    died = p2p.pagerank("six-page", ranks=3, faults={"kill": FIRST_LEAVES["leave"]}, **settings)
    left = p2p.pagerank("six-page", simulate=3, faults=FIRST_LEAVES, **settings)
    assert (died.summary["deaths"], died.summary["checkpoints"]) == ([0], 0)
    left.faults.update(died.faults)
    assert_identical(died, left)


@pytest.mark.slow
def test_a_kill_from_outside_is_a_departure_too():
    """The late change keeps the run going until the kill."""
    Path("late.csv").write_text("8000,add,5,3\n")
    settings = {"graph": "six-page", "partition": "block", "changes": "late.csv", "give_up_after": 200, "out": "run.h5"}
    process = start(
        [*mpirun(3, survive=True), *P2P, "run", *flags(survive=True, json=True, checkpoint_every=500, **settings)]
    )
    killing.wait_for(lambda: killing.checkpoints_of("run.h5"), process)
    os.kill(killing.process_of_rank(process, 0), signal.SIGKILL)
    summary = summary_of(finish(process))
    assert summary["deaths"] == [0] == [each["server"] for each in summary["given_up"]]
    exact = pagerank_of(links_in(1, SIX_PAGE.tolist(), [(1, "add", 4, 2)]), [2, 3, 4, 5])
    assert distance(p2p.load("run.h5").values[2:], exact) < 1e-8


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"protocol": "aggregate", "faults": FIRST_LEAVES}, "faults.leave: aggregate cannot take back"),
        ({"give_up_after": 9, "faults": {"recovery": "none"}}, "give_up_after: needs recovery"),
        ({"faults": {"leave": [{"server": 3, "round": 2}]}}, r"leave\[0\].server: there is no server 3"),
        ({"faults": FIRST_LEAVES | {"join": [{"server": 0, "round": 30}]}}, "has not joined by then"),
        ({"faults": {"leave": [{"server": server, "round": 2} for server in range(3)]}}, "no page would be left"),
        ({"faults": FIRST_LEAVES, "teleport": {"1": 1}}, "no page with a weight would be left"),
        ({"give_up_after": 9, "simulate": 513}, "at most 512"),
    ],
    ids=str,
)
def test_refusals(settings, words):
    with pytest.raises(p2p.InputError, match=words):
        p2p.run(graph="six-page", **SERVERS | settings)
