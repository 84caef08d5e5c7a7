"""When a trajectory is sampled, and what it says at its end."""

import numpy as np
import pytest

import p2p

LATE_CRASH = {"crash": [{"server": 1, "rounds": [1500, 1510], "memory": "lost"}]}


def test_samples_show_a_late_fault():
    result = p2p.pagerank("six-page", protocol="power", simulate=2, rounds=1700, faults=LATE_CRASH)
    rounds, errors = result.trajectory["round"], result.trajectory["error"]
    assert set(range(1499, 1550)) <= set(rounds) and len(rounds) < 400
    assert errors[rounds == 1499] < 1e-12 < 1e-3 < errors[rounds == 1510]


def test_samples_at_a_set_spacing():
    faults = {"outage": [{"links": [[0, 1]], "rounds": [14, 17]}]}
    result = p2p.pagerank("six-page", protocol="power", simulate=2, rounds=35, sample_every=10, faults=faults)
    assert result.trajectory["round"].tolist() == [0, 10, 13, 14, 16, 17, 20, 30, 35]


@pytest.mark.parametrize("faults", [{}, {"loss": 0.4, "delay": [0, 3]}], ids=str)
@pytest.mark.parametrize("protocol", ["push", "power", "average"])
def test_a_curve_ends_on_the_answer_with_no_jump(protocol, faults):
    result = p2p.run(graph="ring:12", protocol=protocol, simulate=4, tol=1e-6, faults=faults, **start(protocol))
    rounds, errors = result.trajectory["round"], result.trajectory["error"]
    assert errors[-1] <= errors[-2] and errors[-1] == result.summary.get("error", result.summary.get("spread"))
    met = result.summary["first_met_round"]
    assert errors[rounds >= met].max() <= 1e-6 < errors[rounds < met][-1] and met < result.summary["rounds"]


def start(protocol):
    return {} if protocol == "average" else {"initial": np.arange(1.0, 13)}
