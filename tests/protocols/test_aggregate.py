import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import p2p
from p2p.protocols.aggregate.level import Level
from tests.helpers import (
    as_matrix,
    crawl,
    data,
    direct_solve,
    distance,
    link_matrix,
    solve_crawl,
    with_ring,
    write_rows,
)

D = 0.85


def aggregate(graph, groups, folder, **options):
    return p2p.pagerank(graph, protocol="aggregate", groups=write_rows(folder / "groups.tsv", groups), **options)


def hollins(groups="dir:1", dangling="back", **options):
    return p2p.run(
        **crawl("hollins"), protocol="aggregate", dangling=dangling, groups=groups, reference="off", **options
    )


@pytest.mark.slow
def test_the_six_page_example_on_three_ranks(tmp_path):
    result = aggregate("six-page", zip(range(1, 7), "aabccc"), tmp_path, delta=0.5, ranks=3, tol=1e-12)
    stored, summary = result.aggregate, result.summary
    x1 = stored["group_value"][stored["group"][[0, 2, 3]]]
    assert x1 == pytest.approx([0.1486344742, 0.1251699623, 0.7261955635], abs=1e-10)
    expected = [0.0565848258, 0.0920496484, 0.1251699623, 0.2115606663, 0.2130961545, 0.3015387427]
    assert result.values == pytest.approx(expected, abs=1e-10)
    assert stored["node_parameter"] == pytest.approx([1 / 2, 1 / 2, 1, 1 / 3, 0, 0])
    assert summary["error"] == pytest.approx(0.0187962, abs=1e-7) and summary["error_bound"] > summary["error"]
    assert (summary["groups"], summary["single_groups"], result.converged) == (3, 1, True)
    assert summary["operations"]["local"] == 2 * 13 + 2 * 6 + 3
    assert summary["pearson"] == pytest.approx(scipy.stats.pearsonr(result.reference, expected)[0])
    assert summary["spearman"] == pytest.approx(scipy.stats.spearmanr(result.reference, expected)[0])
    assert summary["slope"] == pytest.approx(np.polyfit(result.reference, expected, 1)[0])


def algorithm_one_with_dense_blocks(A, groups, steps=None):
    """The paper's coordinates: V1 sums each group, and V2 takes each page's distance from its group's mean."""
    pages, same = len(A), groups[:, None] == groups
    V1 = 1.0 * (np.unique(groups)[:, None] == groups)
    is_last = np.array([not same[page, page + 1 :].any() for page in range(pages)])
    V = np.vstack([V1, (np.eye(pages) - same / same.sum(axis=0))[~is_last]])
    internal = A * same + np.diag((A * ~same).sum(axis=0))
    r, whole, inside = len(V1), V @ A @ np.linalg.inv(V), V @ internal @ np.linalg.inv(V)
    x1 = np.linalg.solve(np.eye(r) - D * whole[:r, :r], (1 - D) / pages * V1.sum(axis=1))
    if steps is not None:
        x1 = V1.sum(axis=1) / pages
        for _ in range(steps):
            x1 = D * whole[:r, :r] @ x1 + (1 - D) / pages * V1.sum(axis=1)
    x2 = np.linalg.solve(np.eye(pages - r) - D * inside[r:, r:], D * whole[r:, :r] @ x1)
    return np.linalg.solve(V, np.concatenate([x1, x2]))


def regrouped(A, groups, delta):
    groups = groups.copy()
    while True:
        same = groups[:, None] == groups
        leaving = np.flatnonzero(((A * ~same).sum(axis=0) > delta + 1e-12) & (same.sum(axis=0) > 1))
        if not len(leaving):
            return groups
        groups[leaving[0]] = groups.max() + 1


@pytest.mark.parametrize("seed", range(12))
def test_the_sparse_form_agrees_with_the_dense_blocks(seed, tmp_path):
    random = np.random.default_rng(seed)
    edges, given_groups = with_ring(random.integers(0, 24, (30, 2)), 24), np.sort(random.integers(0, 4, 24))
    weights, delta = random.random(len(edges)) + 0.1, (0.4, 0.7, 1.0)[seed % 3]
    A = link_matrix(edges, 24, weights).toarray()
    groups = regrouped(A, given_groups, delta)
    options = {"delta": delta, "simulate": 1 + seed % 5, "tol": 1e-12, "global_step": ("push", "power")[seed % 2]}
    result = aggregate(as_matrix(edges, 24, weights), enumerate(given_groups), tmp_path, **options)
    assert result.summary["groups"] == len(set(groups))
    assert distance(result.values, algorithm_one_with_dense_blocks(A, groups)) < 1e-11
    options |= {"global_step": "power", "rounds": 1 + seed % 3, "tol": None}
    early = aggregate(as_matrix(edges, 24, weights), enumerate(given_groups), tmp_path, **options)
    assert distance(early.values, algorithm_one_with_dense_blocks(A, groups, options["rounds"])) < 1e-11


