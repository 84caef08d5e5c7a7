"""Slots that stand for a source, and not for a target."""

import networkx as nx
import numpy as np
import pytest

import p2p
from tests.changing.webs import links_in, pagerank_of
from tests.helpers import SIX_PAGE_RANKS, as_matrix, crawl, direct_solve, distance, shards_of, six_page_servers


def test_the_six_page_web_has_one_mirror(tmp_path):
    """Page 3 links to 4 and 6. Nothing else on its server does, so one slot is dealt in halves."""
    shards = shards_of("six-page", 3, partition=six_page_servers(tmp_path))
    assert [shard.boundary.out_pages.tolist() for shard in shards] == [[2, 3], [1, -3], [2]]
    assert shards[1].to_other_servers(0.12 * shards[1].scale).tolist() == pytest.approx([0.04, 0.08])
    assert shards[2].from_other_servers(np.array([1.0, 0.08])).tolist() == [1.04, 0, 0.04]


@pytest.mark.parametrize(("mirrors", "slots", "set_up"), [(True, 5, 4 * 5 + 4 * 2), (False, 6, 4 * 6)])
def test_power_pays_for_its_slots(mirrors, slots, set_up, tmp_path):
    settings = {"protocol": "power", "simulate": 3, "partition": six_page_servers(tmp_path), "mirrors": mirrors}
    summary = p2p.pagerank("six-page", rounds=10, **settings).summary
    assert (summary["bytes"], summary["slot_list_bytes"]) == (10 * 8 * slots, set_up)
    assert distance(p2p.pagerank("six-page", **settings).values, SIX_PAGE_RANKS) < 1e-8


def test_shares_that_differ_are_paid_for():
    edges = [(0, 2, 1.0), (0, 3, 3.0), (1, 0, 1.0), (2, 3, 1.0)]
    assert p2p.pagerank(edges, simulate=2, partition="block").summary["slot_list_bytes"] == 4 + 2 * 12


@pytest.mark.parametrize("seed", range(8))
def test_the_slots_are_a_least_cover(seed):
    random = np.random.default_rng(seed)
    edges, weights = random.integers(0, 30, (70, 2)), random.random(70) + 0.1
    result = p2p.pagerank(
        as_matrix(edges, 30, weights), simulate=3, partition="hash", protocol=("push", "two-state")[seed % 2]
    )
    server = result.page_servers
    cut = nx.Graph((("from", a, server[b]), ("to", b, server[a])) for a, b in edges.tolist() if server[a] != server[b])
    assert result.servers["out_slots"].sum() == len(nx.max_weight_matching(cut, maxcardinality=True))
    assert distance(result.values, direct_solve(edges, 30, weights)) <= result.error_bound <= 1e-8


@pytest.mark.parametrize("protocol", ["push", "power", "two-state"])
def test_a_mirror_is_retired_when_one_of_its_links_changes(protocol):
    edges = [(0, 3), (0, 4), (0, 5), (1, 0), (3, 1), (4, 2), (2, 0)]
    settings = {"simulate": 2, "partition": "block", "protocol": protocol}
    for changes, slots in (([(9, "add", 0, 1)], 1), ([(9, "remove", 0, 4)], 4), ([(9, "reweight", 0, 5, 1e9)], 4)):
        result = p2p.pagerank(edges, changes=changes, **settings)
        assert result.servers["out_slots"][0] == slots
        assert distance(result.values, pagerank_of(links_in(9, edges, changes), range(6))) <= result.error_bound <= 1e-8


def test_the_paper_s_gossip_keeps_its_slots(tmp_path):
    result = p2p.pagerank("six-page", protocol="gossip", rounds=1, simulate=3, partition=six_page_servers(tmp_path))
    assert result.servers["out_slots"].sum() == 6


def test_the_slots_of_hollins():
    result = p2p.run(**crawl("hollins"), self_loops="drop", simulate=8, partition="block")
    assert (result.servers["out_slots"].sum(), result.summary["slot_list_bytes"]) == (1868, 4 * (1868 + 5407))
    assert result.summary["wire_bytes"] <= 350e3
