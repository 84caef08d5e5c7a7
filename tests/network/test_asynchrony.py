"""Asynchronous servers that go their own way."""

import pytest

import p2p
from tests.helpers import crawl, data, write

NETWORK = {"latency": 0.001, "compute": 1e-7}
STRAGGLER = {"slow": [{"server": 0, "factor": 20}]}


def test_a_slow_server_takes_fewer_steps():
    """A step is two links of 0.5 s. The others take one in each of the 12 rounds, and it takes one in four."""
    settings = {"protocol": "power", "simulate": 4, "schedule": "async", "network": {"compute": 0.5}}
    result = p2p.pagerank("ring:4", rounds=12, faults={"slow": [{"server": 2, "factor": 4}]}, **settings)
    assert result.traffic["attempted"].sum(axis=1).tolist() == [24, 24, 6, 24]
    assert result.servers["network_compute_seconds"].tolist() == [12] * 4


def test_gossip_takes_equal_steps():
    settings = {"protocol": "gossip", "wake": 1.0, "simulate": 4, "schedule": "async", "network": {"compute": 0.5}}
    result = p2p.pagerank("ring:4", rounds=12, faults={"slow": [{"server": 2, "factor": 4}]}, **settings)
    seconds = result.servers["network_compute_seconds"]
    assert seconds[2] == 4 * seconds[0] > 0


def test_slow_acts_with_no_network_and_is_refused_where_it_cannot():
    settings = {"protocol": "power", "simulate": 4, "schedule": "async", "rounds": 200, "faults": STRAGGLER}
    steps = p2p.pagerank("ring:4", **settings).traffic["attempted"].sum(axis=1)
    assert 10 * steps[0] < steps[1:].min()
    with pytest.raises(p2p.InputError, match=r"slow.*compute"):
        p2p.pagerank("ring:4", network={"latency": 0.01}, **settings)


def test_no_time_is_estimated_on_another_network():
    summary = p2p.pagerank("web:300", simulate=3, schedule="async").summary
    assert summary["estimated_seconds"] == {"lan": None, "wan": None}


@pytest.mark.slow
def test_a_straggler_holds_asynchronous_push_up_no_longer_than_lockstep():
    lockstep, free = (
        p2p.pagerank("web:20000", simulate=8, schedule=schedule, network=NETWORK, faults=STRAGGLER)
        for schedule in ("lockstep", "async")
    )
    assert free.converged and free.summary["network_seconds"] <= lockstep.summary["network_seconds"]


def assert_no_chatter(**settings):
    lockstep = p2p.run(**settings).summary
    for lead in (2, 64):
        free = p2p.run(schedule="async", lead=lead, **settings).summary
        assert free["converged"] and free["wire_bytes"] <= 2.2 * lockstep["wire_bytes"]
        assert free["network_seconds"] < lockstep["network_seconds"]


def test_near_servers_do_not_chatter_while_far_ones_are_heard(tmp_path):
    regions = write(tmp_path / "m.csv", "a,b,4\na,c,300\nb,c,300\na,d,120\nb,d,120\nc,d,200\n")
    assert_no_chatter(graph="web:2000", partition="block", simulate=4, network={"map": regions, "places": list("abcd")})


def test_hollins_over_cloud_regions():
    assert_no_chatter(
        **crawl("hollins"), groups="dir:1", simulate=8, network={"map": data("network/cloud-regions.csv")}
    )


@pytest.mark.parametrize("slow", [[1], [1, 2]])
def test_the_fast_servers_are_not_left_behind_in_time_where_most_are_slow(slow):
    faults = {"slow": [{"server": server, "factor": 3} for server in slow]}
    result = p2p.pagerank("web:300", protocol="power", simulate=len(slow) + 1, schedule="async", faults=faults)
    assert result.converged and result.summary["rounds"] < 1000
