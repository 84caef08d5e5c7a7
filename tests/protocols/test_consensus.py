import numpy as np
import pytest

import p2p
from p2p.randomness import pick
from tests.helpers import SIX_PAGE, as_matrix, data, with_ring, write, write_rows

STATIC = ["110000", "111000", "011100", "101101", "000111", "001111"]
PATTERNS = [
    ["110000", "110000", "001000", "100100", "000010", "000001"],
    ["110000", "111000", "011000", "000100", "000010", "000001"],
    ["100000", "011000", "011100", "001100", "000010", "001001"],
]
WHERE = pytest.mark.parametrize("where", [{"simulate": 1}, {"simulate": 4}, {"ranks": 3}], ids=str)


def printed(rows):
    """Each row of the paper's matrices shares 1 equally among its non-zero entries."""
    pattern = np.array([list(map(int, row)) for row in rows])
    return pattern / pattern.sum(axis=1, keepdims=True)


def matrix_after(rounds, **settings):
    return p2p.consensus(SIX_PAGE + 1, initial=np.eye(6), rounds=rounds, **settings).values


@WHERE
def test_the_static_matrix_of_the_paper(where):
    np.testing.assert_allclose(matrix_after(1, **where), printed(STATIC), atol=1e-15)


@WHERE
def test_the_three_printed_patterns_of_the_paper(where):
    seed = next(seed for seed in range(9999) if [pick(seed, step, 6) for step in (1, 2, 3)] == [0, 1, 2])
    result = p2p.consensus(
        SIX_PAGE + 1, initial=np.eye(6), rounds=3, pattern="broadcast", seed=seed, snapshot_every=1, **where
    )
    product = np.eye(6)
    for pattern, found in zip(PATTERNS, result.trajectory["snapshots"][1:], strict=True):
        product = printed(pattern) @ product
        np.testing.assert_allclose(found, product, atol=1e-15)


@WHERE
def test_the_six_page_limit(where):
    result = p2p.consensus("six-page", tol=1e-13, **where)
    assert result.values == pytest.approx(2.450617283950618, abs=1e-12)
    assert result.summary["predicted_value"] == pytest.approx(2.450617283950618, abs=1e-12)


@pytest.mark.parametrize("where", [{"simulate": 5}, {"ranks": 2}], ids=str)
def test_the_harvard500_limit(where, tmp_path):
    initial = write_rows(tmp_path / "ids.tsv", [(page, page) for page in range(500)])
    result = p2p.consensus(data("web/harvard500.links.tsv"), initial=initial, tol=1e-9, **where)
    assert result.converged and 1431 <= result.summary["rounds"] < 1460
    spreads = [
        p2p.run(**result.config | {"rounds": n, "tol": None, "ranks": None, "out": None}).spread for n in (1430, 1431)
    ]
    assert spreads[0] > 1e-9 > spreads[1]
    assert [result.summary[key] for key in ("agreed_value", "predicted_value")] == pytest.approx([129.6979494] * 2)


def test_the_static_rate_is_the_second_eigenvalue():
    spread = p2p.consensus("six-page", rounds=60, simulate=2).trajectory["spread"]
    assert spread[60] / spread[59] == pytest.approx(np.sort(np.abs(np.linalg.eigvals(printed(STATIC))))[-2], rel=1e-4)


def test_the_trajectory_measures_disagreement():
    trajectory = p2p.consensus("six-page", rounds=2, simulate=3).trajectory
    x = np.linalg.matrix_power(printed(STATIC), 2) @ np.arange(1, 7)
    found = [trajectory[name][2] for name in ("spread", "disagreement", "mean_distance")]
    assert found == pytest.approx([np.ptp(x), x.var(), np.abs(x - 3.5).max()])


def test_a_window_on_one_server_is_as_many_single_steps():
    np.testing.assert_array_equal(matrix_after(4, pattern="broadcast", window=5), matrix_after(20, pattern="broadcast"))


