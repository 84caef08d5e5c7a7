"""The virtual clock, against cases worked out by hand."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_identical, assert_refused, crawl, data, flags, write, write_rows


def power(graph, servers, rounds, **network):
    """One page on each server, so that each message is one number of 8 bytes."""
    return p2p.pagerank(graph, protocol="power", partition="block", simulate=servers, rounds=rounds, network=network)


def test_latency_alone():
    result = power("ring:4", 4, 10, latency=0.04)
    assert result.summary["network_seconds"] == pytest.approx(0.4)
    assert result.trajectory["network_seconds"] == pytest.approx(0.04 * np.arange(11))
    assert result.summary["network_time"] == pytest.approx({"computing": 0, "sending": 0, "waiting": 0.4})


def test_bandwidth_alone():
    """Each server sends two messages of 8 + 92 bytes a round, at 1,000 bytes a second."""
    result = power("ring:4", 4, 10, bandwidth=8000, overhead=92)
    assert result.summary["network_seconds"] == pytest.approx(2.0)
    assert result.servers["network_sending_seconds"] == pytest.approx(2.0)


def test_compute_alone_with_a_slow_server():
    settings = {"protocol": "power", "simulate": 4, "rounds": 10, "network": {"compute": 0.5}}
    result = p2p.pagerank("ring:4", faults={"slow": [{"server": 2, "factor": 3}]}, **settings)
    assert result.summary["network_seconds"] == pytest.approx(30)
    assert result.servers["network_compute_seconds"] == pytest.approx([10, 10, 30, 10])


def test_one_slow_link_in_a_ring(tmp_path):
    """Servers 0 and 1 take 0.1 s a round. A server k hops from them is k rounds behind, and k fast hops later."""
    rows = [
        (f"s{at}", f"s{other}", 200 if (at, other) == (0, 1) else 20) for at in range(6) for other in range(at + 1, 6)
    ]
    regions = write_rows(tmp_path / "map.tsv", [("source", "target", "rtt_ms"), *rows])
    result = power("ring:6", 6, 10, map=regions, places=[f"s{at}" for at in range(6)])
    assert result.servers["network_waiting_seconds"] == pytest.approx([1, 1, 0.91, 0.82, 0.82, 0.91])
    assert {result.summary["slowest_link"][end] for end in ("source", "target")} == {0, 1}


def test_a_queue_at_a_hub():
    """The hub sends four messages of 0.1 s each, in turn. The last leaf hears 0.05 s after the fourth."""
    result = power("star:5", 5, 1, bandwidth=8000, overhead=92, latency=0.05)
    assert result.trajectory["server_seconds"][-1].sum(axis=1) == pytest.approx([0.4, 0.15, 0.25, 0.35, 0.45])


def test_the_standard_networks_come_from_the_same_model():
    result = p2p.pagerank("web:500", simulate=4, network={"latency": 0.04, "bandwidth": 100e6})
    assert result.summary["estimated_seconds"]["wan"] == result.summary["network_seconds"]
    assert p2p.pagerank("web:500", simulate=4).summary["estimated_seconds"] == result.summary["estimated_seconds"]


def test_jitter_is_seeded_and_leaves_the_bits_of_lockstep():
    network = {"latency": 0.04, "jitter": 0.02}
    first, again, plain = (p2p.pagerank("web:300", simulate=3, network=each) for each in (network, network, {}))
    assert_identical(first, again)
    assert (first.values == plain.values).all() and plain.summary["network_seconds"] is None
    assert 0.42 < power("complete:8", 8, 10, **network).summary["network_seconds"] < 0.6


def test_far_asynchronous_servers_hear_late(tmp_path):
    """Agents 0 and 1 are 1 ms apart. They take 8 rounds before they must wait for agent 2, which is 1 s away."""
    regions = write(tmp_path / "map.csv", "0,2,2000\n2,0,2000\n2000,2000,0\n")
    settings = {"simulate": 3, "schedule": "async", "network": {"map": regions, "places": [0, 1, 2]}}
    early, late = (
        p2p.consensus("complete:3", initial=[0.0, 2.0, 100.0], rounds=rounds, **settings) for rounds in (8, 9)
    )
    assert early.values[:2] == pytest.approx(1) and late.values[0] > 30
    assert early.trajectory["server_seconds"][-1, 0].sum() == pytest.approx(0.008)


def test_an_asynchronous_run_resumes_with_its_clock():
    settings = {"simulate": 4, "schedule": "async", "tol": 1e-8, "network": {"latency": 0.01, "jitter": 0.009}}
    p2p.pagerank("web:400", rounds=30, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=2000), p2p.pagerank("web:400", rounds=2000, **settings))


def test_the_clock_goes_on_with_other_servers(command):
    before = p2p.pagerank("web:400", simulate=3, tol=1e-4, network={"latency": 0.01}, out="run.h5").summary
    times = p2p.resume("run.h5", simulate=5, tol=1e-8).trajectory["network_seconds"]
    assert (np.diff(times) >= 0).all() and times[-1] > before["network_seconds"] > 0
    assert command("report", "run.h5", "--out", "r.html").returncode == 0


@pytest.mark.parametrize(
    "text",
    [
        "source,target,rtt_ms\na,b,80\n",
        "b,a,80\n",
        ",a,b\na,0,80\nb,80,\n",
        "place;b;a\na;80,0;0\nb;0;80\n",
        "a\tb\n0\t80\n80\t0\n",
    ],
)
def test_a_map_as_a_list_or_a_matrix(text, tmp_path):
    result = power("complete:2", 2, 5, map=write(tmp_path / "map.csv", text), places=["a", "b"])
    assert result.summary["network_seconds"] == pytest.approx(0.2)


def test_the_bandwidth_of_a_pair_and_the_latency_inside_a_place(tmp_path):
    regions = write(tmp_path / "map.csv", "source,target,rtt_ms,mbit_per_s\na,b,0,0.008\n")
    assert power("complete:2", 2, 5, map=regions, overhead=92).summary["network_seconds"] == pytest.approx(0.5)
    for own, seconds in ((4000, 1.0), (16000, 0.5)):
        assert power("complete:2", 2, 5, map=regions, overhead=92, bandwidth=own).summary[
            "network_seconds"
        ] == pytest.approx(seconds)
    together = power("complete:2", 2, 5, map=regions, places=["a", "a"], latency=0.001)
    assert together.summary["network_seconds"] == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("text", "places", "words"),
    [
        ("a,b,80\nb,c,10\n", ["a", "c"], "no round trip between 'a' and 'c'"),
        ("a,b,80\n", ["a", "bb"], "did you mean 'b'"),
        ("a,b,80\n", ["a"], "lists 1 places"),
        ("a,b,80\n", [0, 2], "no row 2"),
        ("a,b,80\nb,a,-1\n", [], "line 2"),
        ("a,b,80\na,b,70\n", [], "listed twice"),
        ("0,1,2,3\n1,0,2,3\n", [], "square matrix"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(text, places, words, command, tmp_path):
    network = {"map": write(tmp_path / "map.csv", text), "places": places}
    assert_refused(command("run", *flags(graph="six-page", simulate=2, network=network)), words)


@pytest.mark.slow
def test_a_report_has_the_timeline_and_the_error_against_network_time(command, tmp_path):
    faults = {"crash": [{"server": 1, "rounds": [5, 15]}], "outage": [{"links": [[0, 2]], "rounds": [20, 30]}]}
    p2p.pagerank("web:300", simulate=3, faults=faults, network={"latency": 0.01, "compute": 1e-6}, out="run.h5")
    assert command("report", "run.h5", "--out", "r.html", "--figures", "figures").returncode == 0
    assert len([*tmp_path.glob("figures/*timeline.png"), *tmp_path.glob("figures/*network_seconds.png")]) == 2


def test_push_takes_less_network_time_than_power_on_cloud_regions():
    network = {"map": data("network/cloud-regions.csv")}
    settings = crawl("hollins") | {"groups": "dir:1", "simulate": 8, "network": network}
    push, plain = (p2p.run(protocol=name, **settings) for name in ("push", "power"))
    assert push.converged and push.summary["network_seconds"] < plain.summary["network_seconds"]
    assert len(set(push.summary["network_places"])) == 8