@pytest.mark.parametrize("servers", [1, 4, 7])
def test_the_hollins_table_and_hierarchies(servers):
    exact = solve_crawl("hollins", back=True)
    table = {1: (48, 0.5164, 439), 0.8: (378, 0.1605, 232), 0.6: (771, 0.1317, 92), 0.4: (1671, 0.0986, 1)}
    for delta, row in (table | {0.2: (2385, 0.0293, 0), 0.1: (2858, 0.0144, 0)}).items():
        result = hollins(delta=delta, simulate=servers)
        error = round(distance(result.values, exact), 4)
        assert (result.summary["groups"], error, result.summary["negative_entries"]) == row
    two, three = (hollins(levels, simulate=servers) for levels in ("dir:1,host", "dir:2,dir:1,host"))
    assert [level["groups"] for level in two.summary["levels"]] == [1671, 368]
    assert [round(distance(result.values, exact), 4) for result in (two, three)] == [0.1089, 0.1119]
    assert [level["groups"] for level in three.summary["levels"]] == [2918, 1671, 368]
    assert all(level["bytes"] for level in three.summary["levels"]) == (servers > 1)


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), epsilon=st.floats(0.05, 3))
@pytest.mark.slow
def test_the_error_bound_of_the_paper(seed, epsilon, tmp_path):
    random, groups = np.random.default_rng(seed), np.arange(60) // 12
    inside = scipy.linalg.block_diag(*random.random((5, 12, 12)) ** 4)
    # Most pages stay under the delta that this epsilon picks, and page 0 is far over it.
    weights = inside + (random.random((60, 60)) < 0.02) * random.random((60, 60)) * 0.02 * epsilon / (1 + epsilon)
    weights[0, 59] = 1
    weights[:, 0] *= 1e-4
    result = aggregate(scipy.sparse.coo_array(weights), enumerate(groups), tmp_path, epsilon=epsilon, simulate=3)
    edges = np.argwhere(weights)
    assert result.summary["a_priori_bound"] == pytest.approx(epsilon) and result.summary["groups"] < 60
    assert distance(result.values, direct_solve(edges, 60, weights[weights > 0])) <= epsilon


@pytest.mark.parametrize("dangling", ["back", "teleport"])
@pytest.mark.parametrize("groups", ["dir:1", "dir:2,dir:1,host"])
def test_refinement_reaches_the_exact_answer(groups, dangling):
    result = hollins(groups, dangling, refine=True, simulate=4)
    assert distance(result.values, solve_crawl("hollins", dangling == "back")) <= result.error_bound <= 1e-8
    assert result.summary["cycles"] <= 15


def test_refinement_on_larger_crawls():
    options = {"protocol": "aggregate", "refine": True, "simulate": 3, "reference": "off"}
    assert p2p.pagerank(**crawl("slovenia-strong"), **options).error_bound <= 1e-8
    assert p2p.pagerank(data("web/cnr-2000.links.tsv.gz"), groups="metis:64", **options).error_bound <= 1e-8


def test_the_safeguard_converges_when_cycles_do_harm(monkeypatch):
    expand = Level.expand
    monkeypatch.setattr(Level, "expand", lambda level, values: -30 * expand(level, values))
    result = p2p.pagerank("web:300", protocol="aggregate", refine=True, delta=1.0, simulate=3)
    assert result.converged and result.summary["plain_sweeps"] > result.summary["cycles"]


@pytest.mark.parametrize("wake", [0.5, "one"])
def test_gossip_as_the_global_step(wake, tmp_path):
    options = {"global_step": "gossip", "wake": wake, "window": 20, "delta": 0.5, "simulate": 3}
    groups = list(zip(range(1, 7), "aabccc"))
    exact = aggregate("six-page", groups, tmp_path, delta=0.5).values
    result = aggregate("six-page", groups, tmp_path, tol=0.01, **options)
    assert result.converged and distance(result.values, exact) < 0.02
    assert np.isfinite(result.trajectory["error"]).all() and len(result.trajectory["error"]) > 5
    assert aggregate("six-page", groups, tmp_path, refine=True, **options).error_bound <= 1e-8


