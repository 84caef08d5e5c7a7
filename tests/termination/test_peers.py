"""Servers that find the end themselves, in messages that meet the same faults as their data."""

import numpy as np
import pytest

import p2p
from p2p.protocols.power import Power
from p2p.termination.tree import plant_tree
from tests.helpers import SIX_PAGE, assert_ledger_balances, data, direct_solve, distance

FOREVER = [1, 10**9]
EVERY_PROTOCOL = pytest.mark.parametrize("protocol", ["push", "power", "gossip", "aggregate", "consensus", "average"])


class OwnPower(p2p.PageRankProtocol):
    def __init__(self, shard, config):
        super().__init__(shard, config)
        self.x = self.start_vector()

    def send(self, round):
        return self.shard.to_other_servers(self.x * self.shard.scale)

    def receive(self, round, inbox):
        arriving = self.shard.to_own_pages(self.x * self.shard.scale) + self.shard.from_other_servers(inbox.values)
        self.x = 0.85 * arriving + 0.15 * self.shard.teleport

    def estimate(self):
        return self.x


def test_the_tree_uses_links_that_exist_and_joins_the_rest():
    path = [(1,), (0, 2), (1, 3), (2, 4), (3,)]
    places, added = plant_tree([*path, (), ()])
    assert [place.parent for place in places] == [1, 2, None, 2, 3, 2, 2] and added == [(2, 5), (2, 6)]
    assert [place.height for place in places[:3]] == [0, 1, 2] and places[0].depth == places[0].tree_height == 2
    assert max(len(place.children) for place in plant_tree([()] * 100)[0]) == 2


@EVERY_PROTOCOL
def test_servers_talk_only_to_their_neighbours(protocol):
    result = p2p.run(graph="ring:24", protocol=protocol, simulate=6, tol=0.2 if protocol == "gossip" else 1e-8)
    apart = np.abs(np.subtract.outer(range(6), range(6))) % 6
    assert result.converged and result.summary["certified_by"] == "servers" and result.summary["collectives"] == 0
    assert not result.traffic["attempted"][(apart != 1) & (apart != 5)].any() and not result.summary["added_links"]


def test_a_link_is_added_to_join_unconnected_servers():
    result = p2p.pagerank(np.vstack([SIX_PAGE, SIX_PAGE + 6]), simulate=2)
    assert result.converged and result.summary["added_links"] == [[0, 1]] and "added 1" in result.summary["notes"][0]
    assert result.traffic["reliable_bytes"][0, 1] > 0


def test_the_share_of_a_server_does_not_grow_with_their_number():
    def busiest(servers):
        teleport = 1 + np.arange(4 * servers) % 3
        traffic = p2p.pagerank(f"ring:{4 * servers}", teleport=teleport, simulate=servers, trajectory=False).traffic
        return traffic["reliable_bytes"].sum(axis=1).max()

    assert 0 < busiest(128) < 1.2 * busiest(16)


@EVERY_PROTOCOL
def test_with_every_message_lost_the_observer_certifies_at_the_limit(protocol):
    result = p2p.run(graph="complete:6", protocol=protocol, simulate=3, tol=1e-8, rounds=150, faults={"loss": 1.0})
    summary = result.summary
    assert (summary["rounds"], summary["certified_by"], summary["delivered"], summary["bytes"]) == (
        150,
        "observer",
        0,
        0,
    )


def test_a_server_that_is_down_answers_nothing():
    faults = {"crash": [{"server": 2, "rounds": [5, 400]}]}
    result = p2p.pagerank("web:400", protocol="power", simulate=3, tol=1e-6, faults=faults)
    assert result.summary["certified_by"] == "servers" and result.summary["rounds"] > 400
    assert result.traffic["attempted"][2].max() <= result.summary["rounds"] - 395


@pytest.mark.parametrize("schedule", ["lockstep", "async"])
@pytest.mark.parametrize(
    "dead",
    [[[0, 1], [1, 0]], [[1, 2], [2, 1]], [[3, 4], [4, 3]], [[(at + 1) % 5, at] for at in range(5)]],
    ids=["0-1", "1-2", "3-4", "one way round"],
)
def test_the_end_is_found_around_links_that_never_come_back(dead, schedule):
    faults = {"loss": 0.2, "outage": [{"links": dead, "rounds": FOREVER}]}
    result = p2p.consensus("ring:10", simulate=5, faults=faults, schedule=schedule, rounds=20_000, tol=1e-8)
    assert result.summary["stopped"] == "tolerance" and result.summary["certified_by"] == "servers"
    assert np.ptp(result.values) <= 1e-8
    assert_ledger_balances(result)


