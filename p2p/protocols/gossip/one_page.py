"""Gossip in which one page wakes in each step, at a cost of that page's links.

Between two touches, u = x - v of a page only shrinks by 1-mh a step. So each page keeps the step
that it was last brought up to, and its value and running sum catch up in closed form.
"""

import math

import numpy as np

from p2p.arrays import Array, offsets_of, sum_by
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, FLOATS, INTEGERS, LINKS, TABLE, WHOLE_TABLE, kernel
from p2p.problems.exchange import Exchange, at_once
from p2p.protocols.gossip.base import Gossip, gossip_teleport
from p2p.protocols.lookup import locate, lookup_table
from p2p.protocols.wire import Inbox
from p2p.randomness import pick

# Columns of the lazy state: x - v, its sum over time, and the step that both are valid at.
_EXCESS, _SUM, _STEP = range(3)


class OnePageGossip(Gossip):
    """A round is `window` steps. Mass for other servers arrives at its end, undamped on the way."""

    saved = ("lazy", "steps", "skipped", "held")
    saved_by_page = ("lazy",)
    saved_when_live = ("averaged_from",)

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        exchange = config.rule == "exchange"
        self.rho = min(1.0, (2 if exchange else 1) / shard.total_pages)
        # The paper prints the constant of `exchange` beside the matrices of `send`.
        assumed_rho = min(1.0, 2 / shard.total_pages) if config.rule == "as-printed" else self.rho
        mh = gossip_teleport(assumed_rho, config.damping)
        self.log_decay = math.log1p(-mh) if mh < 1 else -math.inf
        self.lazy = np.zeros((shard.size, 3))
        self.lazy[:, _EXCESS] = self.lazy[:, _SUM] = self.start_vector() - shard.teleport
        self.steps = self.skipped = self.averaged_from = 0
        self.lay_out()

    def lay_out(self) -> None:
        shard, exchange = self.shard, self.config.rule == "exchange"
        self.leak = shard.leak
        self.places = lookup_table(shard.known_pages if exchange else shard.pages)
        # For each page, then each out-slot: the sources of the links into it, their weights, and their places.
        self.in_links: tuple[Array, ...] = (
            np.empty(0, np.int64),
            np.empty(0, np.int64),
            np.empty(0),
            np.empty(0, np.int64),
        )
        if exchange:
            sources, targets = shard.link_ends()
            # Repeats of a link are one, or the second would take its share of what the first had left.
            _, first, merged = np.unique(targets << 32 | sources, return_index=True, return_inverse=True)
            offsets = offsets_of(np.bincount(targets[first], minlength=shard.size + shard.out_slots))
            self.in_links = (offsets, sources[first], sum_by(merged, shard.link_weights(), len(first)), first)

    def follow(self, shard: Shard) -> None:
        self.lazy = _caught_up(self.lazy, self.steps, self.log_decay)
        self.lazy[:, _EXCESS] -= shard.teleport - self.shard.teleport
        super().follow(shard)

    def restart_average(self) -> None:
        self.lazy = _caught_up(self.lazy, self.steps, self.log_decay)
        self.lazy[:, _SUM], self.averaged_from = self.lazy[:, _EXCESS], self.steps

    def setup(self) -> Exchange[None]:
        self.watch_links(may_keep_share=False)
        return at_once(None)

    def send(self, round: int) -> Array:
        shard = self.shard
        outflow = np.zeros(shard.out_slots)
        if len(self.held):
            released, outflow = np.split(self.released(), [shard.size])
            # It arrives in the step before, so that the average counts it in the first step that can pass it on.
            _absorb(np.arange(shard.size), released, self.steps - 1, self.log_decay, self.lazy)
        last = round * self.config.window - self.skipped
        _take_steps(
            *shard.inner, *shard.outer, *self.in_links, self.up, self.held, shard.scale, self.leak, shard.teleport,
            self.places, shard.total_pages, self.config.seed, self.steps, last, self.skipped, self.log_decay,
            self.lazy, outflow,
        )  # fmt: skip
        self.steps = last
        return outflow

    def receive(self, round: int, inbox: Inbox) -> None:
        _absorb(self.shard.boundary.in_pages, inbox.values, self.steps - 1, self.log_decay, self.lazy)

    def links_worked(self) -> float:
        """Return the mean for a window."""
        return self.rho * self.config.window * super().links_worked()

    def estimate(self) -> Array:
        sums = _caught_up(self.lazy, self.steps, self.log_decay)[:, _SUM]
        return self.shard.teleport + sums / (self.steps - self.averaged_from + 1)

    def current(self) -> Array:
        return self.shard.teleport + _caught_up(self.lazy, self.steps, self.log_decay)[:, _EXCESS]

    def restarted(self, round: int) -> None:
        self.skipped = (round - 1) * self.config.window - self.steps


