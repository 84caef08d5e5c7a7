import numpy as np
import pytest

import p2p
from p2p.config import make_config
from p2p.faults.decisions import DROPPED, NO_COPY, LinkFaults
from p2p.faults.scene import Pairs, Scene, Trace
from tests import swarm
from tests.helpers import STORM, assert_identical, assert_ledger_balances, assert_refused, flags, write


def fates(rounds, **faults):
    """Return the two delays of each round on the links 0>1 and 1>0."""
    links = LinkFaults(make_config(faults=faults).faults, Scene(7, 2, Trace()), Pairs([(0, 1), (1, 0)]))
    return np.array([links.fates(round, np.arange(2)) for round in range(1, rounds + 1)])


def power(faults, rounds=100, **settings):
    return p2p.pagerank("complete:6", protocol="power", simulate=3, rounds=rounds, faults=faults, **settings)


def test_measured_rates_match_their_settings():
    found = fates(20_000, loss=0.3, link_loss=[{"links": [[1, 0]], "loss": 0.8}], duplicate=0.1, delay=[2, 5])
    assert (found[:, :, 0] == DROPPED).mean(axis=0) == pytest.approx([0.3, 0.8], abs=0.01)
    arrived = found[found[:, :, 0] >= 0]
    assert (arrived[:, 1] != NO_COPY).mean() == pytest.approx(0.1, abs=0.01)
    assert np.bincount(arrived[:, 0]) / len(arrived) == pytest.approx([0, 0, 0.25, 0.25, 0.25, 0.25], abs=0.01)


@pytest.mark.parametrize(("fail", "repair"), [(0.05, 0.2), (0.7, 0.8)])
def test_measured_bursts_match_their_settings(fail, repair):
    down = fates(60_000, bursts={"fail": fail, "repair": repair})[:, 0, 0] == DROPPED
    assert down.mean() == pytest.approx(fail / (fail + repair), abs=0.01)
    assert down.sum() / np.count_nonzero(down[1:] & ~down[:-1]) == pytest.approx(1 / repair, rel=0.05)


def test_a_periodic_outage_cuts_one_direction():
    down = fates(30, outage=[{"links": [[0, 1]], "rounds": [5, 8], "period": 10}])[:, :, 0] == DROPPED
    assert (np.flatnonzero(down[:, 0]) + 1).tolist() == [5, 6, 7, 15, 16, 17, 25, 26, 27] and not down[:, 1].any()


def test_a_trace_replays_as_the_outages_that_it_lists(tmp_path):
    trace = write(tmp_path / "trace.csv", "source,target,start,end\n0,1,5,20\n2,0,30,33\n")
    listed = power({"outage": [{"links": [[0, 1]], "rounds": [5, 20]}, {"links": [[2, 0]], "rounds": [30, 33]}]})
    assert_identical(power({"trace": trace}), listed)
    assert listed.traffic["dropped"].tolist() == [[0, 15, 0], [0, 0, 0], [3, 0, 0]]
    assert listed.faults["start"].tolist() == [5, 30]


def test_two_protocols_face_the_same_faults():
    faults = {"loss": 0.4, "duplicate": 0.2, "delay": [0, 3], "churn": {"fail": 0.05, "repair": 0.3}}
    first, second = power(faults), p2p.consensus("complete:6", simulate=3, rounds=100, faults=faults)
    assert_ledger_balances(first)
    for name in ("dropped", "duplicated", "in_flight"):
        assert first.traffic[name].any() and (first.traffic[name] == second.traffic[name]).all()


def test_a_lost_message_is_not_delivered():
    result = p2p.consensus("complete:4", simulate=2, rounds=50, faults={"loss": 1.0})
    assert result.values.tolist() == [1.5, 1.5, 3.5, 3.5]


def test_the_summary_names_the_faults_that_a_run_never_met():
    outages = [{"links": [[0, 1]], "rounds": [start, 50]} for start in (10, 11)]
    faults = {"outage": outages, "crash": [{"server": 1, "rounds": [12, 20]}]}
    short, long = (p2p.pagerank("web:400", simulate=3, rounds=rounds, faults=faults) for rounds in (10, 12))
    assert short.summary["notes"] == ["the run ended in round 10, before faults.outage[1], faults.crash[0] began"]
    assert long.summary["notes"] == []


