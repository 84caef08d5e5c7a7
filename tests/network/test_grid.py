"""Messages that are merged along rows and columns."""

import numpy as np
import pytest

import p2p
from p2p.network.grid import Grid
from tests.helpers import STORM, assert_identical, assert_ledger_balances

# Server k is in row k // 2 and column k % 2.
FOUR = {"simulate": 4, "partition": "block", "route": "grid"}


@pytest.mark.parametrize("servers", [1, 2, 3, 5, 7, 10, 16, 27])
def test_two_hops_join_any_two_servers(servers):
    grid = Grid.of(servers)
    linked = np.eye(servers, dtype=bool)
    for server in range(servers):
        linked[server, grid.neighbours(server)] = True
    senders, receivers = np.indices(linked.shape)
    relays = grid.relays(senders, receivers)
    assert (linked == linked.T).all() and linked[senders, relays].all() and linked[relays, receivers].all()
    assert linked.sum(axis=1).max() <= 3 * np.sqrt(servers)


def test_each_hop_is_counted_and_timed():
    """All speak to all. A hop carries two pieces: a byte each for the server, the size and the flags, and a value."""
    result = p2p.consensus("complete:4", rounds=5, network={"latency": 0.01, "bandwidth": 8000}, **FOUR)
    is_hop = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    assert (result.traffic["messages"] == 5 * is_hop).all() and (result.traffic["bytes"] == 5 * 22 * is_hop).all()
    assert result.summary["network_seconds"] == pytest.approx(5 * 2 * (0.01 + 0.172))
    assert result.summary["busiest_received_wire_bytes"] == 5 * 2 * 172 and result.summary["late"] == 0


@pytest.mark.parametrize(
    ("faults", "heard"),
    [
        ({"outage": [{"links": [[0, 1]], "rounds": [1, 2]}]}, [2.5, 3, 2.5, 3]),
        ({"outage": [{"links": [[1, 3]], "rounds": [1, 2]}]}, [2.5, 2.5, 2.5, 3.5]),
        ({"outage": [{"links": [[0, 3]], "rounds": [1, 2]}]}, [2.5] * 4),
        ({"crash": [{"server": 1, "rounds": [1, 2]}]}, [8 / 3, 2, 8 / 3, 3.5]),
    ],
    ids=str,
)
def test_each_hop_meets_faults(faults, heard):
    """Server 0 reaches 3 through 1, and by no link of its own."""
    assert p2p.consensus("complete:4", rounds=1, faults=faults, **FOUR).values.tolist() == pytest.approx(heard)


@pytest.mark.parametrize(("length", "late_by"), [(0.02, 0), (0.019, 2)])
def test_a_hop_has_half_of_a_set_round(length, late_by):
    settings = FOUR | {"network": {"latency": 0.01, "round": length}}
    values = [p2p.consensus([(0, 3), (3, 1), (3, 2)], rounds=rounds, **settings).values[3] for rounds in (1, 2, 3)]
    assert [value < 4 for value in values] == [rounds > late_by for rounds in (1, 2, 3)]


@pytest.mark.parametrize("protocol", ["power", "gossip", "aggregate", "two-state", "average", "trimmed"])
def test_the_route_changes_no_value(protocol):
    settings = {"graph": "small-world:60:8:0.4", "protocol": protocol, "simulate": 7, "rounds": 30}
    assert p2p.run(route="grid", **settings).values.tobytes() == p2p.run(**settings).values.tobytes()


def test_a_run_under_faults_ends_and_resumes():
    settings = FOUR | {
        "faults": STORM | {"loss": 0.2},
        "network": {"latency": 0.01, "jitter": 0.005, "compute": 1e-6},
        "tol": 1e-8,
    }
    p2p.pagerank("web:300", rounds=21, out="run.h5", **settings)
    whole = p2p.pagerank("web:300", rounds=9000, **settings)
    assert_identical(p2p.resume("run.h5", rounds=9000), whole)
    assert_ledger_balances(whole)
    assert whole.summary["error"] <= whole.error_bound <= 1e-8


@pytest.mark.parametrize(
    "settings",
    [{"schedule": "async"}, {"give_up_after": 9}, {"faults": {"known": True, "bursts": {"fail": 0.1, "repair": 0.1}}}],
    ids=str,
)
def test_what_needs_direct_links_is_refused(settings):
    with pytest.raises(p2p.InputError, match="route: grid excludes"):
        p2p.pagerank("six-page", **FOUR, **settings)


def test_each_copy_of_a_message_is_passed_on():
    """A message of 800 bytes is doubled on its first hop, and both copies on the second."""
    settings = {"initial": "random:100", "rounds": 1, "faults": {"duplicate": 1}}
    result = p2p.consensus([(0, 3), (3, 3), (1, 1), (2, 2)], allow_disconnected=True, **FOUR, **settings)
    assert result.traffic["bytes"][[0, 1], [1, 3]].tolist() == [2 * (1 + 805), 2 * (1 + 2 * 805)]


def test_a_path_whose_hops_are_never_both_up_is_named():
    """Server 1 reaches 2 through 0, whose links are up in one round of 8. A hop takes at least one more."""
    faults = {"delay": [1, 3], "outage": [{"split": [[0], [1, 2]], "rounds": [1, 8], "period": 8}]}
    settings = {"simulate": 3, "partition": "block", "faults": faults, "tol": 1e-2, "rounds": 3000}
    assert p2p.pagerank([(0, 1), (1, 2), (2, 0), (1, 0)], **settings).converged
    stuck = p2p.pagerank([(0, 1), (1, 2), (2, 0), (1, 0)], route="grid", **settings).summary
    assert stuck["error"] <= stuck["error_bound"] and not stuck["converged"]
    assert any("--route direct" in caveat for caveat in stuck["caveats"])
