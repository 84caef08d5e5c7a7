"""A fleet of simulated servers, and a rank's express rounds, give the bits of servers that step alone."""

import numpy as np
import pytest

import p2p
from p2p.rounds import rounds
from tests.helpers import as_matrix, assert_identical

RANDOM = np.random.default_rng(0)
WEIGHTED = as_matrix(RANDOM.integers(0, 150, (900, 2)), 150, RANDOM.random(900))
CUT = {"outage": [{"split": [[0, 1], [2, 3, 4]], "rounds": [4, 12]}], "crash": [{"server": 1, "rounds": [15, 18]}]}


@pytest.mark.parametrize(
    "settings",
    [
        {"graph": "web:700"},
        {"graph": "web:700", "route": "grid", "simulate": 40, "damping": 0.95, "partition": "hash"},
        {"graph": WEIGHTED, "payload": "float32", "tol": 1e-4, "control": "observer"},
        {"graph": "web:700", "faults": CUT | {"known": True}},
        {"graph": "six-page", "simulate": 9},
        {"graph": "web:700", "protocol": "power", "faults": CUT | {"loss": 0.2, "delay": [0, 2]}},
        {"graph": WEIGHTED, "protocol": "power", "payload": "float32", "tol": 1e-4},
        {"graph": "small-world:60:6:0.3", "protocol": "consensus", "initial": "random:3", "faults": {"loss": 0.2}},
        {"graph": "small-world:60:6:0.3", "protocol": "average", "faults": CUT | {"known": True}},
        {"graph": "small-world:60:6:0.3", "protocol": "average", "payload": "float32", "tol": 1e-3},
    ],
    ids=lambda settings: " ".join(str(value)[:12] for value in settings.values()),
)
def test_a_fleet_changes_no_bit(settings, monkeypatch):
    settings, steps = {"simulate": 5, "tol": 1e-8, "rounds": 5000} | settings, []
    step = rounds.Fleet.step
    monkeypatch.setattr(rounds.Fleet, "step", lambda self, round: steps.append(round) or step(self, round))
    p2p.run(out="run.h5", **settings | {"rounds": 9})
    together = p2p.resume("run.h5", rounds=5000, **({"graph": WEIGHTED} if settings["graph"] is WEIGHTED else {}))
    assert together.converged and len(steps) > together.summary["rounds"] / 3
    monkeypatch.setattr(rounds, "can_form_a_fleet", lambda servers: False)
    assert_identical(together, p2p.run(**settings))


@pytest.mark.parametrize(
    "settings",
    [
        {"graph": "web:300", "protocol": "power", "message_limit": 40},
        {"graph": [(0, 1), (0, 2), (1, 2)], "protocol": "consensus", "initial": [0, 0, 5], "partition": "block"},
    ],
    ids=["split messages", "one-way links and zeros"],
)
def test_express_rounds_change_no_bit(settings):
    settings = settings | {"rounds": 30, "network": {"latency": 0.01, "bandwidth": 1e5}}
    on_ranks = p2p.run(ranks=3, **settings)
    assert on_ranks.summary["pacing"] == "messages"
    assert_identical(on_ranks, p2p.run(simulate=3, **settings))
