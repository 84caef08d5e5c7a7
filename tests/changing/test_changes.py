"""Links that are added, removed and reweighted as a run goes."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import p2p
from tests.changing import swarm
from tests.changing.webs import links_in, pagerank_of
from tests.helpers import SIX_PAGE, assert_identical, assert_refused, data, distance, summary_of, write

SERVERS = {"simulate": 3, "partition": "block"}
SIX_PAGE_CHANGES = {
    ("add", 5, 1): [0.1517456911, 0.1292277887, 0.1402442471, 0.2129027185, 0.1689973667, 0.1968821878],
    ("remove", 5, 6): [0.1139805195, 0.1489159735, 0.1757047833, 0.2178503430, 0.1813498641, 0.1621985166],
    ("add", 7, 1): [0.0768034561, 0.0874367034, 0.1177646935, 0.2088547875, 0.2020221786, 0.2856896095, 0.0214285714],
}


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("protocol", ["push", "power", "two-state"])
@pytest.mark.parametrize("change", SIX_PAGE_CHANGES, ids=str)
def test_the_six_page_values(change, protocol, loss):
    result = p2p.pagerank("six-page", changes=[(20, *change)], protocol=protocol, faults={"loss": loss}, **SERVERS)
    assert result.summary["certified_by"] == "servers" and result.converged
    assert distance(result.values, SIX_PAGE_CHANGES[change]) < 1e-8


@pytest.mark.parametrize("loss", [pytest.param(0, marks=pytest.mark.slow), 0.3])
def test_ranks_give_the_bits_of_the_simulator(loss):
    changes = [(10 * at, *change) for at, change in enumerate(SIX_PAGE_CHANGES, 1)]
    settings = {"changes": changes, "partition": "block", "faults": {"loss": loss}}
    assert_identical(p2p.pagerank("six-page", ranks=3, **settings), p2p.pagerank("six-page", simulate=3, **settings))


@pytest.mark.parametrize("settings", [{}, {"wake": "one", "window": 30, "rule": "exchange"}], ids=str)
def test_gossip_forgets_the_old_web(settings):
    """The first web is 0.37 away, and lasts for half of the rounds."""
    result = p2p.pagerank(
        "six-page", protocol="gossip", changes=[(3000, "add", 5, 1)], rounds=6000, **SERVERS, **settings
    )
    assert distance(result.values, SIX_PAGE_CHANGES["add", 5, 1]) < 0.05


def test_the_error_is_against_the_web_of_each_round():
    changes = [(4, "add", 6, 0, 1.0), (9, "remove", 4, 5, 1.0), (9, "reweight", 0, 1, 3.0), (15, "add", 2, 7, 0.5)]
    result = p2p.pagerank(SIX_PAGE, changes=changes, snapshot_every=1, rounds=20, **SERVERS)
    trajectory = result.trajectory
    for round, error, values in zip(trajectory["round"], trajectory["error"], trajectory["snapshots"], strict=True):
        pages = 6 + (round >= 4) + (round >= 15)
        exact = pagerank_of(links_in(round, SIX_PAGE.tolist(), changes), range(pages))
        assert np.isnan(values[pages:]).all() and error == pytest.approx(distance(values[:pages], exact), abs=1e-13)


def test_a_new_slot_is_a_counted_message_to_a_new_neighbour():
    """The servers share no link until round 3. A header of 3 bytes then has the frame and a flow; later ones are 2."""
    settings = {"protocol": "power", "simulate": 2, "partition": "block", "changes": [(3, "add", 0, 3)]}
    sent = [p2p.pagerank([(0, 1), (1, 0), (2, 3), (3, 2)], rounds=rounds, **settings).traffic for rounds in (2, 3, 4)]
    assert [traffic["messages"].tolist() for traffic in sent] == [[[0, count], [0, 0]] for count in range(3)]
    frame = sent[1]["reliable_bytes"][0, 1]
    assert [traffic["bytes"][0, 1] for traffic in sent] == [0, frame + 3 + 8, frame + 3 + 8 + 2 + 8]


def test_no_check_passes_while_a_slot_is_on_its_way():
    """Server 1 cannot tell server 2 of the link, while both can talk to the root. The weight is too small to notice."""
    edges = [(0, 1), (1, 0), (0, 2), (2, 0)]
    faults = {"outage": [{"links": [[1, 2]], "rounds": [1, 400]}]}
    result = p2p.pagerank(edges, changes=[(5, "add", 1, 2, 1e-14)], faults=faults, **SERVERS)
    assert result.converged and result.summary["rounds"] > 400


def test_the_run_waits_for_the_last_change():
    changes = [(5000, "add", 5, 1)]
    assert p2p.pagerank("six-page", changes=changes, control="observer", **SERVERS).summary["rounds"] > 5000
    cut_short = p2p.pagerank("six-page", changes=changes, tol=1e-6, rounds=900, **SERVERS)
    assert (
        cut_short.error_bound < 1e-6
        and not cut_short.converged
        and "until round 5,000" in cut_short.summary["notes"][-1]
    )


def test_a_page_is_absent_until_its_first_link_and_then_stays():
    changes = [(2, "add", "a", "b"), (4, "remove", "a", "b"), (50, "add", "c", "a")]
    result = p2p.run(changes=changes, rounds=30, simulate=2)
    assert result.values[:2] == pytest.approx([0.5, 0.5]) and np.isnan(result.values[2])
    assert result.summary["absent_pages"] == 1 and [name for name, _ in result.top()] == ["a", "b"]


def test_a_new_page_goes_to_the_server_of_its_group(tmp_path):
    edges = [(f"http://{host}.org/", f"http://{host}.org/x") for host in "abcdefgh"]
    changes = [(1, "add", f"http://{host}.org/{page}", "http://a.org/") for host in "abcdefghz" for page in "yz"]
    result = p2p.pagerank(edges, changes=changes, simulate=4)
    hosts = [name.split("/")[2] for name in result.names]
    assert len(set(zip(hosts, result.page_servers.tolist()))) == 9 and len(set(result.page_servers)) == 4
    groups = write(tmp_path / "groups.csv", "page,group\n1,a\n2,b\n3,c\n4,d\n5,e\n6,f\n7,c\n8,f\n")
    servers = p2p.pagerank("six-page", groups=groups, changes=[("add", 7, 8)], simulate=6).page_servers
    assert servers[6:].tolist() == servers[[2, 5]].tolist()


@pytest.mark.parametrize("protocol", ["consensus", "average"])
def test_consensus_on_a_graph_that_switches(protocol):
    """One link at a time is there, and never a path between all agents."""
    links = [(round % 3, (round + 1) % 3) for round in range(1, 13)]
    changes = [row for at, link in enumerate(links, 1) for row in ((at, "add", *link), (at + 1, "remove", *link))]
    x, weights = np.array([1.0, 2.0, 3.0])[[2, 0, 1]], np.ones(3)
    for source, target in links:
        if protocol == "consensus":
            x[target] = (x[source] + x[target]) / 2
        for held in (x, weights) if protocol == "average" else ():
            held[source] /= 2
            held[target] += held[source]
    result = p2p.run(protocol=protocol, changes=changes, rounds=12, simulate=3, seed=1)
    assert len(set(result.page_servers)) > 1
    assert [result.as_dict()[name] for name in "012"] == pytest.approx(x / weights, abs=1e-14)


def test_an_update_goes_on_from_a_finished_run(command, tmp_path):
    first = summary_of(command("run", "--graph", "six-page", "--simulate", 3, "--out", "run.h5", "--json"))
    more = write(tmp_path / "more.csv", "change,source,target\nadd,7,1\n")
    updated = summary_of(command("resume", "run.h5", "--changes", more, "--json"))
    assert updated["changes"][0]["last_round"] == first["rounds"] + 1 and updated["certified_by"] == "servers"
    assert distance(p2p.load("run.h5").values, SIX_PAGE_CHANGES["add", 7, 1]) < 1e-8
    assert_refused(command("resume", "run.h5", "--changes", more), "these very changes")
    assert_refused(command("resume", "run.h5", "--changes", write(tmp_path / "b.csv", "remove,1,7\n")), "line 1")
    # The run file holds its changes.
    Path(more).unlink()
    again = p2p.resume("run.h5", changes=[("remove", 7, 1), ("add", 5, 1), ("add", 7, 8)])
    links = links_in(1, (SIX_PAGE + 1).tolist(), [(1, "add", 5, 1), (1, "add", 7, 8)])
    assert distance(again.values, pagerank_of(links, range(1, 9))) <= again.error_bound < 1e-8
    assert p2p.resume("run.h5", tol=1e-12).error_bound < 1e-12


def test_an_update_costs_a_share_of_a_fresh_start():
    random = np.random.default_rng(0)
    first = p2p.pagerank("web:20000", simulate=8, partition="block", tol=1e-4, out="run.h5")
    changes = [("add", *first.names[random.integers(20_000, size=2)]) for _ in range(200)]
    updated = p2p.resume("run.h5", changes=changes).summary
    assert updated["wire_bytes"] - first.summary["wire_bytes"] < 0.5 * first.summary["wire_bytes"]
    assert updated["fresh_start_wire_bytes"] == pytest.approx(first.summary["wire_bytes"], rel=0.15)


@pytest.mark.parametrize("protocol", ["push", "two-state", "gossip"])
@pytest.mark.parametrize("pause", [9, 10, 22, 45])
def test_a_resume_keeps_its_bits_across_a_change_and_a_departure(protocol, pause):
    faults = {"loss": 0.3, "delay": [0, 2], "leave": [{"server": 1, "round": 20}]}
    settings = {"protocol": protocol, "faults": faults, "give_up_after": 12, "tol": 1e-9, **SERVERS}
    settings["changes"] = [(10, "add", 5, 1), (10, "add", 1, 7), (25, "remove", 6, 4), (25, "add", 2, 6)]
    p2p.pagerank("six-page", rounds=pause, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=400), p2p.pagerank("six-page", rounds=400, **settings))


def test_the_report_has_the_tracking_and_the_cost_of_each_batch():
    changes = [(150, "add", 5, 1), (400, "remove", 5, 1), (400, "add", 7, 1)]
    result = p2p.pagerank("six-page", changes=changes, out="run.h5", **SERVERS)
    p2p.report("run.h5", "report.html", figures="figures")
    (table,) = Path("figures").glob("*-batches.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    so_far = [p2p.pagerank("six-page", changes=changes, tol=1e-8, rounds=end, **SERVERS) for end in (149, 399)]
    spent = np.diff([each.summary["wire_bytes"] for each in (*so_far, result)])
    assert [(row["round"], row["links changed"], int(row["wire bytes"])) for row in rows] == [
        ("150", "1", spent[0]),
        ("400", "2", spent[1]),
    ]
    assert float(rows[1]["of a fresh start"]) == pytest.approx(spent[1] / result.summary["fresh_start_wire_bytes"])
    assert list(Path("figures").glob("*-tracking.svg"))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"protocol": "aggregate"}, "lays its work out once"),
        ({"protocol": "trimmed"}, "only while loading"),
        ({"protocol": "consensus", "weights": "metropolis"}, "only while loading"),
        ({"protocol": "consensus", "pattern": "pairwise"}, "degree"),
        ({"dangling": "back"}, "--dangling back"),
        ({"component": "largest"}, "component"),
        ({"protocol": "gossip", "faults": {"page_links": {"fail": 0.1, "repair": 0.1}}}, "page_links"),
    ],
    ids=str,
)
def test_what_cannot_take_changes_is_refused_with_the_cause(settings, words):
    with pytest.raises(p2p.InputError, match=f"^changes: .*{words}"):
        p2p.run(graph="six-page", changes=[("add", 5, 1)], **settings)


def test_the_history_of_the_peps():
    path = data("web/peps-history.csv")
    result = p2p.run(changes=path, change_step="1d", simulate=8, snapshot_every=950)
    assert result.top(2) == [
        ("PEP 484", pytest.approx(0.01932191, abs=1e-8)),
        ("PEP 13", pytest.approx(0.01676982, abs=1e-8)),
    ]
    assert (result.summary["pages"], result.summary["links"], result.summary["certified_by"]) == (673, 1676, "servers")
    rows = [
        (datetime.fromisoformat(time), *rest)
        for time, *rest in list(csv.reader(Path(path).read_text().splitlines()))[1:]
    ]
    changes = [((time - rows[0][0]).days + 1, *rest) for time, *rest in rows]
    trajectory = result.trajectory
    assert len(trajectory["snapshot_round"][1:-1]) == 10
    for round, values in zip(trajectory["snapshot_round"][1:-1], trajectory["snapshots"][1:-1]):
        present = ~np.isnan(values)
        assert set(result.names[present]) == {page for change in changes if change[0] <= round for page in change[2:]}
        error = distance(values[present], pagerank_of(links_in(round, [], changes), result.names[present]))
        assert error == pytest.approx(trajectory["error"][trajectory["round"] == round][0], abs=1e-12) and error < 0.02


@pytest.mark.parametrize("first", range(0, 40, 20))
@pytest.mark.slow
def test_the_swarm(first):
    assert not [failure for seed in range(first, first + 20) if (failure := swarm.failure_of(seed))]
