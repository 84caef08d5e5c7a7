"""Push, power and the certificate, against published values and direct solves."""

import json
from pathlib import Path

import igraph
import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

import p2p
from tests.helpers import SIX_PAGE, SIX_PAGE_RANKS, as_matrix, crawl, data, direct_solve, distance, solve_crawl

EXACT = pytest.mark.parametrize("protocol", ["push", "power"])


@EXACT
def test_the_six_page_web(protocol):
    assert p2p.pagerank("six-page", protocol=protocol, tol=1e-11).values == pytest.approx(SIX_PAGE_RANKS, abs=1e-10)
    twelve = [link for link in SIX_PAGE.tolist() if link != [4, 5]]
    back = [0.0643463806, 0.0925797192, 0.1419970849, 0.2740613092, 0.1993910837, 0.2276244223]
    assert p2p.pagerank(twelve, protocol=protocol, dangling="back", tol=1e-11).values == pytest.approx(back, abs=1e-10)


@EXACT
@pytest.mark.parametrize("library", ["igraph", "networkx"])
def test_the_cases_of_other_libraries(library, protocol):
    cases = json.loads(Path(data(f"expected/{library}-cases.json")).read_text())
    assert cases
    for case in cases["cases"] if isinstance(cases, dict) else cases:
        graph = as_matrix(case["edges"], case["n"], case.get("weights"))
        settings = {"damping": case["damping"], "teleport": case.get("personalization"), "simulate": 2}
        result = p2p.pagerank(graph, protocol=protocol, undirected=not case["directed"], **settings)
        assert result.values == pytest.approx(case["expected"], abs=1e-6), case


@EXACT
def test_ldbc_graphalytics(protocol):
    found = p2p.pagerank(data("expected/ldbc-dir-input"), format="adjlist", protocol=protocol, simulate=3).as_dict()
    expected = {str(int(page)): value for page, value in np.loadtxt(data("expected/ldbc-dir-output"))}
    assert found == pytest.approx(expected, abs=1e-8)


@EXACT
def test_the_top_pages_of_cnr_2000(protocol):
    top = np.genfromtxt(data("expected/cnr-2000-top20.csv"), delimiter=",", names=True)
    result = p2p.pagerank(data("web/cnr-2000.links.tsv.gz"), protocol=protocol, simulate=2, reference="off")
    assert result.values[top["i"].astype(int) - 1] == pytest.approx(top[top.dtype.names[-1]], abs=3e-9)


def test_hollins_as_in_the_paper():
    result = p2p.pagerank(**crawl("hollins"), dangling="back", simulate=3)
    assert result.summary["links"] == 28_044
    assert result.top(1) == [("http://www.hollins.edu/", pytest.approx(0.01547666, abs=1e-8))]
    assert distance(result.values, solve_crawl("hollins", back=True)) <= result.error_bound <= 1e-8


def test_the_defaults_give_the_answer_of_igraph():
    edges = np.loadtxt(data("web/harvard500.links.tsv"), dtype=int)
    assert distance(p2p.pagerank(edges).values, igraph.Graph(edges.tolist(), directed=True).pagerank()) < 1e-8


@hypothesis_settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    damping=st.sampled_from([0.1, 0.5, 0.85, 0.99, 0.999]),
    servers=st.integers(1, 16),
    dangling=st.sampled_from(["teleport", "back"]),
    protocol=st.sampled_from(["push", "push", "push", "power", "gossip", "aggregate"]),
    rounds=st.sampled_from([1, 5, 60]),
)
@pytest.mark.slow
def test_the_bound_is_never_below_the_true_error(seed, damping, rounds, **settings):
    random = np.random.default_rng(seed)
    pages = int(random.integers(1, 50))
    edges = random.integers(0, pages, (random.integers(0, 4 * pages), 2))
    weights = 10 ** random.uniform(-6, 6, len(edges)) if seed % 2 else None
    teleport = random.random(pages) * (random.random(pages) < 0.5) + (np.arange(pages) == 0)
    settings |= {"simulate": settings.pop("servers"), "teleport": teleport, "reference": "off"}
    result = p2p.pagerank(as_matrix(edges, pages, weights), damping=damping, tol=1e-10, rounds=rounds, **settings)
    exact = direct_solve(edges, pages, weights, teleport, damping, settings["dangling"] == "back")
    assert distance(result.values, exact) <= result.error_bound


