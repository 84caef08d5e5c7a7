"""Consensus over all links, with a weight for each."""

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, FLOATS, INTEGERS, TABLE, kernel
from p2p.protocols.base import ConsensusProtocol
from p2p.protocols.consensus.method import StaticMethod, own_weights_given
from p2p.protocols.own_values import Heard, OwnValues


class WeightedConsensus(OwnValues, ConsensusProtocol):
    """An agent takes a weighted mean of its own value and those that arrived.

    equal:      each counts 1.
    given:      each counts its link's weight, and its own 1, or that of a loop.
    metropolis: j counts 1 / (1 + max(d_i, d_j)), and its own value takes the rest, also of those that did not arrive.
    """

    method = StaticMethod
    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()

    def prepare(self) -> None:
        self.wire.steady = True
        links, kind = self.in_links, self.config.weights
        degrees = np.bincount(links.target, minlength=self.shard.size)
        self.offsets = offsets_of(degrees)
        if kind == "given":
            self.weights = links.weight
            self.own_weights = own_weights_given(self.loop_weights, self.shard.zero_loops)
        elif kind == "metropolis":
            self.weights = 1 / (1 + np.maximum(degrees[links.target], links.source_degree))
            self.own_weights = np.empty(0)
        else:
            self.weights = np.ones(len(links.target))
            self.own_weights = np.ones(len(degrees))

    def say(self, round: int) -> Array:
        return self.x

    def hear(self, round: int, heard: Heard) -> None:
        _average(self.offsets, heard.arrived, heard.rows, heard.table, self.weights, self.own_weights, self.x)

    def estimate(self) -> Array:
        return self.x


@kernel(INTEGERS, FLAGS, INTEGERS, TABLE, FLOATS, FLOATS, TABLE)
def _average(
    offsets: Array, arrived: Array, rows: Array, table: Array, weights: Array, own_weights: Array, x: Array
) -> None:
    """With no `own_weights`, an agent's own is what the others leave of 1."""
    for column in range(x.shape[1]):
        for agent in range(len(x)):
            own, pull, total = x[agent, column], 0.0, 0.0
            for link in range(np.uint64(offsets[agent]), np.uint64(offsets[agent + 1])):
                # No branch: which links are up is hard to guess.
                weight = weights[link] * arrived[link]
                pull += weight * (table[np.uint64(rows[link]), column] - own)
                total += weight
            total = own_weights[agent] + total if len(own_weights) else 1.0
            x[agent, column] = own + pull / total if total else own


class MatrixConsensus(WeightedConsensus):
    """x(k+1) = W x(k), as W is written. For a value that did not arrive, an agent takes its own."""

    def prepare(self) -> None:
        super().prepare()
        self.weights, self.own_weights = self.in_links.weight, self.loop_weights

    def hear(self, round: int, heard: Heard) -> None:
        _multiply(self.offsets, heard.arrived, heard.rows, heard.table, self.weights, self.own_weights, self.x)


@kernel(INTEGERS, FLAGS, INTEGERS, TABLE, FLOATS, FLOATS, TABLE)
def _multiply(
    offsets: Array, arrived: Array, rows: Array, table: Array, weights: Array, own_weights: Array, x: Array
) -> None:
    for agent in range(len(x)):
        for column in range(x.shape[1]):
            own = x[agent, column]
            total = own_weights[agent] * own
            for link in range(offsets[agent], offsets[agent + 1]):
                total += weights[link] * (table[rows[link], column] if arrived[link] else own)
            x[agent, column] = total


class SwitchingMetropolis(WeightedConsensus):
    """Metropolis weights of each round's own graph, where outages are known. So the mean is kept.

    An agent tells its degree in this round beside its value. A link counts only while it is up both ways.
    """

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.wire.shape = (self.x.shape[1] + 1,)

    def say(self, round: int) -> Array:
        # The graph is undirected, so `in_links` has the pairs of `out_links`, in the same order.
        self.usable = self._neighbourhood.flags_of_out_links(self.wire.reaches & self.wire.hears)
        self.degrees = np.bincount(self.out_links.source, self.usable, self.shard.size)
        return np.column_stack([self.x, self.degrees])

    def hear(self, round: int, heard: Heard) -> None:
        # Noise can reach a degree too.
        theirs = np.rint(heard.table[heard.rows, -1])
        weights = 1 / (1 + np.maximum(self.degrees[self.in_links.target], theirs))
        _average(self.offsets, heard.arrived & self.usable, heard.rows, heard.table, weights, self.own_weights, self.x)

    def terms_in(self, rows: Array) -> Array:
        return np.ones((len(rows), 1))
