"""Weights, pairwise exchanges, trimming, and the agents that call for it."""

import numpy as np
import pytest

import p2p
from tests.helpers import SIX_PAGE, assert_refused, crawl, flags, write_rows

DIRECTED = SIX_PAGE + 1
UNDIRECTED = {"graph": "six-page", "undirected": True}
SERVERS = pytest.mark.parametrize("servers", [1, 3, 6])


@SERVERS
def test_metropolis(servers):
    result = p2p.consensus(**UNDIRECTED, weights="metropolis", simulate=servers, rounds=90, snapshot_every=1)
    assert result.trajectory["snapshots"][1] == pytest.approx([29 / 15, 23 / 12, 3.7, 3.8, 5.05, 4.6])
    spread = result.trajectory["spread"]
    assert spread[51] / spread[50] == pytest.approx(0.7553052390, abs=1e-7)
    assert result.values == pytest.approx(3.5) and result.summary["predicted_value"] == pytest.approx(3.5)


def test_metropolis_sends_each_value_once_to_each_server_that_needs_it():
    settings = crawl("hollins") | {"groups": "dir:1", "undirected": True, "weights": "metropolis", "simulate": 4}
    result = p2p.consensus(rounds=10, **settings)
    edges = np.loadtxt(settings["graph"], dtype=int)
    edges = np.vstack([edges, edges[:, ::-1]])
    servers = result.page_servers[edges]
    needed = np.unique(np.column_stack([edges[:, 0], servers[:, 1]])[servers[:, 0] != servers[:, 1]], axis=0)
    assert result.summary["bytes"] == 10 * 8 * len(needed)


@SERVERS
@pytest.mark.parametrize("prepared", [False, True])
def test_given_weights(servers, prepared):
    graph = np.column_stack([DIRECTED, DIRECTED[:, 0]])
    if prepared:
        graph = p2p.prepare(graph, "graph.h5")["out"]
    summary = p2p.consensus(graph, weights="given", simulate=servers, tol=1e-12).summary
    assert [summary["agreed_value"], summary["predicted_value"]] == pytest.approx([122 / 33] * 2, abs=1e-11)


def test_a_loop_gives_an_agent_its_own_weight():
    graph = np.array([(0, 1, 2), (1, 0, 4), (0, 0, 12), (0, 1, 1)])
    assert p2p.consensus(graph, weights="given", initial=[0.0, 8.0], rounds=1, simulate=2).values.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"weights": "metropolis"}, "from '1' to '4' has no reverse"),
        ({"pattern": "pairwise"}, "pattern: pairwise needs an undirected graph"),
        ({"weights": "given"}, "needs a graph with weights"),
        ({"weights": "metropolis", "pattern": "broadcast"}, "static pattern"),
        ({"faults": {"stubborn": [{"page": "7"}]}}, "faults.stubborn: '7' names no page"),
        ({"faults": {"liar": [{"server": 0}]}}, "every agent"),
        ({"protocol": "gossip", "wake": "group"}, "two-state"),
    ],
)
def test_what_does_not_suit_is_refused(settings, words, command):
    assert_refused(command("run", *flags(**{"graph": "six-page", "protocol": "consensus"} | settings)), words)


def test_pairwise_exchanges_are_plain_means_on_any_servers():
    settings = UNDIRECTED | {"pattern": "pairwise", "rounds": 20, "initial": np.eye(6)}
    matrices = [p2p.consensus(simulate=servers, **settings).values for servers in (1, 3, 6)]
    assert (matrices[0] == matrices[1]).all() and (matrices[0] == matrices[2]).all()
    first = p2p.consensus(simulate=3, **settings | {"rounds": 1}).values
    assert sorted(first[first > 0]) == [0.5] * 4 + [1] * 4 and (first == first.T).all()


@pytest.mark.slow
def test_the_mean_distance_after_twenty_pairwise_steps():
    settings = UNDIRECTED | {
        "pattern": "pairwise",
        "rounds": 20,
        "simulate": 2,
        "trajectory": False,
        "reference": "off",
    }
    distances = [np.square(p2p.consensus(seed=seed, **settings).values - 3.5).sum() for seed in range(150)]
    assert np.mean(distances) == pytest.approx(1.6170897098, abs=3 * np.std(distances) / np.sqrt(150))
    assert np.std(distances) < 2


@SERVERS
def test_stubborn_agents(servers):
    result = p2p.consensus("six-page", simulate=servers, rounds=200, faults={"stubborn": [{"page": 1}, {"page": "6"}]})
    assert result.values == pytest.approx([1, 12 / 7, 17 / 7, 22 / 7, 32 / 7, 6])
    assert result.spread == pytest.approx(20 / 7) and result.summary["honest_agents"] == 4


