"""The trimmed mean (W-MSR, after LeBlanc, Zhang, Koutsoukos and Sundaram): agreement in spite of liars."""

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.config import Config
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, INTEGERS, TABLE, kernel
from p2p.problems.base import Inspection
from p2p.protocols.base import ConsensusProtocol, Protocol
from p2p.protocols.method import ConsensusMethod
from p2p.protocols.own_values import Heard, OwnValues


class TrimmedMethod(ConsensusMethod):
    def inspect(self, graph: Graph) -> Inspection:
        inspection = super().inspect(graph)
        links = graph.adjacency().astype(bool)
        trim = self.config.trim
        if few := np.count_nonzero(links.sum(axis=0) - links.diagonal() <= 2 * trim):
            inspection.notes.append(
                f"{few:,} agents hear from {2 * trim} others or fewer, so the graph is not {2 * trim + 1}-robust, "
                "and agreement is not guaranteed"
            )
        return inspection


class Trimmed(OwnValues, ConsensusProtocol):
    """Of the values heard, an agent drops up to F of the largest above its own, and up to F of the smallest below.

    It takes the mean of the rest and its own, column by column.
    """

    method = TrimmedMethod
    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()

    def prepare(self) -> None:
        self.wire.steady = True
        self.offsets = offsets_of(np.bincount(self.in_links.target, minlength=self.shard.size))

    def say(self, round: int) -> Array:
        return self.x

    def hear(self, round: int, heard: Heard) -> None:
        _trimmed_means(self.offsets, heard.arrived, heard.rows, heard.table, self.config.trim, self.x)

    def estimate(self) -> Array:
        return self.x


@kernel(INTEGERS, FLAGS, INTEGERS, TABLE, "i8", TABLE)
def _trimmed_means(offsets: Array, arrived: Array, rows: Array, table: Array, trim: int, x: Array) -> None:
    heard = np.empty(len(rows))
    for column in range(x.shape[1]):
        for agent in range(len(x)):
            own, count, below, above = x[agent, column], 0, 0, 0
            for link in range(offsets[agent], offsets[agent + 1]):
                if arrived[link]:
                    heard[count] = value = table[rows[link], column]
                    count = count + 1
                    below = below + (value < own)
                    above = above + (value > own)
            heard[:count].sort()
            first, last, pull = min(below, trim), count - min(above, trim), 0.0
            for at in range(first, last):
                pull += heard[at] - own
            x[agent, column] = own + pull / (1 + last - first)


def choose(config: Config) -> type[Protocol]:
    return Trimmed
