"""The user's own placement, and servers with too much to do."""

import ctypes

import pytest

import p2p
from p2p.termination.tree import plant_tree
from tests.helpers import assert_refused, write


@pytest.mark.parametrize(
    "text",
    [
        "2\n0\n1\n1\n0\n2\n",
        "page,server\n6,2\n1,2\n2,0\n3,1\n4,1\n5,0\n",
        "1 2\n2 0\n3 1\n4 1\n5 0\n6 2\n",
        "part\n2\n0\n1\n1\n0\n2\n",
    ],
)
def test_a_file_of_servers(text, tmp_path):
    result = p2p.pagerank("six-page", simulate=3, partition=write(tmp_path / "graph.part.3", text))
    assert result.converged and result.page_servers.tolist() == [2, 0, 1, 1, 0, 2]


def test_an_export_gives_its_servers_and_changes_may_be_placed_too(command, tmp_path):
    first = p2p.pagerank("web:200", simulate=4, partition="hash", out="run.h5")
    command("export", "run.h5", "--out", "scores.csv")
    assert (p2p.pagerank("web:200", simulate=4, partition="scores.csv").page_servers == first.page_servers).all()
    listed = write(tmp_path / "servers.csv", "1,0\n2,0\n3,1\n4,1\n5,2\n6,2\n7,7\n")
    assert p2p.pagerank("six-page", simulate=8, partition=listed, changes=[("add", 7, 1)]).page_servers[6] == 7


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0\n1\n2\n0\n1\n", ["page '6' has no row"]),
        ("page,server\n1,0\n2,0\n4,1\n5,1\n6,1\n", ["page '3' has no row"]),
        ("0\n1\n2\n3\n1\n1\n", ["line 4", "page '4'", "no server 3"]),
        ("1,0\n2,0\n3,-1\n4,1\n5,1\n6,1\n", ["line 3", "no server -1"]),
        ("0\n" * 7, ["line 7", "only 6"]),
    ],
)
def test_a_wrong_file_is_refused(text, words, command, tmp_path):
    path = write(tmp_path / "servers.txt", text)
    assert_refused(command("run", "--graph", "six-page", "--simulate", 3, "--partition", path), *words)


def test_a_mistyped_partition_is_no_file(command):
    assert_refused(command("run", "--graph", "six-page", "--partition", "blok"), "'blok'", "block")


def test_a_hot_spot_is_named_with_a_partition_that_mends_it():
    settings = {"simulate": 128, "rounds": 1, "reference": "off"}
    summary = p2p.pagerank("web:20000", **settings).summary
    (warning,) = summary["caveats"]
    assert f"{summary['load_imbalance']:.3g} times the mean" in warning and "--partition block" in warning
    assert p2p.pagerank("web:20000", partition="block", **settings).summary["caveats"] == []


def test_a_server_has_few_children_where_links_allow():
    everyone = [tuple(other for other in range(100) if other != server) for server in range(100)]
    star = [tuple(range(1, 100)), *[(0,)] * 99]
    for neighbours, most, height in ((everyone, 16, 2), (star, 99, 1)):
        places, added = plant_tree(neighbours)
        assert (max(len(place.children) for place in places), places[0].tree_height, added) == (most, height, [])


def test_received_bytes_are_those_sent_to_each_server():
    result = p2p.consensus(
        "star:4", simulate=4, partition="block", rounds=1, faults={"link_loss": [{"links": [[1, 0]], "loss": 1}]}
    )
    assert result.summary["received_wire_bytes_by_server"] == [3 * 159, 159, 159, 159]


def test_metis_leaving_servers_empty_is_said_in_our_words(capfd):
    result = p2p.pagerank("star:40", partition="metis", simulate=30)
    empty = 30 - len(set(result.page_servers))
    ctypes.CDLL(None).fflush(None)
    assert empty and f"METIS left {empty} of the 30 servers empty" in result.summary["notes"][0]
    assert capfd.readouterr().out == ""
