"""Generators, groups and partitions."""

import numpy as np
import pytest

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from p2p.graph.names import Names
from p2p.graph.urls import url_groups
from tests.helpers import crawl


def generated(description, **options):
    return load_graph(make_config(graph=description, **options))


def test_a_generated_web_looks_like_a_crawl():
    web = generated("web:50000")
    hosts, (sources, targets) = url_groups(web.names, 0).whole(), web.adjacency().nonzero()
    sizes, in_degrees = np.bincount(hosts), np.bincount(targets)
    assert 0.85 < (hosts[sources] == hosts[targets]).mean() < 0.95
    assert sizes.max() > 50 * np.median(sizes) and in_degrees.max() > 50 * in_degrees.mean()
    assert 0.1 < (np.diff(web.offsets) == 0).mean() < 0.3 and url_groups(web.names, 1).whole().max() > hosts.max()
    assert web.digest == generated("web:50000").digest != generated("web:50000", seed=1).digest


@pytest.mark.parametrize(
    ("description", "pages", "links"),
    [
        ("ring:7", 7, 14),
        ("ring:2", 2, 2),
        ("grid:3x4", 12, 34),
        ("complete:6", 6, 30),
        ("star:9", 9, 16),
        ("small-world:50:4:0", 50, 200),
        ("erdos-renyi:400:0.1", 400, pytest.approx(400 * 399 * 0.1, rel=0.05)),
        ("geometric:2000:0.03", 2000, pytest.approx(2000**2 * np.pi * 0.03**2, rel=0.08)),
    ],
)
def test_topologies(description, pages, links):
    graph = generated(description)
    matrix = graph.adjacency()
    assert (graph.page_count, graph.link_count) == (pages, links)
    assert not (matrix != matrix.T).nnz and not matrix.diagonal().any()


@pytest.mark.parametrize(
    "description", ["ring:0", "ring:x", "web:1e15", "grid:2x", "erdos-renyi:9:2", "complete:1e6", "rign:5"]
)
def test_bad_generators_are_refused(description):
    with pytest.raises(p2p.InputError):
        generated(description)


def test_hosts_ignore_case_scheme_and_default_port():
    same = ["http://Site.org/a/x", "https://site.org:443/a/y?q=/", "site.org/b/", "http://SITE.ORG:80"]
    names = Names.of_strings([*same, "http://site.org:8080/a/x"])
    assert url_groups(names, 0).whole().tolist() == [0, 0, 0, 0, 1]
    assert url_groups(names, 1).whole().tolist() == [0, 0, 1, 2, 3]


def test_partitions_and_what_they_cut():
    web = generated("web:4000")
    sources, targets = web.adjacency().nonzero()
    cut = {}
    for partition in ("groups", "block", "hash", "metis"):
        result = p2p.pagerank("web:4000", protocol="power", partition=partition, simulate=4, rounds=1)
        servers, cut[partition] = result.page_servers, result.summary["links_cut"]
        assert cut[partition] == np.count_nonzero(servers[sources] != servers[targets])
        assert result.summary["load_imbalance"] < 1.25
        linked = np.zeros((4, 4), bool)
        linked[servers[sources], servers[targets]] = True
        assert ((result.traffic["messages"] > 0) == linked & ~np.eye(4, dtype=bool)).all()
        if partition == "groups":
            assert (
                len(set(zip(url_groups(web.names, 0).whole(), servers))) == url_groups(web.names, 0).whole().max() + 1
            )
    assert cut["hash"] > 5 * max(cut["groups"], cut["block"], cut["metis"])


def test_one_message_a_neighbour_a_round_with_mass_summed_by_target():
    traffic = p2p.pagerank("complete:6", protocol="power", simulate=2, rounds=10).traffic
    assert traffic["messages"][0, 1] == 10 and traffic["bytes"][0, 1] == 10 * 3 * 8


def test_a_group_too_big_to_balance_gets_advice():
    assert "--groups dir:1" in p2p.run(**crawl("hollins"), simulate=4).summary["notes"][0]
