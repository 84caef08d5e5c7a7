import h5py
import numpy as np
import pytest

import p2p
from p2p.randomness import pick
from p2p.store.tree import read_tree
from tests.helpers import SIX_PAGE_RANKS, crawl, distance, solve_crawl, write_rows


def raw_values(graph, **settings):
    """Return x as the servers hold it, before it is normalised."""
    result = p2p.pagerank(graph, protocol="two-state", out="run.h5", force=True, **settings)
    x = np.empty(len(result.values))
    with h5py.File("run.h5") as file:
        for server in range(result.summary["servers"]):
            x[result.page_servers == server] = read_tree(file[f"state/{server}"])["protocol"]["x"]
    return x


def seed_that_wakes_in_order(count):
    return next(seed for seed in range(10**6) if all(pick(seed, at + 1, count) == at for at in range(count)))


@pytest.mark.parametrize("servers", [1, 3, 6])
def test_each_page_wakes_once(servers):
    x = raw_values("six-page", wake="one", rounds=6, seed=seed_that_wakes_in_order(6), simulate=servers)
    assert x == pytest.approx(
        [0.0401406250, 0.0469981771, 0.0534567752, 0.0819578504, 0.0732758235, 0.0822580549], abs=1e-10
    )
    assert distance(x, SIX_PAGE_RANKS) == pytest.approx(1 - x.sum())


@pytest.mark.parametrize("servers", [1, 3])
def test_each_group_wakes_once(servers, tmp_path):
    groups = write_rows(tmp_path / "groups.tsv", zip(range(1, 7), "aabccc"))
    x = raw_values(
        "six-page", wake="group", groups=groups, rounds=3, seed=seed_that_wakes_in_order(3), simulate=servers
    )
    assert x == pytest.approx(
        [0.0434782609, 0.0557971014, 0.0847081561, 0.1455172774, 0.1559500712, 0.2111062964], abs=1e-10
    )


@pytest.mark.slow
def test_the_mean_error_after_uniform_steps():
    errors = [1 - raw_values("six-page", wake="one", rounds=30, seed=seed, simulate=2).sum() for seed in range(60)]
    assert np.mean(errors) == pytest.approx(0.85 * (1 - 0.15 / 6) ** 30, rel=0.04)


def hollins(**settings):
    return p2p.run(
        **crawl("hollins"), **{"protocol": "two-state", "dangling": "back", "groups": "dir:1", "simulate": 4} | settings
    )


def test_hollins_takes_eight_digits_where_the_time_average_takes_two():
    one = hollins(wake="one", window=300, control="observer", tol=2e-9)
    reached = one.trajectory["round"][np.argmax(one.trajectory["error"] < 1e-8)]
    # Mass for other servers waits for the end of a window, and normalising gains a little.
    assert 300 * reached == pytest.approx(0.73e6, rel=0.1)
    # Waking with a chance of 0.2, the mean error falls by 3% a round, and so takes 600 rounds.
    assert hollins(control="observer").summary["rounds"] == pytest.approx(np.log(1e-8 / 0.85) / np.log(0.97), rel=0.03)
    assert hollins().summary["rounds"] <= 709
    assert hollins(protocol="gossip", wake="one", window=6000, rounds=3000).summary["error"] == pytest.approx(
        0.015, rel=0.2
    )


def test_it_certifies_hollins_under_loss():
    result = hollins(faults={"loss": 0.3})
    assert distance(result.values, solve_crawl("hollins", back=True)) <= result.error_bound <= 1e-8


@pytest.mark.parametrize("wake", [0.3, "one", "group"])
def test_it_finds_pagerank_with_dangling_pages(wake):
    summary = p2p.pagerank("web:300", protocol="two-state", wake=wake, window=30, groups="dir:1", simulate=3).summary
    assert summary["error"] <= summary["error_bound"] <= 1e-8


def test_the_servers_make_no_difference():
    first, second = (raw_values("web:300", rounds=40, simulate=servers) for servers in (1, 5))
    assert distance(first, second) < 1e-14
