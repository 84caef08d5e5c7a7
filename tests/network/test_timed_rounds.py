"""Silence is free, rounds take their time, and retries outlast any outage."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_identical, assert_ledger_balances, assert_refused, flags, write
from tests.protocols.test_own_protocol import Whisper


def power(graph, servers, rounds, **settings):
    """One page on each server, so that each message is one number of 8 bytes."""
    return p2p.pagerank(graph, protocol="power", partition="block", simulate=servers, rounds=rounds, **settings)


def test_a_pairwise_exchange_is_two_messages():
    settings = {"pattern": "pairwise", "simulate": 50, "partition": "block", "rounds": 200, "control": "observer"}
    summary = p2p.consensus("geometric:50", **settings).summary
    assert (summary["messages"], summary["bytes"], summary["pacing"]) == (400, 400 * 16, "clock")


@pytest.mark.parametrize("faults", [{}, {"loss": 0.3, "delay": [0, 2]}], ids=str)
def test_an_agent_that_picks_one_receiver_sends_one_message(faults):
    result = p2p.consensus("complete:16", protocol=Whisper, simulate=16, partition="block", rounds=25, faults=faults)
    assert result.traffic["attempted"].sum(axis=1).tolist() == [25] * 16


class EveryFifth(p2p.ConsensusProtocol):
    def send(self, round):
        return None if round % 5 else self.shard.to_other_servers(self.estimate())

    def receive(self, round, inbox):
        assert inbox.arrived.any() <= (round % 5 == 0)

    def estimate(self):
        return self.start_vector()


class SaysEveryFifth(p2p.OwnValues, p2p.ConsensusProtocol):
    def say(self, round):
        return None if round % 5 else self.estimate()

    def hear(self, round, heard):
        assert len(heard.values) == 0 or round % 5 == 0

    def estimate(self):
        return self.start_vector()


@pytest.mark.parametrize("protocol", [EveryFifth, SaysEveryFifth])
@pytest.mark.parametrize("settings", [{}, {"faults": {"loss": 0.3}}, {"payload": "changes"}], ids=str)
def test_none_sends_nothing(protocol, settings):
    assert p2p.consensus("ring:8", protocol=protocol, simulate=4, rounds=50, **settings).summary["attempted"] == 10 * 8


def test_a_steady_wire_may_not_fall_silent():
    class Fickle(EveryFifth):
        def __init__(self, shard, config):
            super().__init__(shard, config)
            self.wire.steady = True

    globals()["Fickle"] = Fickle
    with pytest.raises(p2p.InputError, match="its wire is steady"):
        p2p.consensus("ring:8", protocol=Fickle, simulate=4, rounds=5)


@pytest.mark.parametrize(
    ("settings", "pacing"),
    [
        ({"protocol": "power", "rounds": 5}, "messages"),
        ({"protocol": "average", "control": "observer"}, "messages"),
        ({"protocol": "power"}, "clock"),
        ({"protocol": "push", "rounds": 5}, "clock"),
        ({"protocol": "power", "rounds": 5, "faults": {"loss": 0.1}}, "clock"),
        ({"protocol": "power", "rounds": 5, "network": {"round": 1}}, "clock"),
        ({"protocol": "power", "rounds": 5, "schedule": "async"}, "none"),
    ],
    ids=str,
)
def test_how_a_run_is_paced(settings, pacing):
    summary = p2p.run(graph="ring:6", simulate=3, **settings).summary
    assert (summary["pacing"], summary["pacing_bytes"]) == (pacing, 0)


def test_a_dead_server_costs_time():
    settings = {"simulate": 2, "partition": "block", "control": "observer", "network": {"latency": 0.04}}
    summary = p2p.pagerank("web:2000", faults={"crash": [{"server": 0, "rounds": [5, 1005]}]}, **settings).summary
    assert summary["network_seconds"] == pytest.approx(0.04 * summary["rounds"]) and summary["rounds"] > 1005


def test_a_clocked_round_lasts_as_long_as_its_slowest_server_and_message(tmp_path):
    """The hub's four messages take 0.1 s each, and the last is 0.05 s on its way. Lost or not, all wait for it."""
    network = {"bandwidth": 8000, "overhead": 91, "latency": 0.05}
    result = power("star:5", 5, 3, network=network, faults={"loss": 0.5})
    assert result.trajectory["network_seconds"] == pytest.approx([0, 0.45, 0.9, 1.35])
    assert result.servers["network_waiting_seconds"] == pytest.approx([0.15, *[1.05] * 4])
    assert result.summary["slowest_link"] == {"source": 0, "target": 4, "seconds": pytest.approx(1.05)}
    regions = {"map": write(tmp_path / "map.csv", "a,b,20\nb,c,200\na,c,20\n"), "places": ["a", "b", "c"]}
    silent = p2p.consensus("ring:3", protocol=EveryFifth, simulate=3, rounds=4, network=regions).summary
    assert (silent["messages"], silent["network_seconds"]) == (0, pytest.approx(0.4))


