import numpy as np
import pytest

import p2p
from tests.helpers import assert_identical

BASE = {"graph": "web:500", "component": "largest", "groups": "dir:1", "simulate": 3}
METHODS = [{"protocol": name} for name in ("push", "power", "two-state", "consensus", "average")]
METHODS += [{"protocol": "aggregate", "refine": True}, {"protocol": "consensus", "pattern": "broadcast", "window": 100}]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("faults", [{}, {"loss": 0.2, "duplicate": 0.1, "delay": [0, 1]}], ids=["calm", "lossy"])
@pytest.mark.parametrize(("payload", "tol"), [("changes", 1e-8), ("float32", 1e-3)])
@pytest.mark.slow
def test_every_method_converges_on_every_payload(method, faults, payload, tol):
    result = p2p.run(**BASE, **method, payload=payload, faults=faults, tol=tol, rounds=5000)
    assert result.converged and result.summary.get("error", 0) <= (result.error_bound or 0)


def sizes(**settings):
    return [
        p2p.run(**BASE | settings, payload=payload).summary["bytes"] for payload in ("float64", "float32", "changes")
    ]


def test_what_each_encoding_saves():
    double, single, changes = sizes(protocol="power", rounds=30)
    assert double == 2 * single > 8 * changes
    double, single, changes = sizes(graph="web:8000", protocol="push", rounds=30)
    assert single == pytest.approx(double / 2, rel=0.1) and changes < double / 8


@pytest.mark.parametrize("payload", ["float32", "changes"])
@pytest.mark.slow
def test_mass_that_is_rounded_off_does_not_bias_gossip(payload):
    exact, coded = (p2p.run(**BASE, protocol="gossip", rounds=2000, payload=each).summary for each in ("auto", payload))
    assert coded["error"] < 1.1 * exact["error"] and coded["bytes"] < 0.6 * exact["bytes"]


def test_the_certificate_stays_exact_where_float32_ends():
    summary = p2p.run(**BASE, protocol="power", payload="float32", tol=1e-12).summary
    assert summary["stopped"] == "stalled" and 1e-12 < summary["error"] <= summary["error_bound"] < 1e-6


@pytest.mark.parametrize("protocol", ["power", "gossip", "push"])
@pytest.mark.parametrize("payload", ["float32", "changes"])
def test_a_resumed_run_keeps_its_bits(protocol, payload):
    settings = BASE | {"protocol": protocol, "payload": payload, "faults": {"loss": 0.2, "delay": [0, 2]}}
    p2p.run(rounds=12, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=30), p2p.run(rounds=30, **settings))


def test_values_that_swing_settle_as_changes_since_an_acknowledged_state():
    """All links cross between the two servers, so the values of the power method go up and down in turn."""
    random = np.random.default_rng(0)
    edges = [(page, (page < 8) * 8 + other) for page in range(16) for other in random.choice(8, 2)]
    settings = {"protocol": "power", "payload": "changes", "simulate": 2, "partition": "block", "damping": 0.95}
    assert p2p.pagerank(edges, faults={"recovery": "sums"}, rounds=600, tol=1e-8, **settings).converged
