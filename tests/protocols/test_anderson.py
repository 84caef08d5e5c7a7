"""Block solves with Anderson mixing."""

import numpy as np
import pytest

import p2p
from p2p.protocols import anderson
from tests.benchmarks.simulator import REGIONS
from tests.helpers import AMNESIA, SIX_PAGE_RANKS, STORM, assert_identical, crawl, data, distance, six_page_servers


def test_the_six_page_steps(monkeypatch, tmp_path):
    """With exact block solves. The slots are 2>3 1>4, 3>2 3>4 3>6, and 4>3."""
    seen, weights, real_mix, real_weights = [], [], anderson.Anderson._mix, anderson.mixing_weights

    def mix(protocol, *given):
        real_mix(protocol, *given)
        seen.append((protocol._parts().bound(0.85), protocol.shared[: protocol.shard.out_slots]))

    monkeypatch.setattr(anderson, "_LEFT_IN_A_BLOCK", 1e-14)
    monkeypatch.setattr(anderson.Anderson, "_mix", mix)
    monkeypatch.setattr(
        anderson, "mixing_weights", lambda products: weights.append(real_weights(products)) or weights[-1]
    )
    result = p2p.pagerank(
        "six-page", protocol="anderson", simulate=3, partition=six_page_servers(tmp_path), mirrors=False
    )
    expected = [
        (2.4425725781, [1], [0.0217391304, 0.0217391304, *[0.0083333333] * 3, 0.0285471027]),
        (1.1492361753, [-0.0628703137, 1.0628703137], [0.0263332813, 0.0236916446, *[0.0234768609] * 3, 0.0450172095]),
        (
            0.5282312699,
            [-0.4129520801, -0.4166822304, 1.8296343106],
            [0.0422178249, 0.0304425756, *[0.0393843791] * 3, 0.0720713313],
        ),
    ]
    for step, (bound, mix_of_steps, flows) in enumerate(expected):
        servers = seen[3 * step : 3 * step + 3]
        assert [each[0] for each in servers] == pytest.approx([bound] * 3, abs=1e-9)
        assert weights[3 * step] == pytest.approx(mix_of_steps, abs=1e-9)
        assert np.concatenate([each[1] for each in servers]) == pytest.approx(flows, abs=1e-9)
    assert (result.summary["rounds"], result.summary["certified_by"]) == (6, "servers")
    # Each of six links has 15 numbers in each round, and there are six flows.
    assert result.summary["bytes"] <= 6 * 8 * (6 * 15 + 6) and result.summary["messages"] == 36
    assert distance(result.values, SIX_PAGE_RANKS) < 1e-9


def test_it_converges_whatever_the_weights(monkeypatch):
    def wild(products):
        weights = np.random.default_rng(products.view(np.uint64).ravel()).normal(size=len(products))
        return weights - weights.mean() + 1 / len(weights)

    monkeypatch.setattr(anderson, "mixing_weights", wild)
    summary = p2p.pagerank("web:500", protocol="anderson", simulate=5, partition="hash").summary
    assert summary["error"] <= summary["error_bound"] <= 1e-8 and summary["rounds"] < 400


def test_servers_that_mixed_otherwise_certify_nothing(monkeypatch):
    real, calls = anderson.mixing_weights, iter(range(10**6))
    monkeypatch.setattr(anderson, "mixing_weights", lambda products: real(products) * (1 + 1e-15 * (next(calls) == 4)))
    summary = p2p.pagerank("six-page", protocol="anderson", simulate=3, tol=1e-8, rounds=40).summary
    assert (summary["rounds"], summary["certified_by"]) == (40, "observer")


@pytest.mark.parametrize(
    "settings",
    [
        {"faults": STORM},
        {"faults": {"crash": [{"server": 1, "rounds": [3, 40]}], "known": True}},
        {"schedule": "async"},
        {"route": "grid"},
    ],
    ids=str,
)
def test_faults_that_heal_only_delay_it(settings):
    calm, troubled = (p2p.pagerank("web:500", protocol="anderson", simulate=4, **each) for each in ({}, settings))
    assert troubled.values.tobytes() == calm.values.tobytes() and troubled.summary["certified_by"] == "servers"


@pytest.mark.parametrize(
    "settings",
    [{"faults": AMNESIA}, {"faults": {"liar": [{"server": 0, "scale": 2}]}}, {"payload": "float32"}],
    ids=str,
)
def test_what_it_cannot_mend_is_refused_with_the_cause(settings):
    with pytest.raises(p2p.InputError, match="very same numbers"):
        p2p.pagerank("six-page", protocol="anderson", simulate=3, **settings)


def test_the_smallest_tolerance_a_start_and_a_resume():
    settings = {"protocol": "anderson", "simulate": 4, "partition": "block"}
    best = p2p.pagerank("web:500", tol=3e-14, **settings)
    assert best.converged and best.summary["certified_by"] == "servers"
    assert p2p.pagerank("web:500", initial=best.values, **settings).summary["rounds"] <= 3
    p2p.pagerank("web:500", tol=1e-3, out="run.h5", **settings)
    assert (
        p2p.resume("run.h5", tol=1e-9).values.tobytes()
        == p2p.pagerank("web:500", tol=1e-9, **settings).values.tobytes()
    )
    settings |= {"faults": {"loss": 0.3, "delay": [0, 2]}, "tol": 1e-9}
    p2p.pagerank("web:500", rounds=17, out="lossy.h5", **settings)
    assert_identical(p2p.resume("lossy.h5", rounds=900), p2p.pagerank("web:500", rounds=900, **settings))


def test_rounds_and_network_time_on_hollins():
    settings = crawl("hollins") | {"simulate": 8}
    assert p2p.run(protocol="anderson", partition="block", damping=0.99, **settings).summary["rounds"] <= 180
    network = {"map": data("network/cloud-regions.csv"), "places": [f"aws:{region}" for region in REGIONS.split()]}
    mixed, pushed = (
        p2p.run(protocol=name, groups="dir:1", network=network | {"compute": 1e-8}, **settings).summary
        for name in ("anderson", "push")
    )
    assert mixed["network_seconds"] <= 0.6 * pushed["network_seconds"]
