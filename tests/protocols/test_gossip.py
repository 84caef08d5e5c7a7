import numpy as np
import pytest

import p2p
from p2p.randomness import WAKE, pick, step_key, uniform
from tests.helpers import (
    SIX_PAGE,
    SIX_PAGE_RANKS,
    as_matrix,
    crawl,
    direct_solve,
    distance,
    link_matrix,
    solve_crawl,
)  # fmt: skip

M = 0.15
A = link_matrix(SIX_PAGE, 6).toarray()


def step_matrix(awake, rule):
    used = awake[None, :] | (awake[:, None] if rule == "exchange" else False)
    moved = A * used
    return moved + np.diag(1 - moved.sum(axis=0))


def states(rounds, **settings):
    """Return x(0) to x(rounds) of the six pages, and the result."""
    result = p2p.pagerank("six-page", protocol="gossip", rounds=rounds, watch=list("123456"), **settings)
    return result.trajectory["watched_x"], result


@pytest.mark.parametrize(
    ("page", "column"),
    [(0, [0, 1 / 2, 0, 1 / 2, 0, 0]), (1, [1 / 2, 0, 1 / 2, 0, 0, 0]), (2, [0, 1 / 3, 0, 1 / 3, 0, 1 / 3])],
)
def test_one_step_applies_the_matrices_printed_in_the_paper(page, column):
    seed = next(seed for seed in range(99) if pick(seed, 1, 6) == page)
    printed, mh = np.eye(6), M / (6 - M * 5)
    printed[:, page] = column
    for start in np.eye(6):
        result = p2p.pagerank(
            SIX_PAGE + 1, protocol="gossip", wake="one", rounds=1, seed=seed, initial=start, watch=list("123456")
        )
        np.testing.assert_allclose(result.trajectory["watched_x"][1], (1 - mh) * printed @ start + mh / 6, atol=1e-15)


@pytest.mark.parametrize("servers", [1, 3, 6])
@pytest.mark.parametrize("wake", ["one", 0.3])
@pytest.mark.parametrize("rule", ["send", "exchange"])
def test_a_distributed_run_follows_the_dense_recursion(rule, wake, servers):
    rho = {("send", "one"): 1 / 6, ("exchange", "one"): 2 / 6, ("send", 0.3): 0.3, ("exchange", 0.3): 0.51}[rule, wake]
    mh, x = rho * M / (1 - (1 - rho) * M), [np.full(6, 1 / 6)]
    for step in range(1, 51):
        draws = np.array([uniform(step_key(4, WAKE, step), page) for page in range(6)])
        awake = np.arange(6) == pick(4, step, 6) if wake == "one" else draws < wake
        x.append((1 - mh) * step_matrix(awake, rule) @ x[-1] + mh / 6)
    found, result = states(50, rule=rule, wake=wake, simulate=servers, seed=4)
    np.testing.assert_allclose(found, x, atol=1e-14)
    np.testing.assert_allclose(result.values, np.mean(x, axis=0), atol=1e-14)


def test_the_constant_printed_in_the_paper_gives_the_wrong_vector():
    settings = {"protocol": "gossip", "wake": "one", "window": 100_000, "rounds": 30}
    assert distance(p2p.pagerank("six-page", **settings).values, SIX_PAGE_RANKS) < 0.005
    printed = p2p.pagerank("six-page", rule="as-printed", **settings)
    wrong = printed.values
    assert "misses PageRank" in printed.summary["caveats"][0]
    assert distance(wrong, [0.0831, 0.1073, 0.1343, 0.2079, 0.1953, 0.2721]) < 0.005
    assert distance(wrong, SIX_PAGE_RANKS) == pytest.approx(0.111, abs=0.005)


@pytest.mark.parametrize("dangling", ["teleport", "back"])
@pytest.mark.parametrize("wake", [0.2, "one"])
@pytest.mark.parametrize("rule", ["send", "exchange"])
def test_the_error_falls_as_one_over_root_k(rule, wake, dangling):
    random = np.random.default_rng(1)
    edges, teleport = random.integers(0, 400, (900, 2)), random.random(400) ** 3
    exact = direct_solve(edges, 400, teleport=teleport, back=dangling == "back")
    settings = {"rule": rule, "wake": wake, "window": 100, "dangling": dangling, "teleport": teleport, "simulate": 2}
    early, late = (
        distance(p2p.pagerank(as_matrix(edges, 400), protocol="gossip", rounds=rounds, **settings).values, exact)
        for rounds in (500, 8000)
    )
    assert -0.68 < np.log(late / early) / np.log(16) < -0.38