@EXACT
@pytest.mark.parametrize("damping", [0, 0.999])
def test_extreme_damping_converges(protocol, damping):
    result = p2p.pagerank("six-page", protocol=protocol, damping=damping, simulate=2)
    assert distance(result.values, direct_solve(SIX_PAGE, 6, damping=damping)) <= result.error_bound <= 1e-8


@pytest.mark.parametrize("protocol", ["push", "power", "aggregate"])
def test_a_tolerance_past_float64_is_reported(protocol):
    result = p2p.pagerank("web:500", protocol=protocol, refine=True, tol=1e-17, simulate=3)
    assert not result.converged and result.summary["rounds"] < 1000 and result.error_bound < 1e-12
    assert "float64" in result.summary["notes"][-1]


@pytest.mark.parametrize(("name", "saving"), [("hollins", 4), ("slovenia-strong", 4)])
def test_push_saves_bytes_on_real_crawls(name, saving):
    settings = crawl(name) | {"self_loops": "drop", "partition": "block", "simulate": 8, "reference": "off"}
    power = p2p.pagerank(protocol="power", **settings)
    yardstick = 8 * power.servers["out_slots"].sum() * power.summary["rounds"]
    assert p2p.pagerank(**settings).summary["bytes"] * saving <= yardstick


def test_push_saves_bytes_on_cnr_2000_and_loss_costs_little():
    p2p.prepare(data("web/cnr-2000.links.tsv.gz"), "cnr.h5", self_loops="drop")
    clean, lossy = (
        p2p.pagerank("cnr.h5", partition="block", simulate=8, reference="off", faults={"loss": loss})
        for loss in (1e-12, 0.3)
    )
    assert clean.converged and clean.summary["bytes"] * 15 <= 10.7e6
    assert lossy.converged and lossy.summary["bytes"] + lossy.summary["dropped_bytes"] <= 2.5 * clean.summary["bytes"]


@pytest.mark.parametrize(
    ("settings", "within"),
    [({"protocol": "power"}, 1e-6), ({"protocol": "aggregate", "refine": True}, 1e-6), ({}, 1e-6)]
    + [
        ({"protocol": "gossip", "rule": rule, "wake": "one", "window": 30, "rounds": 30_000}, 2e-3)
        for rule in ("send", "exchange")
    ]
    + [({"protocol": "gossip", "rule": rule, "wake": 0.7, "rounds": 5000}, 5e-3) for rule in ("send", "exchange")],
)
def test_every_protocol_keeps_self_loops(settings, within):
    result = p2p.pagerank([(0, 1), (1, 2), (2, 0), (1, 1)], simulate=2, **settings)
    assert result.values == pytest.approx([0.265920, 0.480056, 0.254024], abs=within)


@EXACT
@pytest.mark.parametrize("settings", [{}, {"schedule": "async"}, {"faults": {"loss": 0.3, "delay": [0, 2]}}], ids=str)
def test_a_start_from_the_answer_stays_there(protocol, settings):
    settings = settings | {"protocol": protocol, "simulate": 4, "groups": "dir:1"}
    cold = p2p.pagerank("web:800", **settings)
    warm = p2p.pagerank("web:800", initial=cold.reference, **settings)
    assert warm.converged and warm.trajectory["error"].max() < 1e-12
    assert warm.summary["rounds"] < cold.summary["rounds"] / 2


@pytest.mark.parametrize("faults", [{}, {"duplicate": 1e-9}], ids=str)
def test_push_does_not_give_up_on_messages_that_are_merely_late(faults):
    faults = faults | {"delay": [50, 50], "recovery": "none"}
    result = p2p.pagerank("web:400", simulate=3, faults=faults)
    assert result.converged and result.summary["error"] <= 1e-8
