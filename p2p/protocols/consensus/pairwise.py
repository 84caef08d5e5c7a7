"""Pairwise gossip (Boyd, Ghosh, Prabhakar and Shah): a random agent and a random neighbour both take their mean."""

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.problems.base import Inspection
from p2p.problems.consensus import require_undirected
from p2p.problems.exchange import Exchange
from p2p.protocols.average import AverageMethod, WithWeights
from p2p.protocols.lookup import locate, lookup_table
from p2p.protocols.neighbourhood import Neighbourhood
from p2p.randomness import PARTNER, pick, step_key, uniform

# Columns of a way out: a link from one of this server's agents, and the turns on which it is used.
_GIVER, _TAKER, _POSITION, _DEGREE = range(4)
_LONGEST_WINDOW = 100_000_000


class PairwiseMethod(AverageMethod):
    def why_links_must_stay(self) -> str | None:
        return "in pairwise, both ends of a link must know each other's degree"

    def inspect(self, graph: Graph) -> Inspection:
        if self.config.window > _LONGEST_WINDOW:
            raise InputError(f"window: pairwise takes at most {_LONGEST_WINDOW:,} steps a round")
        require_undirected(graph, "pattern: pairwise")
        return super().inspect(graph)


class PairwiseConsensus(WithWeights):
    """Each of the two gives the other half of its mass. Both know their turn from the seed, so no request is sent.

    With nothing lost or late, every weight stays 1, and that is the plain mean. Else the weights keep the sum right.

    Halves from other servers come only at the end of a round. An agent with k such exchanges in one window would have
    next to nothing left by then, and the values would swing for ever. So it keeps and gives 1/(k + 1) in each.
    """

    method = PairwiseMethod

    def setup(self) -> Exchange[None]:
        shard, near = self.shard, Neighbourhood(self.shard, keep_loops=False)
        yield from near.learn_in_links()
        # The graph is undirected, so both lists have the same pairs, in the same order.
        out, into, known = near.out_links, near.in_links, shard.known_pages
        order = np.argsort(known)
        takers = order[known.searchsorted(out.target, sorter=order)]
        degrees = np.bincount(out.source, minlength=shard.size)
        positions = np.arange(len(takers)) - offsets_of(degrees)[out.source]
        choosing = np.column_stack([out.source, takers, positions, degrees[out.source]])
        chosen = np.column_stack([out.source, takers, into.position, into.source_degree])
        turns = np.concatenate([shard.pages[out.source], out.target])
        order = np.argsort(turns, kind="stable")
        waking, starts = np.unique(turns[order], return_index=True)
        self.places = lookup_table(waking)
        self.offsets = np.append(starts, len(turns))
        self.ways = np.ascontiguousarray(np.vstack([choosing, chosen])[order])
        self.foreign, self.shares = np.empty(self.config.window, np.int64), np.zeros(shard.size, np.int64)
        self.up = self.hazards.watch(shard.pages[self.ways[:, _GIVER]], known[self.ways[:, _TAKER]])

    def send(self, round: int) -> Array:
        config = self.config
        outflow = np.zeros((self.shard.out_slots, self.mass.shape[1]))
        first = (round - 1) * config.window + 1
        listed = _take_steps(
            self.places, self.offsets, self.ways, self.up, config.seed, self.shard.total_pages, first, config.window,
            self.mass, self.foreign,
        )  # fmt: skip
        _give_shares(self.ways, self.foreign[:listed], self.shares, self.mass, outflow)
        return self.lend(outflow)

    def follow(self, shard: Shard) -> None:
        """Its links do not change. An agent skips a turn with one that is gone."""
        assert shard.gone is not None
        is_gone = np.append(np.zeros(shard.size, bool), np.repeat(shard.gone, np.diff(shard.boundary.out_offsets)))
        self.up = ~is_gone[self.ways[:, _TAKER]]
        super().follow(shard)

    def links_worked(self) -> float:
        return 2 * self.config.window * self.shard.size / self.shard.total_pages


@kernel(WHOLE_TABLE, INTEGERS, WHOLE_TABLE, FLAGS, "i8,i8,i8,i8", TABLE, INTEGERS)
def _take_steps(
    places: Array, offsets: Array, ways: Array, up: Array, seed: int, agents: int, first: int, steps: int,
    mass: Array, foreign: Array,
) -> int:  # fmt: skip
    """Make the exchanges inside the server. List the ways of the others in `foreign`, and return their number."""
    listed = 0
    halves, takers = np.empty((2, mass.shape[1])), np.empty(2, np.int64)
    for step in range(first, first + steps):
        place = locate(places, pick(seed, step, agents))
        if place < 0:
            continue
        draw, count = uniform(step_key(seed, PARTNER, step), 0), 0
        for way in range(offsets[place], offsets[place + 1]):
            if int(draw * ways[way, _DEGREE]) == ways[way, _POSITION] and (not len(up) or up[way]):
                if ways[way, _TAKER] >= len(mass):
                    foreign[listed], listed = way, listed + 1
                    continue
                mass[ways[way, _GIVER]] /= 2
                halves[count] = mass[ways[way, _GIVER]]
                takers[count] = ways[way, _TAKER]
                count += 1
        for at in range(count):
            mass[takers[at]] += halves[at]
    return listed


@kernel(WHOLE_TABLE, INTEGERS, INTEGERS, TABLE, TABLE)
def _give_shares(ways: Array, used: Array, shares: Array, mass: Array, outflow: Array) -> None:
    """`shares` is a zero for each agent, and is left so."""
    for way in used:
        shares[ways[way, _GIVER]] += 1
    for way in used:
        giver = ways[way, _GIVER]
        mass[giver] /= shares[giver] + 1
        shares[giver] = 0
    for way in used:
        outflow[ways[way, _TAKER] - len(mass)] += mass[ways[way, _GIVER]]
