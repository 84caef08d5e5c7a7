"""The certificate that needs no exchange, against values by hand and against the one that has an exchange."""

from collections import Counter

import numpy as np
import pytest

import p2p
from p2p.codec.frames import SWAP
from p2p.loading.carrier import carry
from p2p.problems.certificate import Parts, SharedFlows, certify, certify_by_parts, parts_of
from p2p.problems.exchange import Swap
from p2p.termination.courier import Courier
from p2p.transport.world import World
from tests.helpers import (
    AMNESIA,
    SIX_PAGE,
    SIX_PAGE_RANKS,
    direct_solve,
    distance,
    link_matrix,
    shards_of,
    six_page_servers,
    write_rows,
)

Y = np.array([0.06, 0.09, 0.12, 0.21, 0.21, 0.30])


def together(exchanges):
    return carry(World(len(exchanges)), exchanges, Counter())


def swapped(shard, told):
    return (yield Swap(shard.boundary, told))


def all_parts(shards, y, told, b=1.0):
    heard = together([swapped(*each) for each in zip(shards, told)])
    flows = [SharedFlows(*each, np.empty((0, len(each[1]))), 0) for each in zip(heard, told)]
    return [parts_of(shard, y[shard.pages], own, 0.85, b) for shard, own in zip(shards, flows)]


@pytest.mark.parametrize("mirrors", [True, False])
def test_the_six_page_values(mirrors, tmp_path):
    shards = shards_of("six-page", 3, partition=six_page_servers(tmp_path), mirrors=mirrors)
    told = [shard.to_other_servers(0.1 * shard.scale) for shard in shards]
    whole = Parts(*np.sum(all_parts(shards, Y, told), axis=0))
    assert (whole.size, whole.signed) == pytest.approx((0.0625833333 + 0.0694166667, 0.0015), abs=1e-10)
    assert (whole.bound(0.85), distance(Y / Y.sum(), SIX_PAGE_RANKS)) == pytest.approx(
        (0.8989898990, 0.0117583191), abs=1e-9
    )
    # One more step, which is what push returns. Its own residual is at most that of the worst case, 0.8841468683.
    links, server = link_matrix(SIX_PAGE, 6).toarray(), np.array([0, 0, 1, 2, 2, 2])
    is_inside = server[:, None] == server
    stepped = 0.85 * ((links * is_inside) @ Y + (links * ~is_inside) @ np.full(6, 0.1)) + 0.025
    assert (
        distance(stepped / stepped.sum(), SIX_PAGE_RANKS)
        < Parts(*np.sum(all_parts(shards, stepped, told), axis=0)).bound(0.85)
        <= 0.8841468683
    )


@pytest.mark.parametrize("seed", range(40))
def test_it_is_never_below_the_bound_of_the_exchange(seed, tmp_path):
    random, pages = np.random.default_rng(seed), 3 + seed % 9
    edges = np.vstack([random.integers(0, pages, (2 * pages, 2)), np.tile(np.arange(pages), (2, 1)).T * (0, 1)])
    shards = shards_of(write_rows(tmp_path / "links.tsv", edges), 3, partition="hash", mirrors=bool(seed % 2))
    exact, noise = direct_solve(edges, pages), 10.0 ** -random.integers(0, 18)
    y = exact * (1 + noise * random.normal(size=pages)) * 3
    told = [
        shard.to_other_servers((y * (1 + noise * random.normal(size=pages)))[shard.pages] * shard.scale)
        for shard in shards
    ]
    bound = Parts(*np.sum(all_parts(shards, y, told, random.uniform(2.9, 3.1)), axis=0)).bound(0.85)
    if y.sum() > 0:
        checked = together([certify(shard, y[shard.pages], 0.85, None) for shard in shards])[0].error
        assert distance(y / y.sum(), exact) <= checked <= bound * (1 + 1e-12)
    else:
        assert bound == np.inf


def test_a_receiver_may_be_at_any_state_that_is_not_confirmed():
    parts = Parts(size=0.01, worst_size=0.04, stamps=0, signed=-0.02, mass=2, magnitude=2)
    assert [parts.bound(0.5), parts._replace(stamps=3).bound(0.5)] == pytest.approx([0.03, 0.06])
    shard = shards_of("ring:2", 2, partition="block")[0]
    flows = SharedFlows(np.array([0.5]), np.array([0.5]), np.array([[0.4], [0.8]]), 7)
    assert parts_of(shard, np.array([0.5]), flows, 0.5, 1.0)[:3] == pytest.approx((0, 0.5 * 0.3, 7))


@pytest.mark.parametrize("differs", [[1, 0], [0, 1]], ids=["round", "teleport scale"])
def test_servers_that_do_not_agree_use_the_exchange(differs):
    shards, false_hope = shards_of("six-page", 2, partition="block"), Parts(0, 0, 0, 0, 0.5, 0.5)
    checks = [
        certify_by_parts(shard, Y[shard.pages], false_hope, at * np.array(differs), 0.85, 1e-8)
        for at, shard in enumerate(shards)
    ]
    assert together(checks)[0].error > 0.0117583191


@pytest.mark.parametrize(
    ("settings", "swaps"),
    [
        ({}, False),
        ({"protocol": "power"}, False),
        ({"faults": {"loss": 0.2}}, False),
        ({"tol": 3e-14}, True),
        ({"faults": AMNESIA}, True),
        ({"protocol": "two-state"}, True),
        ({"schedule": "async"}, True),
    ],
    ids=str,
)
def test_where_the_exchange_is_needed(settings, swaps, monkeypatch):
    kinds, real = set(), Courier.send
    monkeypatch.setattr(
        Courier, "send", lambda courier, link, frame: kinds.add(frame.kind) or real(courier, link, frame)
    )
    summary = p2p.pagerank("web:600", simulate=4, partition="block", **settings).summary
    assert summary["converged"] and summary["error"] <= summary["error_bound"] and (SWAP in kinds) == swaps