@pytest.mark.parametrize("rule", ["send", "exchange"])
def test_simultaneous_gossip_does_not_depend_on_the_servers(rule):
    runs = [p2p.pagerank("web:600", protocol="gossip", rule=rule, rounds=200, simulate=n) for n in (1, 2, 5, 16)]
    assert max(distance(run.values, runs[0].values) for run in runs) < 1e-13


def hollins_errors(faults, **settings):
    settings |= crawl("hollins") | {"groups": "dir:1", "dangling": "back", "simulate": 4, "snapshot_every": 2000}
    result = p2p.run(protocol="gossip", rounds=8000, faults=faults, **settings)
    exact = solve_crawl("hollins", back=True)
    return [distance(result.trajectory["snapshots"][at], exact) for at in (1, -1)], result


def test_running_sums_keep_the_rate_under_loss():
    assert hollins_errors({"loss": 0.3})[0] == pytest.approx([0.036, 0.018], rel=0.15)


def test_plain_increments_stall_under_loss():
    (early, late), result = hollins_errors({"loss": 0.3, "recovery": "none"})
    assert late > 0.85 * early > 0.04
    assert "never put right" in result.summary["caveats"][0]


def test_a_slow_server_does_not_bias_asynchronous_gossip():
    errors, _ = hollins_errors({"slow": [{"server": 1, "factor": 4}]}, schedule="async")
    assert errors == pytest.approx([0.036, 0.018], rel=0.15)


def test_mass_from_a_faster_server_does_not_bias_the_exchange_rule():
    settings = {"rule": "exchange", "wake": "one", "window": 5, "schedule": "async", "lead": 16, "partition": "hash"}
    _, result = states(12_000, simulate=2, faults={"slow": [{"server": 1, "factor": 4}]}, **settings)
    assert distance(result.values, SIX_PAGE_RANKS) < 0.015


def test_the_watched_state_is_normalised_as_its_average_is():
    trajectory = p2p.pagerank("web:8", protocol="gossip", rounds=40, simulate=2, watch=list(range(8))).trajectory
    assert trajectory["watched_x"].sum(axis=1) == pytest.approx(1) and trajectory["watched_y"].sum(
        axis=1
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"outage": [{"split": [[0], [1]], "rounds": [5, 10**9]}]}, "the split from round 5"),
        ({"crash": [{"server": 1, "rounds": [5, 10**9]}]}, "crash of server 1"),
        ({"loss": 1.0}, "every message"),
        ({"outage": [{"split": [[0], [1]], "rounds": [5, 50]}]}, None),
    ],
)
def test_a_fault_that_never_healed_is_reported_with_no_tolerance(faults, words):
    caveats = p2p.pagerank("six-page", protocol="gossip", rounds=100, simulate=2, faults=faults).summary["caveats"]
    assert [words in caveat for caveat in caveats] == ([True] if words else [])


@pytest.mark.parametrize("wake", [0.4, "one"])
def test_a_server_that_was_down_takes_the_steps_that_it_missed(wake):
    """Two webs with no link between them, so that nothing but the missed steps can differ."""
    options = {"protocol": "gossip", "wake": wake, "rounds": 60, "simulate": 2, "partition": "block"}
    crashed, unharmed = (
        p2p.pagerank(np.vstack([SIX_PAGE, SIX_PAGE + 6]), faults=faults, **options).values
        for faults in ({"crash": [{"server": 1, "rounds": [10, 40]}]}, {})
    )
    np.testing.assert_allclose(crashed, unharmed, atol=1e-15)


def test_a_repeated_link_is_one_of_twice_the_weight():
    settings = {"protocol": "gossip", "rule": "exchange", "wake": "one", "rounds": 50, "simulate": 2}
    repeated = p2p.pagerank(np.vstack([SIX_PAGE, SIX_PAGE[:1]]), **settings)
    weighted = p2p.pagerank(np.column_stack([SIX_PAGE, [2] + [1] * 12]), **settings)
    np.testing.assert_allclose(repeated.values, weighted.values, atol=1e-15)