def test_patterns_from_a_file(tmp_path):
    rows = [(agent, *link) for agent in range(1, 7) for link in (SIX_PAGE + 1).tolist() if agent in link]
    listed = matrix_after(30, pattern=write_rows(tmp_path / "all.tsv", rows), simulate=3)
    np.testing.assert_allclose(listed, matrix_after(30, pattern="broadcast"), atol=1e-15)
    with pytest.raises(p2p.InputError, match="must cover the graph.*from '5' to '6'"):
        matrix_after(1, pattern=write_rows(tmp_path / "some.tsv", [row for row in rows if row[1] != 5]))
    with pytest.raises(p2p.InputError, match="line 27: the graph has no link from '1' to '6'"):
        matrix_after(1, pattern=write_rows(tmp_path / "more.tsv", [*rows, (1, 1, 6)]))


@pytest.mark.parametrize("seed", range(4))
def test_average_reaches_the_mean_on_unbalanced_graphs(seed):
    random = np.random.default_rng(seed)
    edges, initial = with_ring((60 * random.random((150, 2)) ** [1, 4]).astype(int), 60), random.normal(size=(60, 3))
    result = p2p.consensus(as_matrix(edges, 60), protocol="average", initial=initial, tol=1e-10, simulate=2 + seed)
    assert np.abs(result.values - initial.mean(axis=0)).max() <= 1e-10


def test_graphs_on_which_agreement_cannot_come():
    two_roots, one_root = [("a", "c"), ("b", "c")], [("a", "b"), ("b", "c"), ("c", "b")]
    with pytest.raises(p2p.InputError, match="2 closed components.*'a', 'b'.*--component largest or --undirected"):
        p2p.consensus(two_roots)
    with pytest.raises(p2p.InputError, match="strongly connected.*'a'"):
        p2p.consensus(one_root, protocol="average")
    assert p2p.consensus(one_root).values == pytest.approx(1)
    assert p2p.consensus(two_roots, undirected=True, protocol="average").values == pytest.approx(2)
    assert p2p.consensus(two_roots, allow_disconnected=True, rounds=60).values == pytest.approx([1, 2, 1.5])


@pytest.mark.parametrize(
    ("text", "problem"),
    [("a 1\nb 2\n", "agent 'c' has no row"), ("a 1\nb inf\nc 3\n", "line 2.*agent 'b'.*not finite")],
)
def test_bad_initial_values_are_refused_by_name(text, problem, tmp_path):
    with pytest.raises(p2p.InputError, match=problem):
        p2p.consensus([("a", "b"), ("b", "c")], initial=write(tmp_path / "initial.txt", text))


def test_seeded_vector_values():
    first, again, other = (p2p.consensus("ring:5", initial="random:3", seed=seed).values for seed in (1, 1, 2))
    assert first.shape == (5, 3) and (first == again).all() and (first != other).all()


def average_in_a_split(end, **settings):
    faults = {"outage": [{"split": [[0, 1], [2, 3]], "rounds": [2, end]}]}
    return p2p.consensus("ring:8", protocol="average", simulate=4, faults=faults, **settings)


def test_each_side_of_a_long_split_holds_its_value_and_then_finds_the_mean():
    early, late = average_in_a_split(3000, rounds=150), average_in_a_split(3000, rounds=2999)
    assert 1 < early.values[0] < 4.5 < early.values[-1] < 8
    assert late.values == pytest.approx(np.repeat(early.values[[0, -1]], 4), abs=1e-9)
    assert average_in_a_split(3000).values == pytest.approx(4.5, abs=1e-8)


def test_an_agreed_value_is_given_only_when_agents_agree(command):
    done = command("run", "--graph", "ring:30", "--protocol", "consensus", "--rounds", 3)
    summary = p2p.load("run-1.h5").summary
    assert "agreed value" not in done.stdout and "have not agreed" in done.stdout
    assert summary["agreed_value"] is None and summary["final_mean"] == pytest.approx(15.5)
    assert p2p.consensus("ring:4", rounds=200).summary["agreed_value"] == pytest.approx(2.5)


def test_average_does_not_stop_on_a_small_spread_around_the_wrong_value():
    """All of agent 0's first messages are lost. The others then agree long before its mass arrives."""
    faults = {"outage": [{"links": [[0, 1], [0, 2]], "rounds": [1, 200]}]}
    options = {"protocol": "average", "initial": [90.0, 0.0, 0.0], "simulate": 3, "faults": faults, "tol": 1e-3}
    assert p2p.consensus("complete:3", **options | {"rounds": 100}).spread < 1e-3
    assert p2p.consensus("complete:3", **options).values == pytest.approx(30, abs=1e-3)
