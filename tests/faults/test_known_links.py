"""Links whose ends know when they are down."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_ledger_balances, data, write_rows

CUT = {"outage": [{"split": [[0], [1]], "rounds": [3, 8]}]}


def metropolis(values, contacts, rounds):
    """`contacts` has rows of round, a and b."""
    contacts = np.unique(np.column_stack([contacts[:, 0], np.sort(contacts[:, 1:])]), axis=0)
    values = np.array(values, float)
    for round in np.unique(contacts[contacts[:, 0] <= rounds, 0]):
        a, b = contacts[contacts[:, 0] == round, 1:].T
        degrees = np.bincount(np.append(a, b), minlength=len(values))
        flow = (values[b] - values[a]) / (1 + np.maximum(degrees[a], degrees[b]))
        np.add.at(values, a, flow)
        np.add.at(values, b, -flow)
    return values


@pytest.mark.parametrize(("known", "attempted", "dropped"), [(True, 10, 0), (False, 20, 10)])
def test_nothing_is_sent_on_a_link_that_is_known_to_be_down(known, attempted, dropped):
    result = p2p.consensus("complete:2", simulate=2, rounds=10, faults=CUT | {"known": known})
    assert (result.summary["attempted"], result.summary["dropped"]) == (attempted, dropped)
    assert result.summary["links_up_share"] == 0.5
    assert_ledger_balances(result)


def test_what_waited_goes_when_the_link_comes_up():
    settings = {"protocol": "average", "simulate": 2, "initial": [0.0, 8.0], "tol": 1e-12}
    result = p2p.consensus(
        "complete:2", faults={"outage": [{"links": [[0, 1]], "rounds": [1, 9]}], "known": True}, **settings
    )
    assert result.values == pytest.approx(4, abs=1e-12) and result.summary["recovery_wire_bytes"] == 0


class Counting(p2p.OwnValues, p2p.ConsensusProtocol):
    def __init__(self, shard, config):
        super().__init__(shard, config)
        self.x = 0 * self.start_vector()

    def estimate(self):
        return self.x

    def say(self, round):
        self.x += self.links_up().sum()

    def hear(self, round, heard):
        pass


def test_a_protocol_can_ask_which_links_are_up():
    for known, count in ((True, 5), (False, 10)):
        result = p2p.consensus("complete:2", protocol=Counting, simulate=2, rounds=10, faults=CUT | {"known": known})
        assert result.values.tolist() == [count, count]


def test_metropolis_weights_are_those_of_each_round(tmp_path):
    random = np.random.default_rng(0)
    contacts = np.array([(round, *random.permutation(8)[:2]) for round in range(1, 41) for _ in range(5)])
    initial, trace = random.random(8), write_rows(tmp_path / "t.tsv", [("time", "a", "b"), *contacts])
    settings = {"weights": "metropolis", "simulate": 8, "partition": "block", "initial": initial}
    result = p2p.consensus("complete:8", rounds=12, faults={"trace": trace}, **settings)
    np.testing.assert_allclose(result.values, metropolis(initial, contacts, 12), atol=1e-14)
    assert result.values.mean() == pytest.approx(initial.mean(), abs=1e-14)


def test_a_hospital_pays_for_its_contacts_alone():
    path = data("network/hospital-contacts.csv")
    settings = {"simulate": 75, "partition": "block", "rounds": 2000, "faults": {"trace": path}}
    summary = p2p.consensus("complete:75", protocol="average", **settings).summary
    assert summary["attempted"] == summary["delivered"] == 4102 and summary["wire_bytes"] < 1e6
