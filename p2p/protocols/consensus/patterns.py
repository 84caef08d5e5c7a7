"""Consensus in which each step uses one set of links, at the cost of those links."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.problems.base import Inspection
from p2p.problems.exchange import Exchange, Tally
from p2p.protocols.base import ConsensusProtocol
from p2p.protocols.lookup import locate, lookup_table
from p2p.protocols.method import ConsensusMethod
from p2p.protocols.wire import Inbox, Wire
from p2p.randomness import pick


class PatternMethod(ConsensusMethod):
    def inspect(self, graph: Graph) -> Inspection:
        inspection = super().inspect(graph)
        if self.config.pattern == "static":
            inspection.link_rows = _one_peer_sets(graph)
        elif self.config.pattern != "broadcast":
            from p2p.graph.pattern_file import read_patterns

            inspection.link_rows = read_patterns(self.config.pattern, graph, self.config)
        return inspection


def _one_peer_sets(graph: Graph) -> Array:
    """Set k has the links of an exponential graph that span 2^k agents."""
    sources, targets = graph.adjacency().tocoo().coords
    forwards, backwards = (targets - sources) % graph.page_count, (sources - targets) % graph.page_count
    # With --transpose or --undirected, some run the other way.
    spans = np.where(forwards & (forwards - 1), backwards, forwards)
    return np.column_stack([sources, targets, np.frexp(spans)[1] - 1]).astype(np.int64)


class PatternConsensus(ConsensusProtocol):
    """`broadcast` has a pattern for each agent: its links in and out. A file lists its own.

    A round is `window` steps. A slot carries the sum and the number of the values sent to one agent,
    which join the round's last step. So a window of 1 is the paper's recursion exactly.
    """

    method = PatternMethod
    saved = ("x",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = self.start_vector()
        self.wire = Wire("values", shard.boundary, (self.x.shape[1] + 1,), precise=True, sparse=True)
        keys, links = _broadcast_links(self.shard) if shard.link_rows is None else _listed_links(self.shard)
        order = np.argsort(keys, kind="stable")
        known, starts = np.unique(keys[order], return_index=True)
        self.places = lookup_table(known)
        self.offsets = np.append(starts, len(keys))
        self.links = np.ascontiguousarray(links[order], np.int64)
        self.patterns = shard.total_pages
        self.cycles = config.pattern_order == "cycle" or (config.pattern_order is None and config.pattern == "static")
        # For each agent, then each out-slot: the sum of the values that it is sent, and their number.
        self.heard = np.zeros((shard.size + shard.out_slots, self.x.shape[1] + 1))

    def setup(self) -> Exchange[None]:
        self.up = self.hazards.watch(self.shard.pages[self.links[:, 0]], self.shard.known_pages[self.links[:, 1]])
        if (rows := self.shard.link_rows) is not None:
            self.patterns = int((yield Tally(maxima=[rows[:, 2].max(initial=0)])).maxima[0]) + 1

    def send(self, round: int) -> Array:
        window, outflow = self.config.window, self.heard[self.shard.size :]
        outflow[:] = 0
        self.last_links = _take_steps(
            self.places, self.offsets, self.links, self.config.seed, self.patterns, (round - 1) * window, window,
            self.cycles, self.up, self.x, self.heard,
        )  # fmt: skip
        return outflow

    def receive(self, round: int, inbox: Inbox) -> None:
        received = inbox.values * inbox.arrived[:, None]
        _finish(self.last_links, self.shard.boundary.in_pages, received, self.x, self.heard)

    def links_worked(self) -> float:
        """Return the mean for a window."""
        return len(self.links) / self.patterns * self.config.window

    def estimate(self) -> Array:
        return self.x


def _broadcast_links(shard: Shard) -> tuple[Array, Array]:
    """Return each link twice, as a source and a place in `heard`, under the numbers of its two ends."""
    (sources, targets), numbers = shard.link_ends(), shard.known_pages
    return np.concatenate([numbers[sources], numbers[targets]]), np.tile(np.column_stack([sources, targets]), (2, 1))


def _listed_links(shard: Shard) -> tuple[Array, Array]:
    assert shard.link_rows is not None
    numbers = shard.known_pages
    order = np.argsort(numbers)
    return shard.link_rows[:, 2], order[numbers.searchsorted(shard.link_rows[:, :2], sorter=order)]


@kernel()
def _update(agent: int, x: Array, heard: Array) -> None:
    if agent < len(x) and heard[agent, -1]:
        for column in range(x.shape[1]):
            x[agent, column] = (x[agent, column] + heard[agent, column]) / (1 + heard[agent, -1])
            heard[agent, column] = 0
        heard[agent, -1] = 0


@kernel(WHOLE_TABLE, INTEGERS, WHOLE_TABLE, "i8,i8,i8,i8,b1", FLAGS, TABLE, TABLE)
def _take_steps(
    places: Array, offsets: Array, links: Array, seed: int, patterns: int, done: int, steps: int,
    cycles: bool, up: Array, x: Array, heard: Array,
) -> Array:  # fmt: skip
    """Leave the last step's sums in `heard`, and return its links."""
    start = end = 0
    for step in range(done + 1, done + steps + 1):
        for link in range(start, end):
            _update(links[link, 1], x, heard)
        place = locate(places, (step - 1) % patterns if cycles else pick(seed, step, patterns))
        start, end = (offsets[place], offsets[place + 1]) if place >= 0 else (0, 0)
        for link in range(start, end):
            if len(up) and not up[link]:
                continue
            for column in range(x.shape[1]):
                heard[links[link, 1], column] += x[links[link, 0], column]
            heard[links[link, 1], -1] += 1
    return links[start:end]


@kernel(WHOLE_TABLE, INTEGERS, TABLE, TABLE, TABLE)
def _finish(links: Array, in_pages: Array, received: Array, x: Array, heard: Array) -> None:
    for slot, agent in enumerate(in_pages):
        for column in range(heard.shape[1]):
            heard[agent, column] += received[slot, column]
    for agent in in_pages:
        _update(agent, x, heard)
    for link in range(len(links)):
        _update(links[link, 1], x, heard)