@kernel()
def _catch_up(lazy: Array, page: int, step: int, log_decay: float) -> None:
    gap = step - lazy[page, _STEP]
    if gap > 0:
        lost = -math.expm1(gap * log_decay)
        lazy[page, _SUM] += lazy[page, _EXCESS] * lost / math.expm1(-log_decay)
        lazy[page, _EXCESS] *= 1 - lost
        lazy[page, _STEP] = step


@kernel(TABLE, "i8", "f8")
def _caught_up(lazy: Array, step: int, log_decay: float) -> Array:
    lazy = lazy.copy()
    for page in range(len(lazy)):
        _catch_up(lazy, page, step, log_decay)
    return lazy


@kernel(INTEGERS, FLOATS, "i8", "f8", TABLE)
def _absorb(pages: Array, inflow: Array, step: int, log_decay: float, lazy: Array) -> None:
    for slot, page in enumerate(pages):
        if inflow[slot]:
            _catch_up(lazy, page, step, log_decay)
            lazy[page, _EXCESS] += inflow[slot]


@kernel()
def _hold(held: Array, link: int, amount: float) -> float:
    """Let mass wait for a link that is down. Return what goes back to its page, where mass cannot wait."""
    if not len(held):
        return amount
    held[link] += amount
    return 0.0


@kernel(
    LINKS, LINKS, INTEGERS, INTEGERS, FLOATS, INTEGERS, FLAGS, FLOATS,
    FLOATS, FLOATS, FLOATS, WHOLE_TABLE, "i8,i8,i8,i8,i8,f8", TABLE, FLOATS,
)  # fmt: skip
def _take_steps(
    offsets: Array, targets: Array, weights: Array,
    outer_offsets: Array, outer_targets: Array, outer_weights: Array,
    in_offsets: Array, in_sources: Array, in_weights: Array, in_places: Array, up: Array, held: Array,
    scale: Array, leak: Array, v: Array, places: Array,
    total_pages: int, seed: int, first: int, last: int, skipped: int, log_decay: float,
    lazy: Array, outflow: Array,
) -> None:  # fmt: skip
    """Every transfer of a step is a share of x(k), so each value is read before it is added to."""
    size, exchange = len(lazy), len(in_offsets) > 0
    for step in range(first, last):
        waking = pick(seed, step + skipped + 1, total_pages)
        page = locate(places, waking)
        own = 0 <= page < size
        if own:
            _catch_up(lazy, page, step, log_decay)
            value = v[page] + lazy[page, _EXCESS]
        if exchange:
            # A dangling page's partner is the next page, so that it leaks with probability 2/n.
            partner = locate(places, (waking - 1) % total_pages) if total_pages > 1 else -1
            leaking = 0.0
            if 0 <= partner < size and leak[partner]:
                _catch_up(lazy, partner, step, log_decay)
                leaking = leak[partner] * (v[partner] + lazy[partner, _EXCESS])
            if page >= 0:
                gained = 0.0
                for link in range(in_offsets[page], in_offsets[page + 1]):
                    source = in_sources[link]
                    if source != page:
                        _catch_up(lazy, np.int64(source), step, log_decay)
                        amount = (v[source] + lazy[source, _EXCESS]) * scale[source] * in_weights[link]
                        lazy[source, _EXCESS] -= amount
                        if len(up) and not up[in_places[link]]:
                            lazy[source, _EXCESS] += _hold(held, in_places[link], amount)
                        else:
                            gained += amount
                if own:
                    lazy[page, _EXCESS] += gained
                else:
                    outflow[page - size] += gained
            if leaking:
                lazy[partner, _EXCESS] -= leaking
        if own:
            lazy[page, _EXCESS] -= value
            share = value * scale[page]
            for link in range(offsets[page], offsets[page + 1]):
                amount = share * weights[link] if len(weights) else share
                if len(up) and not up[link]:
                    lazy[page, _EXCESS] += _hold(held, link, amount)
                else:
                    _catch_up(lazy, np.int64(targets[link]), step, log_decay)
                    lazy[targets[link], _EXCESS] += amount
            for link in range(outer_offsets[page], outer_offsets[page + 1]):
                amount = share * outer_weights[link] if len(outer_weights) else share
                if len(up) and not up[len(targets) + link]:
                    lazy[page, _EXCESS] += _hold(held, len(targets) + link, amount)
                else:
                    outflow[outer_targets[link]] += amount