def settled_distance(faults):
    """Each column has noise of its own, so many columns are many runs."""
    settings = {
        "weights": "metropolis",
        "initial": np.zeros((6, 20_000)),
        "simulate": 3,
        "rounds": 40,
        "trajectory": False,
    }
    values = p2p.consensus(**UNDIRECTED, faults=faults, **settings).values
    return np.square(values - values.mean(axis=0)).sum(axis=0).mean()


def test_noise():
    assert settled_distance({"noise": 0.1}) == pytest.approx(0.0663218825, rel=0.02)


def test_noise_on_each_value_that_is_heard():
    links = np.zeros((6, 6))
    links[tuple(SIX_PAGE.T)] = links[tuple(SIX_PAGE.T[::-1])] = 1
    W = links / (1 + np.maximum.outer(links.sum(axis=0), links.sum(axis=0)))
    variances, centred = np.diag(0.01 * np.square(W).sum(axis=1)), np.eye(6) - 1 / 6
    steps = [centred @ np.linalg.matrix_power(W + np.diag(1 - W.sum(axis=1)), k) for k in range(40)]
    expected = sum(np.trace(step @ variances @ step.T) for step in steps)
    assert settled_distance({"link_noise": 0.1}) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("way", ["liar", "stubborn"])
def test_the_trimmed_mean_stands_one_liar_and_not_two(way):
    def run(agents, **settings):
        liars = [
            {"server": at, "scale": 0, "offset": 100} if way == "liar" else {"page": at, "value": 100} for at in agents
        ]
        return p2p.consensus(
            "complete:5", protocol="trimmed", partition="block", simulate=5, faults={way: liars}, **settings
        )

    assert run([4], rounds=1).values[:4] == pytest.approx([2.5, 3, 3, 3])
    one = run([4])
    assert one.converged and one.summary["agreed_value"] == pytest.approx(3) and one.trajectory["spread"][0] == 3
    assert run([3, 4], rounds=200).values[:3] == pytest.approx(100)


def test_the_trimmed_mean_on_a_robust_ring(tmp_path):
    edges = [((agent - back) % 30, agent) for agent in range(30) for back in range(1, 6)]
    liars = [{"page": 0, "value": -1000}, {"page": 15, "value": 1000}]
    result = p2p.consensus(
        write_rows(tmp_path / "ring.tsv", edges),
        protocol="trimmed",
        simulate=4,
        faults={"stubborn": liars},
        snapshot_every=1,
    )
    honest = np.delete(result.trajectory["snapshots"], [0, 15], axis=1)
    assert result.converged and honest.min() >= 2 and honest.max() <= 30


@pytest.mark.parametrize("settings", [{}, {"pattern": "broadcast"}, {"weights": "metropolis"}], ids=str)
def test_a_lie_is_told_of_each_value_however_they_travel(settings):
    faults = {"liar": [{"server": 1, "scale": 0, "offset": 50}]}
    result = p2p.consensus("complete:6", simulate=2, partition="block", faults=faults, rounds=900, **settings)
    assert result.values[:3] == pytest.approx(50)


@pytest.mark.parametrize("protocol", ["consensus", "average", "trimmed"])
def test_failing_page_links_do_not_depend_on_the_servers(protocol):
    settings = {"protocol": protocol, "rounds": 12, "faults": {"page_links": {"fail": 0.2, "repair": 0.3}}}
    one, many = (p2p.consensus("small-world:40:6:0.2", simulate=servers, **settings).values for servers in (1, 5))
    assert one == pytest.approx(many, abs=1e-12)
    assert np.abs(one - p2p.consensus("small-world:40:6:0.2", protocol=protocol, rounds=12).values).max() > 0.1


@pytest.mark.parametrize("window", [2, 100])
def test_pairwise_windows_across_servers_find_the_mean(window):
    result = p2p.consensus("ring:8", pattern="pairwise", simulate=8, window=window, tol=1e-9, rounds=3000)
    assert result.converged and result.values == pytest.approx(4.5, abs=1e-9)


@pytest.mark.parametrize("protocol", ["consensus", "average"])
def test_the_hint_for_a_geometric_graph_names_a_radius_that_joins_it(protocol):
    with pytest.raises(p2p.InputError, match="a larger radius") as refusal:
        p2p.consensus("geometric:50:0.1", protocol=protocol, seed=3)
    wider = str(refusal.value).partition("--graph ")[2].partition(",")[0]
    assert p2p.consensus(wider, protocol=protocol, seed=3, tol=1e-2).converged and float(wider.split(":")[2]) < 0.35