def test_the_flows_of_a_certificate_go_around_a_dead_link():
    """The link dies just before the last check, when it has done its work."""
    settings = {"protocol": "power", "simulate": 4, "tol": 1e-9, "rounds": 3000}
    end = p2p.pagerank("web:400", **settings).summary["rounds"]
    result = p2p.pagerank("web:400", faults={"outage": [{"links": [[2, 3]], "rounds": [end - 3, 10**9]}]}, **settings)
    assert result.summary["certified_by"] == "servers" and result.summary["error"] <= result.error_bound <= 1e-9
    assert result.summary["rounds"] > end + 60


@pytest.mark.parametrize("protocol", ["push", "power", "consensus"])
def test_memory_lost_at_any_step_of_the_last_check(protocol):
    settings = {"graph": "small-world:24:4:0.2", "protocol": protocol, "simulate": 4, "tol": 1e-6}
    faults = {"duplicate": 0.5, "delay": [0, 1], "crash": [{"server": 0, "rounds": [10**6] * 2, "memory": "lost"}]}
    end = p2p.run(faults=faults, **settings).summary["rounds"]
    for start in range(end - 16, end + 1):
        faults["crash"] = [{"server": start % 4, "rounds": [start, start + 1], "memory": "lost"}]
        result = p2p.run(faults=faults, **settings)
        assert result.summary["stopped"] == "tolerance" and result.summary["rounds"] > start
        assert result.summary.get("error", np.ptp(result.values)) <= (result.error_bound or result.spread) <= 1e-6


@pytest.mark.parametrize("protocol", ["push", "power", "consensus"])
def test_the_observer_stops_a_run_when_it_is_first_within_tolerance(protocol):
    settings = {"graph": "web:500", "component": "largest", "protocol": protocol, "simulate": 3, "control": "observer"}
    summary = p2p.run(**settings).summary
    assert summary["converged"] and summary["certified_by"] == "observer" and summary["reliable_bytes"] == 0
    assert not p2p.run(rounds=int(summary["rounds"] / 1.02 - 1e-9), tol=1e-8, **settings).converged


def test_one_method_costs_the_same_whoever_wrote_it():
    ours, theirs = (
        p2p.pagerank("web:500", protocol=each, simulate=3, control="observer", mirrors=False)
        for each in (Power, OwnPower)
    )
    assert ours.summary["wire_bytes"] == theirs.summary["wire_bytes"] > 0


def two_webs(edges):
    pages = edges.max() + 1
    faults = {"outage": [{"split": [[0, 1, 2], [3]], "rounds": [3, 10**9]}]}
    result = p2p.pagerank(
        np.vstack([edges, edges + pages]), partition="block", simulate=4, rounds=400, tol=1e-10, faults=faults
    )
    healthy, cut = result.values[:pages], result.values[pages:]
    exact = direct_solve(edges, pages)
    assert distance(healthy / healthy.sum(), exact) < 1e-10 and distance(cut / cut.sum(), exact) > 1e-3


def test_a_healthy_web_converges_while_another_is_cut():
    two_webs(np.column_stack([np.arange(900) % 300, np.random.default_rng(0).integers(0, 300, 900)]))


def test_a_healthy_copy_of_hollins_converges_while_the_other_is_cut():
    two_webs(np.loadtxt(data("web/hollins.links.tsv"), dtype=int))


@pytest.mark.slow
def test_each_side_of_a_split_has_its_own_spread_or_error(command):
    faults = {"outage": [{"split": [[0, 1], [2, 3]], "rounds": [5, 60]}]}
    result = p2p.consensus("ring:8", simulate=4, rounds=62, faults=faults, snapshot_every=10, out="run.h5")
    sides, values = result.trajectory["side_error"], result.trajectory["snapshots"][2]
    assert sides[20] == pytest.approx([np.ptp(values[:4]), np.ptp(values[4:])])
    assert np.isnan(sides[[4, 60]]).all() and np.isfinite(sides[5:60]).all()
    assert command("report", "run.h5", "--out", "r.html", "--figures", "figures").returncode == 0
    faults = {"outage": [{"split": [[0, 1], [2], [3]], "rounds": [3, 200]}]}
    webs = p2p.pagerank(np.vstack([SIX_PAGE, SIX_PAGE + 6]), partition="block", simulate=4, rounds=120, faults=faults)
    healthy, *cut = webs.trajectory["side_error"][-1]
    assert healthy < 1e-9 < 1e-4 < min(cut)


def test_with_no_trajectory_the_run_is_the_same():
    sampled, bare = (p2p.pagerank("web:500", simulate=3, trajectory=flag) for flag in (True, False))
    assert (sampled.values == bare.values).all() and sampled.summary["wire_bytes"] == bare.summary["wire_bytes"]
    assert bare.trajectory["round"].tolist() == [bare.summary["rounds"]]
    with pytest.raises(p2p.InputError, match="needs the trajectory"):
        p2p.pagerank("six-page", trajectory=False, snapshot_every=5)