def test_split_groups_are_counted_and_reported(tmp_path):
    result = aggregate("six-page", zip(range(1, 7), "aaaaaa"), tmp_path, delta=1.0, partition="block", simulate=2)
    assert result.summary["groups"] == 2 and "splits 1 groups" in result.summary["notes"][-1]


@pytest.mark.parametrize("step", ["push", "power"])
def test_an_outage_does_not_end_the_global_step_early(step):
    options = {"protocol": "aggregate", "global_step": step, "simulate": 3}
    cut = p2p.pagerank("web:400", faults={"outage": [{"split": [[0], [1, 2]], "rounds": [3, 300]}]}, **options)
    assert distance(cut.values, p2p.pagerank("web:400", **options).values) < 1e-7


def test_a_tighter_tolerance_solves_again():
    options = {"protocol": "aggregate", "simulate": 3}
    p2p.pagerank("web:400", tol=0.01, out="run.h5", **options)
    assert (
        distance(p2p.resume("run.h5", tol=1e-11).values, p2p.pagerank("web:400", tol=1e-11, **options).values) < 1e-10
    )


def test_the_local_step_after_a_round_limit_is_counted_for_its_level():
    result = p2p.pagerank("web:400", protocol="aggregate", global_step="gossip", rounds=30, simulate=3)
    assert result.summary["levels"][0]["bytes"] == 8 * result.servers["out_slots"].sum()


def test_the_local_step_keeps_the_totals_of_an_unconverged_global_step(tmp_path):
    options = {"delta": 0.5, "global_step": "power", "rounds": 1, "simulate": 3}
    result = aggregate("six-page", zip(range(1, 7), "aabccc"), tmp_path, **options)
    expected = [0.0991782407, 0.1397106481, 0.1430555556, 0.2017072580, 0.1687828753, 0.2475654222]
    assert result.values == pytest.approx(expected, abs=1e-10)


def test_a_hierarchy_on_ranks():
    result = hollins("dir:2,dir:1,host", ranks=4)
    assert round(distance(result.values, solve_crawl("hollins", back=True)), 4) == 0.1119


@pytest.mark.parametrize("where", [{"simulate": 4}, {"ranks": 4}], ids=str)
def test_aggregated_gossip_is_ahead_until_it_nears_its_limit(where):
    options = crawl("hollins") | where | {"groups": "dir:1", "dangling": "back", "global_step": "gossip", "rounds": 500}
    full, aggregated = (p2p.run(protocol=name, **options).trajectory for name in ("gossip", "aggregate"))
    ahead = aggregated["error"] < full["error"]
    assert ahead[full["round"] <= 200].all() and not ahead[-1]
    reached = [run["round"][np.argmax(run["error"] <= level)] for run in (aggregated, full) for level in (0.2, 0.12)]
    assert reached == pytest.approx([25, 150, 72, 204], rel=0.2)


@pytest.mark.parametrize("seed", range(8))
def test_stale_reports_do_not_end_the_global_step(seed):
    result = p2p.pagerank("star:5", protocol="aggregate", delta=0.0, simulate=3, schedule="async", seed=seed)
    assert result.converged and result.summary["error"] <= 1e-8


@pytest.mark.parametrize("schedule", ["lockstep", "async"])
@pytest.mark.slow
def test_memory_lost_in_any_stage_is_not_taken_for_the_answer(schedule):
    options = {"protocol": "aggregate", "simulate": 3, "schedule": schedule}
    clean = p2p.pagerank("web:400", **options)
    for start in [222, *range(clean.summary["rounds"] - 24, clean.summary["rounds"] + 1)]:
        crash = {"server": 1, "rounds": [start, start + 1], "memory": "lost"}
        result = p2p.pagerank("web:400", faults={"crash": [crash]}, **options)
        assert result.converged and distance(result.values, clean.values) < 1e-6


def test_a_global_step_that_stalls_is_not_converged():
    result = p2p.pagerank("web:400", protocol="aggregate", simulate=3, faults={"loss": 0.3, "recovery": "none"})
    assert not result.converged and result.summary["stopped"] == "stalled"


@pytest.mark.parametrize("cut_short", [{"tol": 0.5}, {"rounds": 2}, {"global_step": "gossip", "rounds": 50}], ids=str)
def test_the_bound_of_the_paper_is_given_only_for_exact_solves(cut_short):
    summary = p2p.pagerank("web:400", protocol="aggregate", epsilon=0.01, simulate=3, **cut_short).summary
    assert summary["a_priori_bound"] is None and any("guarantees nothing" in note for note in summary["notes"])
