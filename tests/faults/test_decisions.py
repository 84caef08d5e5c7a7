"""When each fault holds, and what it is said to do, against cases worked out by hand."""

import numpy as np
import pytest

import p2p
from p2p.config import make_config
from tests.helpers import write


def power(rounds=10, servers=3, **settings):
    """One page on each server, so that each message is one number of 8 bytes."""
    graph = f"complete:{servers}"
    return p2p.pagerank(graph, protocol="power", partition="block", simulate=servers, rounds=rounds, **settings)


def events(result):
    return list(zip(*(result.faults[name].tolist() for name in ("kind", "start", "end", "server", "target"))))


def test_a_server_that_is_down_computes_nothing():
    result = power(network={"compute": 0.5}, faults={"crash": [{"server": 1, "rounds": [3, 7]}]})
    assert result.servers["network_compute_seconds"].tolist() == [10, 6, 10]
    assert result.traffic["attempted"].sum(axis=1).tolist() == [20, 12, 20]
    assert result.traffic["dropped"].tolist() == [[0, 4, 0], [0, 0, 0], [0, 4, 0]]
    assert events(result) == [("crash, memory kept", 3, 7, 1, -1)]
    assert result.summary["links_up_share"] == pytest.approx(1 - 4 * 4 / 60)


def test_a_late_message_is_lost_if_its_receiver_is_down_by_then():
    faults = {"crash": [{"server": 1, "rounds": [1, 4]}], "delay": [2, 2]}
    assert power(faults=faults).traffic["dropped"][:, 1].tolist() == [1, 0, 1]


def test_the_rounds_of_an_outage_that_comes_again():
    result = power(12, faults={"outage": [{"links": [[0, 2]], "rounds": [2, 4], "period": 5}]})
    assert np.flatnonzero(np.diff(result.trajectory["dropped_bytes"])).tolist() == [1, 2, 6, 7, 11]
    assert events(result) == [("outage", start, start + 2, 0, 2) for start in (2, 7, 12)]


def test_a_split_leaves_a_server_on_no_side_alone():
    result = power(
        faults={"outage": [{"split": [[0], [2]], "rounds": [4, 6]}, {"links": [[0, 1]], "rounds": [11, 13]}]}
    )
    assert result.traffic["dropped"].tolist() == [[0, 0, 2], [0, 0, 0], [2, 0, 0]]
    assert events(result) == [("split", 4, 6, -1, -1)]


def test_churn_that_is_certain_takes_every_second_round():
    result = power(faults={"churn": {"fail": 1.0, "repair": 1.0}})
    spans = [(start, end) for _, start, end, server, _ in events(result) if server == 0]
    assert len(spans) == 5 and all(end == start + 1 for start, end in spans)
    assert result.traffic["attempted"].sum(axis=1).tolist() == [10, 10, 10]


class Echo(p2p.OwnValues, p2p.ConsensusProtocol):
    def __init__(self, shard, config):
        super().__init__(shard, config)
        self.x = self.start_vector()

    def estimate(self):
        return self.x

    def say(self, round):
        return np.ones_like(self.x)

    def hear(self, round, heard):
        self.x[:] = heard.values


@pytest.mark.parametrize(("rounds", "heard"), [(2, 1.0), (3, 7.0), (4, 7.0), (5, 1.0)])
def test_the_rounds_of_a_lie(rounds, heard):
    faults = {"liar": [{"server": 0, "scale": 2, "offset": 5, "rounds": [3, 5]}]}
    result = p2p.consensus("complete:2", protocol=Echo, simulate=2, partition="block", rounds=rounds, faults=faults)
    assert result.values.tolist() == [1, heard]


def test_faults_in_seconds_take_every_round_that_they_touch():
    faults = {"crash": [{"server": 1, "seconds": [0.3, 0.55]}], "kill": [{"server": 0, "seconds": 2.0}]}
    faults["outage"] = [{"links": [[0, 1]], "seconds": [0, 0.2], "period": 0.7}]
    found = make_config(graph="six-page", faults=faults, network={"round": 0.1}).faults
    assert (found.crash[0].rounds, found.kill[0].round) == ((4, 7), 21)
    assert (found.outage[0].rounds, found.outage[0].period) == ((1, 3), 7)
    with pytest.raises(p2p.InputError, match=r"crash\[0\].seconds: needs network.round"):
        make_config(graph="six-page", faults=faults)


@pytest.mark.parametrize(
    ("faults", "lasting"),
    [
        ({"crash": [{"server": 2, "rounds": [5, 31]}]}, "the crash of server 2"),
        ({"outage": [{"split": [[0], [1, 2]], "rounds": [5, 31]}]}, "the split from round 5"),
        ({"outage": [{"links": [[0, 1]], "rounds": [1, 3], "period": 2}]}, "the outage from round 1"),
        ({"churn": {"fail": 0.5, "repair": 0.0}}, "churn that is never repaired"),
        ({"crash": [{"server": 2, "rounds": [5, 30]}]}, None),
        ({"outage": [{"links": [[0, 1]], "rounds": [5, 30]}, {"links": [[0, 1]], "rounds": [31, 40]}]}, None),
        ({"outage": [{"links": [[0, 1]], "rounds": [2, 3], "period": 2}]}, None),
        ({"churn": {"fail": 0.5, "repair": 0.1}}, None),
    ],
)
def test_a_run_that_falls_short_names_the_fault_that_lasts(faults, lasting):
    summary = power(30, tol=1e-12, teleport=[1, 2, 4], damping=0.99, faults=faults | {"delay": [3, 3]}).summary
    said = " ".join(summary["notes"] + summary["caveats"])
    assert lasting in said if lasting else not any(word in said for word in ("the crash", "from round", "repaired"))


def test_a_trace_of_outages_comes_again(tmp_path):
    trace = write(tmp_path / "t.csv", "source,target,start,end\n0,1,3,5\n")
    result = power(faults={"trace": trace, "trace_repeat": True})
    assert np.flatnonzero(np.diff(result.trajectory["dropped_bytes"])).tolist() == [2, 3, 6, 7]
    assert [event[1:] for event in events(result)] == [(3, 5, 0, 1), (7, 9, 0, 1)]


def test_stated_recovery_is_on_with_no_fault():
    def run(**faults):
        return p2p.pagerank("web:500", simulate=3, faults=faults).summary

    calm, stated, barely = run(), run(recovery="sums"), run(loss=1e-12)
    assert stated["wire_bytes"] == barely["wire_bytes"] != calm["wire_bytes"]
    assert stated["recovery_wire_bytes"] > calm["recovery_wire_bytes"] == 0
