"""Push's traffic and rounds. They do not depend on the machine, so they can be pinned."""

from statistics import mean

import pytest

import p2p
from tests.helpers import crawl, data


def push(graph, **settings):
    summary = p2p.pagerank(graph, reference="off", trajectory=False, **settings).summary
    assert summary["converged"] and summary["certified_by"] == "servers"
    return summary


@pytest.mark.parametrize(
    ("settings", "wire_kb", "payload_kb"),
    [({"simulate": 4}, 89, 59), ({"simulate": 32}, 1295, 214), ({"simulate": 8, "faults": {"loss": 0.3}}, 361, 135)],
    ids=str,
)
def test_traffic_on_a_generated_web(settings, wire_kb, payload_kb):
    summary = push("web:20000", **settings)
    assert [summary["wire_bytes"], summary["bytes"]] == pytest.approx([1e3 * wire_kb, 1e3 * payload_kb], rel=0.15)


def test_large_shards_save_work_for_a_few_more_bytes():
    # With the shares of a small shard, this takes about 60 sweeps.
    summary = push("web:200000", simulate=2, network={"compute": 1e-8})
    sweeps = summary["network_time"]["computing"] / 1e-8 / (summary["links"] / 2)
    assert [sweeps, summary["wire_bytes"]] == pytest.approx([35, 408e3], rel=0.15)


def test_most_links_are_silent_in_most_rounds():
    result = p2p.pagerank("web:20000", simulate=32, reference="off")
    assert result.summary["messages"] < 0.3 * result.summary["rounds"] * (result.traffic["messages"] > 0).sum()


def test_traffic_on_cnr_2000():
    p2p.prepare(data("web/cnr-2000.links.tsv.gz"), "cnr.h5")
    few = push("cnr.h5", simulate=8, partition="block")
    assert few["wire_bytes"] <= 300e3 and few["wire_bytes"] + few["slot_list_bytes"] <= 390e3
    assert push("cnr.h5", simulate=64)["wire_bytes"] <= 2.5e6
    assert push("cnr.h5", simulate=8, partition="block", protocol="anderson")["rounds"] <= 35
    zero, lossy = (push("cnr.h5", simulate=8, partition="block", faults={"loss": loss}) for loss in (1e-12, 0.3))
    assert lossy["wire_bytes"] <= 1.6 * zero["wire_bytes"]


def test_a_small_web_takes_few_rounds():
    assert push("web:500", simulate=4)["rounds"] <= 40


@pytest.mark.parametrize(
    ("faults", "most"), [({"loss": 0.3}, 110), ({"bursts": {"fail": 0.3, "repair": 0.1}}, 800)], ids=str
)
def test_loss_costs_few_rounds(faults, most):
    settings = crawl("hollins") | {"groups": "dir:1", "simulate": 4, "faults": faults}
    assert mean(push(seed=seed, **settings)["rounds"] for seed in range(9)) <= most
    assert push("web:3000", groups="dir:1", simulate=4, faults=faults)["rounds"] <= most


def test_recovery_costs_no_rounds_when_nothing_is_lost():
    assert (
        push("web:3000", simulate=4, faults={"loss": 1e-12})["rounds"] <= 1.15 * push("web:3000", simulate=4)["rounds"]
    )


@pytest.mark.parametrize(
    "settings", [{"simulate": 8}, {"simulate": 1}, {"simulate": 8, "faults": {"loss": 0.1}}], ids=str
)
def test_high_damping_takes_few_rounds(settings):
    assert push("web:20000", dangling="back", damping=0.999, **settings)["rounds"] <= 150