def test_recovery_traffic_is_shown_apart():
    mended, plain = (
        p2p.pagerank("web:400", simulate=3, rounds=30, faults={"loss": 0.3, "recovery": way})
        for way in ("sums", "none")
    )
    assert 0 == plain.summary["recovery_bytes"] < mended.summary["recovery_bytes"] < mended.summary["bytes"]


@pytest.mark.parametrize("schedule", ["lockstep", "async"])
def test_a_split_that_never_heals_ends_with_an_honest_bound(schedule, command):
    faults = {"outage": [{"split": [[0], [1, 2]], "rounds": [3, 10**9]}]}
    done = command("run", *flags(graph="web:400", simulate=3, tol=1e-8, rounds=300, faults=faults, schedule=schedule))
    summary = p2p.load("run-1.h5").summary
    assert done.returncode == 3 and summary["rounds"] == 300 and 1e-4 < summary["error"] <= summary["error_bound"]


def test_the_summary_says_where_a_method_cannot_be_right():
    faults = {"crash": [{"server": 1, "rounds": [5, 9], "memory": "lost"}]}
    result = p2p.consensus("ring:8", protocol="average", simulate=2, faults=faults)
    assert result.summary["mean_distance"] > 0.01 and "not the mean" in result.summary["caveats"][0]


def test_a_crash_can_go_back_to_a_checkpoint():
    def spread_after(memory):
        faults = {"crash": [{"server": 1, "rounds": [41, 42], "memory": memory}]}
        return p2p.consensus("ring:8", simulate=2, rounds=42, faults=faults, checkpoint_every=25).spread

    assert spread_after("kept") < spread_after("checkpoint") / 5 < spread_after("lost") / 100


def test_the_seeded_asynchronous_simulation_repeats():
    assert_identical(*(p2p.pagerank("web:400", simulate=4, schedule="async", faults=STORM) for _ in range(2)))


@pytest.mark.parametrize(
    ("faults", "key"),
    [
        ({"loss": 1.5}, "faults.loss"),
        ({"los": 0.1}, "did you mean 'loss'"),
        ({"delay": [5, 2]}, "faults.delay"),
        ({"bursts": {"fail": -0.1, "repair": 0.5}}, "faults.bursts.fail"),
        ({"crash": [{"server": 3, "rounds": [1, 2]}]}, "faults.crash[0].server"),
        ({"outage": [{"links": [[0, 1]], "rounds": [9, 2]}]}, "faults.outage[0].rounds"),
        ({"crash": [{"server": 1, "rounds": [1, 2], "memory": "checkpoint"}]}, "checkpoint_every"),
        ({"kill": [{"server": 1, "round": 2}]}, "p2p resume"),
    ],
)
def test_impossible_settings_are_refused_by_key(faults, key, command):
    assert_refused(command("run", *flags(graph="six-page", simulate=3, faults=faults)), key)


@pytest.mark.parametrize("first", range(0, 120, 20))
@pytest.mark.slow
def test_the_swarm(first):
    assert not [failure for seed in range(first, first + 20) if (failure := swarm.failure_of(seed))]


@pytest.mark.parametrize("protocol", ["power", "push"])
@pytest.mark.slow
def test_an_outage_is_not_taken_for_the_limit_of_float32(protocol):
    faults = {"outage": [{"split": [[0], [1, 2]], "rounds": [5, 400]}]}
    settings = {"protocol": protocol, "payload": "float32", "control": "observer", "tol": 1e-4}
    assert p2p.pagerank("web:400", simulate=3, faults=faults, **settings).converged


def test_agents_agree_after_crashes_took_nearly_all_their_weight():
    assert swarm.failure_of(3090) is None


def test_a_late_outage_is_not_taken_for_the_limit_of_float64():
    settings = {"protocol": "power", "simulate": 3, "tol": 1e-12}
    start = p2p.pagerank("web:400", **settings).summary["rounds"] - 6
    faults = {"outage": [{"split": [[0], [1, 2]], "rounds": [start, start + 200]}]}
    assert p2p.pagerank("web:400", faults=faults, **settings).converged
