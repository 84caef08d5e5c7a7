"""Links between pages that fail, and servers that lie about PageRank."""

import numpy as np
import pytest

import p2p
from p2p.config import make_config
from p2p.protocols.gossip import simultaneous
from p2p.rounds.page_faults import PageFaults
from tests.helpers import SIX_PAGE, SIX_PAGE_RANKS, distance, link_matrix


def test_the_chains_have_their_rates_and_can_skip_rounds():
    faults, pages = make_config(faults={"page_links": {"fail": 0.1, "repair": 0.3}}).faults, np.arange(20_000)
    stepping, skipping = PageFaults(faults, 1), PageFaults(faults, 1)
    up, jumped = stepping.watch(pages, pages + 1), skipping.watch(pages, pages + 1)
    for round in range(1, 31):
        before = up.copy()
        stepping.renew(round)
    skipping.renew(7)
    skipping.renew(30)
    assert (up == jumped).all()
    assert [1 - up.mean(), 1 - up[before].mean(), up[~before].mean()] == pytest.approx([0.25, 0.1, 0.3], abs=0.015)


def gossip_error(page_links, recovery="sums", **settings):
    """Three hundred copies of the six-page web, spread over the servers, average the noise away."""
    edges = np.vstack([SIX_PAGE + 6 * copy for copy in range(300)])
    settings = {"protocol": "gossip", "partition": "hash", "simulate": 3, "rounds": 2500, "reference": "off"} | settings
    result = p2p.pagerank(edges, faults={"page_links": page_links, "recovery": recovery}, trajectory=False, **settings)
    return distance(result.values.reshape(-1, 6).sum(axis=0), SIX_PAGE_RANKS)


INDEPENDENT, BURSTS = {"fail": 0.3, "repair": 0.7}, {"fail": 0.03, "repair": 0.07}


def test_gossip_allows_for_independent_failures(monkeypatch):
    constants, real = [], simultaneous.gossip_teleport
    monkeypatch.setattr(simultaneous, "gossip_teleport", lambda *given: constants.append(real(*given)) or constants[-1])
    assert gossip_error(INDEPENDENT) < 0.006 and constants[-1] == pytest.approx(0.0241102181)
    assert gossip_error(INDEPENDENT, "none") == pytest.approx(0.0553925620, abs=0.004)


@pytest.mark.parametrize(
    "settings",
    [{}, {"rule": "exchange"}, {"wake": "one", "window": 400}, {"wake": "one", "window": 200, "rule": "exchange"}],
    ids=str,
)
@pytest.mark.slow
def test_mass_that_waits_for_its_link_has_no_bias_under_bursts(settings):
    assert gossip_error(BURSTS, **settings) < 0.01 < 0.04 < gossip_error(BURSTS, "none", **settings)


def test_mass_that_waited_counts_in_the_average_of_one_page_gossip():
    """It is released between two steps. An average that left it out for one would stay 0.01 off."""
    settings = {"protocol": "gossip", "wake": "one", "rule": "exchange", "window": 5, "rounds": 20_000}
    result = p2p.pagerank("six-page", faults={"page_links": INDEPENDENT}, trajectory=False, **settings)
    assert distance(result.values, SIX_PAGE_RANKS) < 0.005


def test_keeping_the_share_would_be_biased_under_bursts(monkeypatch):
    def independent(hazards, *arguments, real=PageFaults.__init__):
        real(hazards, *arguments)
        hazards.in_bursts = False

    monkeypatch.setattr(PageFaults, "__init__", independent)
    assert gossip_error(BURSTS) > 0.012


def test_dangling_pages_lose_their_mass_as_often_as_links_are_used():
    summary = p2p.pagerank(
        "web:300", protocol="gossip", rounds=6000, simulate=2, faults={"page_links": INDEPENDENT}
    ).summary
    assert summary["error"] < 0.035


def with_a_liar(scale, **settings):
    return p2p.pagerank(
        "six-page", partition="block", simulate=2, faults={"liar": [{"server": 0, "scale": scale}]}, **settings
    )


@pytest.mark.parametrize("protocol", ["power", "push", "two-state"])
def test_the_limit_with_a_liar_and_the_true_bound(protocol):
    result = with_a_liar(1.1, protocol=protocol)
    summary = result.summary
    assert summary["error"] == pytest.approx(0.0163070850, abs=1e-7) and summary["error"] <= result.error_bound
    assert (summary["stopped"], summary["certified_by"], result.converged) == ("stalled", "observer", False)


def test_the_lie_at_which_a_run_diverges():
    Q = 0.85 * link_matrix(SIX_PAGE, 6).toarray()
    leaving = Q * np.outer(np.arange(6) >= 3, np.arange(6) < 3)
    assert np.abs(np.linalg.eigvals(Q + 2.6695875 * leaving)).max() == pytest.approx(1, abs=1e-7)
    assert with_a_liar(3.5, protocol="power").summary["stopped"] == "stalled"
    assert with_a_liar(30, protocol="power").summary["stopped"] == "diverged"
    assert not with_a_liar(30, rounds=3000, tol=1e-8).converged


def test_a_run_outlasts_a_lie_that_ends():
    faults = {"liar": [{"server": 0, "scale": 1.5, "rounds": [1, 700]}]}
    assert p2p.pagerank("six-page", protocol="power", simulate=2, faults=faults).converged


def test_an_outage_after_a_lie_is_not_taken_for_its_harm():
    faults = {
        "liar": [{"server": 0, "scale": 1.5, "rounds": [1, 9]}],
        "outage": [{"split": [[0], [1]], "rounds": [5, 900]}],
    }
    assert p2p.pagerank("six-page", protocol="power", simulate=2, faults=faults).converged
