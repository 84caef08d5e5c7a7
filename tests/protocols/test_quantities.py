"""Messages of some entries, of few bits, and of several named parts."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_identical, assert_ledger_balances

PAIR = {"graph": "complete:2", "simulate": 2, "partition": "block", "rounds": 1}


def swapping(quantities, parts, hears_each=True):
    """Each of two agents takes the first quantity that the other sent."""

    class BySlot(p2p.ConsensusProtocol):
        def __init__(self, shard, config):
            super().__init__(shard, config)
            self.x, self.wire.quantities = self.start_vector(), quantities

        def send(self, round):
            return parts(self.x)

        def receive(self, round, inbox):
            self.x = inbox.named["x"].copy()

        def estimate(self):
            return self.x

    class ByPage(p2p.OwnValues, BySlot):
        def say(self, round):
            return parts(self.x)

        def hear(self, round, heard):
            self.x[heard.target] = heard.named["x"]

    return ByPage if hears_each else BySlot


@pytest.mark.parametrize("hears_each", [True, False])
@pytest.mark.parametrize(
    ("quantity", "size", "arrives"),
    [
        ({}, 32, [-0.1, 0, 0.3, 2]),
        ({"bits": 32}, 16, np.float32([-0.1, 0, 0.3, 2])),
        ({"bits": 16}, 8, np.float16([-0.1, 0, 0.3, 2])),
        ({"bits": 1, "span": (-1, 1)}, 1, [-1, -1, 1, 1]),
        ({"bits": 3, "span": (0, 0.7)}, 2, [0, 0, 0.3, 0.7]),
        # A bitmap of 3 + 4 bits, and three entries.
        ({"sparse": True}, 25, [-0.1, 0, 0.3, 2]),
        ({"bits": 1, "span": (-1, 1), "sparse": True}, 2, [-1, 0, 1, 1]),
    ],
    ids=str,
)
def test_sizes_by_hand(quantity, size, arrives, hears_each):
    protocol = swapping({"x": p2p.Quantity(4, **quantity)}, lambda x: {"x": x}, hears_each)
    result = p2p.consensus(protocol=protocol, initial=[[-0.1, 0, 0.3, 2]] * 2, **PAIR)
    assert result.summary["bytes"] == 2 * size and result.values[0] == pytest.approx(np.float64(arrives), rel=1e-15)


def test_the_top_hundredth_costs_under_3_percent():
    def top(x):
        return {"x": x * (x >= np.sort(x)[:, [-100]]), "norm": x.sum(axis=1)}

    protocol = swapping({"x": p2p.Quantity(10_000, sparse=True), "norm": p2p.Quantity(bits=32)}, top)
    settings = PAIR | {"initial": "random:10000"}
    dense, sparse = p2p.consensus(**settings), p2p.consensus(protocol=protocol, **settings)
    assert 2 * 804 < sparse.summary["bytes"] < 0.013 * dense.summary["bytes"] and dense.summary["bytes"] == 160_000
    assert_identical(p2p.consensus(protocol=protocol, **settings | {"simulate": None, "ranks": 2}), sparse)
    assert np.count_nonzero(sparse.values) == 200 and sparse.values.min(where=sparse.values > 0, initial=1) > 0.98


class ByLink(p2p.OwnValues, p2p.ConsensusProtocol):
    """Tell some neighbours a number of their own, in few bits, and count what each link has brought."""

    chooses_receivers = True

    def __init__(self, shard, config):
        super().__init__(shard, config)
        self.wire.by_link = True
        self.wire.quantities = {"share": p2p.Quantity(bits=7, span=(0, 127)), "nothing": p2p.Quantity(3, sparse=True)}

    def prepare(self):
        self.brought = np.zeros(len(self.in_links.source))

    def say(self, round):
        links = self.out_links
        return {
            "share": self.shard.pages[links.source] * links.target + 0.2,
            "nothing": np.zeros((len(links.source), 3)),
        }

    def receivers(self, round):
        return (self.out_links.target + round) % 3 > 0

    def hear(self, round, heard):
        self.brought[heard.link] += heard.named["share"][:, 0] + 1

    def estimate(self):
        return np.bincount(self.in_links.target, self.brought, self.shard.size)[:, None]


@pytest.mark.parametrize("servers", [1, 2, 6])
def test_a_value_and_a_state_for_each_link(servers):
    agents, settings = np.arange(6), {"graph": "complete:6", "protocol": ByLink, "simulate": servers}
    assert p2p.consensus(rounds=3, **settings).values.tolist() == (2 * (agents * (15 - agents) + 5)).tolist()
    settings |= {"faults": {"loss": 0.3, "delay": [0, 2], "duplicate": 0.2}}
    p2p.consensus(rounds=4, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=9), whole := p2p.consensus(rounds=9, **settings))
    assert_ledger_balances(whole)


@pytest.mark.parametrize(
    ("quantities", "parts", "settings", "words"),
    [
        (None, lambda x: {"x": x}, {}, "declare its parts"),
        ({"x": p2p.Quantity()}, lambda x: {"y": x}, {}, r"keys \['y'\]"),
        ({"x": p2p.Quantity(2)}, lambda x: {"x": x}, {}, r"shape \(1, 1\) for 'x'"),
        ({"x": p2p.Quantity()}, lambda x: {"x": x}, {"payload": "float32"}, "payload"),
        ({"x": 3}, lambda x: {"x": x}, {}, "each with a p2p.Quantity"),
    ],
)
def test_mistakes_are_named(quantities, parts, settings, words):
    with pytest.raises(p2p.InputError, match=words):
        p2p.consensus(protocol=swapping(quantities, parts), **PAIR, **settings)
