"""The promises that other tests hold real crawls to, on inputs that everyone has."""

import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.io

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from tests.helpers import AMNESIA, CHECKOUT, STORM, as_matrix, assert_ledger_balances, direct_solve, distance, write

PAGES = 1500
WEB = {"graph": f"web:{PAGES}", "groups": "dir:1", "dangling": "back"}


@pytest.fixture(scope="module")
def edges():
    return np.column_stack(load_graph(make_config(graph=WEB["graph"])).adjacency().nonzero())


@pytest.fixture(scope="module")
def exact(edges):
    return direct_solve(edges, PAGES, back=True)


def test_the_defaults_give_the_answer_of_igraph(edges):
    edges = np.vstack([edges, edges[:50], [[7, 7]]])
    theirs = igraph.Graph(PAGES, edges.tolist(), directed=True).pagerank()
    assert distance(p2p.pagerank(as_matrix(edges, PAGES), simulate=3).values, theirs) < 1e-8


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "two-state", "simulate": 4, "faults": {"loss": 0.3}},
        {"protocol": "aggregate", "refine": True, "groups": "dir:2,dir:1,host", "ranks": 4},
        {"ranks": 4, "schedule": "async", "faults": STORM | AMNESIA},
    ],
    ids=["two-state under loss", "a hierarchy on ranks", "every fault on ranks"],
)
@pytest.mark.slow
def test_a_certified_answer(settings, exact):
    result = p2p.run(**WEB | settings)
    assert distance(result.values, exact) <= result.error_bound <= 1e-8
    assert_ledger_balances(result)


@pytest.mark.slow
def test_gossip_keeps_its_rate_under_faults_unless_nothing_recovers(exact):
    def error(faults, rounds=2000, **settings):
        result = p2p.run(
            **WEB, protocol="gossip", rounds=rounds, simulate=4, faults=faults, trajectory=False, **settings
        )
        return distance(result.values, exact)

    plain = error({})
    assert error({"loss": 0.3}) == pytest.approx(plain, rel=0.2)
    assert error({"slow": [{"server": 1, "factor": 4}]}, schedule="async") == pytest.approx(plain, rel=0.2)
    # Four times the rounds would halve an error that was not stuck.
    unmended = {"loss": 0.3, "recovery": "none"}
    assert error(unmended, rounds=8000) > 0.8 * error(unmended) > plain


def test_aggregated_gossip_starts_ahead():
    settings = WEB | {"global_step": "gossip", "rounds": 30, "simulate": 4}
    full, aggregated = (p2p.run(protocol=name, **settings).trajectory["error"] for name in ("gossip", "aggregate"))
    assert (aggregated < full).all()


def test_push_takes_fewer_bytes_and_less_network_time_than_power():
    settings = {"simulate": 5, "network": {"map": CHECKOUT / "configs" / "continents.csv"}}
    push, power = (p2p.pagerank("web:20000", protocol=name, **settings).summary for name in ("push", "power"))
    assert 4 * push["wire_bytes"] < power["wire_bytes"] and push["network_seconds"] < power["network_seconds"]


def test_metropolis_sends_each_value_once_to_each_server_that_needs_it(edges):
    both_ways = np.vstack([edges, edges[:, ::-1]])
    result = p2p.consensus(
        as_matrix(both_ways, PAGES), weights="metropolis", simulate=4, rounds=10, allow_disconnected=True
    )
    servers = result.page_servers[both_ways]
    needed = np.unique(np.column_stack([both_ways[:, 0], servers[:, 1]])[servers[:, 0] != servers[:, 1]], axis=0)
    assert result.summary["bytes"] == 10 * 8 * len(needed)


def test_a_group_too_big_to_balance_gets_advice():
    links = [(f"http://big.example/{page}", "http://small.example/") for page in range(20)]
    assert "--groups dir:1" in p2p.pagerank(links, simulate=2).summary["notes"][-1]


PATH = [0.256757, 0.486486, 0.256757]


@pytest.mark.parametrize(
    "text",
    [
        "% sym unweighted\n% 2 3 3\n1  2\n2  3\n",
        "*Vertices 3\n*Edgeslist\n2 1 3\n",
        "*Vertices 3\n*Matrix\n0 1 0\n1 0 1\n0 1 0\n",
        '*Vertices 3\n3 "c"\n*Arcs\n1 2\n2 1\n*Edges\n2 3\n',
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
        "id,label,source,target,type\n1,x,1,2,undirected\n2,y,2,3,directed\n3,z,3,2,directed\n",
    ],
)
def test_the_ways_of_real_files(text, tmp_path):
    assert p2p.pagerank(write(tmp_path / "g.txt", text)).values == pytest.approx(PATH, abs=1e-6)


def test_matlab_names_pages_and_negative_entries_are_refused(tmp_path):
    path = nx.to_scipy_sparse_array(nx.path_graph(3), dtype=float, format="csc")
    scipy.io.savemat("g.mat", {"G": path, "U": np.array(["one", "two", "three"], object)})
    assert p2p.pagerank("g.mat").top(1)[0][0] == "two"
    scipy.io.mmwrite("g.mtx", -path)
    with pytest.raises(p2p.InputError, match=r"g.mtx, line \d+.*--unweighted"):
        p2p.pagerank("g.mtx")
    assert p2p.pagerank("g.mtx", unweighted=True).values == pytest.approx(PATH, abs=1e-6)


@pytest.mark.parametrize("rows", ["cited", "citing"])
def test_eigenfactor_of_a_matrix(rows, tmp_path):
    random, names = np.random.default_rng(0), list("ABCDE")
    cited_by_citing, articles = random.integers(1, 9, (5, 5)), random.integers(1, 9, 5)
    table = cited_by_citing if rows == "cited" else cited_by_citing.T
    lines = [["journal", *names], *([name, *row] for name, row in zip(names, table))]
    matrix = write(tmp_path / "m.csv", "".join(",".join(map(str, line)) + "\n" for line in lines))
    counts = write(tmp_path / "a.csv", "".join(f"{name},{count}\n" for name, count in zip(names, articles)))
    shares = cited_by_citing * (1 - np.eye(5))
    shares /= shares.sum(axis=0)
    influence = shares @ np.linalg.solve(np.eye(5) - 0.85 * shares, articles)
    found = p2p.eigenfactor(matrix, counts, rows)
    assert found["eigenfactor"][np.argsort(found["journal"])] == pytest.approx(
        100 * influence / influence.sum(), abs=1e-5
    )