@pytest.mark.parametrize(("length", "late_by"), [(0.1, 0), (0.04, 0), (0.039, 1), (0.01, 3)])
def test_a_round_that_is_too_short_makes_messages_late(length, late_by):
    settings = {"teleport": [1, 2, 3, 4]}
    timed = power("ring:4", 4, 10, network={"latency": 0.04, "round": length}, **settings)
    delayed = power("ring:4", 4, 10, faults={"delay": [late_by] * 2}, **settings)
    assert (timed.values == delayed.values).all() and timed.summary["network_seconds"] == pytest.approx(10 * length)
    assert (timed.summary["late"], timed.summary["in_flight"]) == (80 * (late_by > 0), 8 * late_by)
    assert_ledger_balances(timed)


def test_messages_queue_behind_those_of_the_round_before():
    """Each server has 0.2 s to send in rounds of 0.15 s, so its k-th message arrives at k / 10 s."""
    result = power("ring:4", 4, 6, network={"bandwidth": 8000, "overhead": 91, "round": 0.15})
    due = np.ceil(np.arange(1, 13) / 1.5 - 1e-9)
    assert result.summary["late"] == 4 * np.count_nonzero(due > np.repeat(np.arange(1, 7), 2)) == 40
    assert result.summary["in_flight"] == 4 * np.count_nonzero(due > 6) == 12


@pytest.mark.parametrize("protocol", ["push", "aggregate", "average"])
def test_late_messages_still_give_the_answer_and_resume(protocol):
    network = {"latency": 0.03, "jitter": 0.02, "bandwidth": 2e6, "compute": 1e-6, "round": 0.01}
    settings = {"graph": "web:300", "component": "largest", "protocol": protocol, "simulate": 3, "network": network}
    whole = p2p.run(tol=1e-8, **settings)
    assert whole.converged and whole.summary["late"] > 0 and whole.summary["certified_by"] == "servers"
    p2p.run(tol=1e-8, rounds=15, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=100_000), whole)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"simulate": 2, "network": {"round": 0.1}}, "--ranks"),
        ({"network": {"round": 0.1}}, "--ranks"),
        ({"ranks": 2}, "network.round"),
        ({"ranks": 2, "network": {"round": 0.1}, "schedule": "async"}, "async"),
    ],
)
def test_real_time_needs_ranks_and_a_round(settings, words, command):
    assert_refused(command("run", *flags(graph="six-page", real_time=True, **settings)), "real_time", words)


@pytest.mark.slow
def test_real_time_rounds_take_their_time_and_need_no_pacing():
    summary = p2p.pagerank("web:300", ranks=2, real_time=True, network={"round": 0.02}).summary
    assert summary["converged"] and (summary["pacing"], summary["pacing_bytes"]) == ("real-time", 0)
    assert summary["solve_seconds"] >= summary["network_seconds"] == pytest.approx(0.02 * summary["rounds"])


def periodic(protocol, period, tol):
    faults = {"outage": [{"split": [[0], [1]], "rounds": [1, period], "period": period}]}
    settings = {"protocol": protocol, "simulate": 2, "partition": "block", "trajectory": False}
    return p2p.run(graph="six-page", tol=tol, faults=faults, **settings).summary


@pytest.mark.parametrize("protocol", ["push", "power", "average"])
@pytest.mark.parametrize("period", [2, 3, 16, pytest.param(64, marks=pytest.mark.slow)])
def test_a_link_that_is_up_for_one_round_in_many_is_enough(protocol, period):
    summary = periodic(protocol, period, 1e-4)
    assert (summary["stopped"], summary["certified_by"]) == ("tolerance", "servers")
    assert summary["rounds"] < 300 * period


@pytest.mark.parametrize("length", [200, 995, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_split_is_cheap_and_its_end_is_noticed_at_once(length):
    faults = {"outage": [{"split": [[0, 1], [2, 3]], "rounds": [5, 5 + length]}]}
    summary = p2p.pagerank("web:2000", simulate=4, faults=faults, trajectory=False).summary
    assert summary["converged"] and summary["wire_bytes"] < 2.5e6 and summary["rounds"] < 5 + length + 120


@pytest.mark.parametrize("protocol", ["push", "power", "consensus"])
def test_the_root_notices_the_heal_of_a_link_that_its_frames_went_round(protocol):
    faults = {"outage": [{"links": [[2, 3], [3, 2]], "rounds": [5, 2000]}]}
    graph = {"graph": "web:400", "component": "largest", "protocol": protocol, "simulate": 4, "faults": faults}
    servers, observer = (p2p.run(control=who, trajectory=False, **graph).summary for who in ("peers", "observer"))
    assert servers["certified_by"] == "servers" and servers["rounds"] < 1.05 * observer["rounds"] + 120
