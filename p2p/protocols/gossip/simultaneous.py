"""Gossip in which every page wakes with the same probability, one step a round."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Links, Shard
from p2p.jit import FLAGS, FLOATS, INTEGERS, LINKS, kernel
from p2p.problems.exchange import Exchange, at_once
from p2p.protocols.gossip.base import Gossip, gossip_teleport
from p2p.protocols.wire import Inbox
from p2p.randomness import WAKE, step_key, uniform


class SimultaneousGossip(Gossip):
    """`send` uses the links out of a waking page; `exchange` also those into it."""

    saved = ("x", "total", "terms", "steps", "held")
    saved_by_page = ("x", "total")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.wake = float(config.wake)
        self.exchange = config.rule == "exchange"
        self.rho = self.wake * (2 - self.wake) if self.exchange else self.wake
        # The paper prints the constant of `exchange` beside the matrices of `send`.
        self.assumed_rho = self.wake if config.rule == "send" else self.wake * (2 - self.wake)
        self.mh = gossip_teleport(self.assumed_rho, config.damping)
        self.leak_fails = 0.0
        self.lay_out()
        self.x = self.start_vector()
        self.total = self.x.copy()
        self.terms = 1
        self.steps = 0

    def lay_out(self) -> None:
        self.leak = self.shard.leak

    def restart_average(self) -> None:
        self.total, self.terms = self.x.copy(), 1

    def setup(self) -> Exchange[None]:
        if self.watch_links(may_keep_share=True):
            self.leak_fails = self.hazards.down_share
            self.mh = gossip_teleport(self.assumed_rho * (1 - self.leak_fails), self.config.damping)
        return at_once(None)

    def send(self, round: int) -> Array:
        outflow = np.zeros(self.shard.out_slots)
        self._start_step(outflow)
        while self.steps < round:
            self.work(round)
            self._finish_step(np.zeros(len(self.shard.boundary.in_pages)))
            self._start_step(outflow)
        return outflow

    def _start_step(self, outflow: Array) -> None:
        self.steps += 1
        self.key = step_key(self.config.seed, WAKE, self.steps)
        self.awake = _who_wakes(self.key, self.shard.pages, self.wake)
        self.moved = self.x.copy()
        foreign = self.shard.boundary.out_pages if self.exchange else self.shard.pages[:0]
        if len(self.held):
            released = self.released()
            self.moved += released[: self.shard.size]
            outflow += released[self.shard.size :]
        self._move(self.shard.outer, len(self.shard.inner.targets), _who_wakes(self.key, foreign, self.wake), outflow)

    def work(self, round: int) -> None:
        self._move(self.shard.inner, 0, self.awake if self.exchange else self.awake[:0], self.moved)
        partner_wake = self.wake if self.exchange else 0.0
        _leak(self.key, self.shard.pages, partner_wake, self.leak_fails, self.awake, self.leak, self.x, self.moved)

    def _move(self, links: Links, first: int, target_awake: Array, destination: Array) -> None:
        """`first` is the place of these links among all of the shard's."""
        up, held = self.up[first:], self.held[first:]
        _move_mass(*links, up, held, self.shard.scale, self.x, self.awake, target_awake, self.moved, destination)

    def receive(self, round: int, inbox: Inbox) -> None:
        self._finish_step(inbox.values)

    def _finish_step(self, inflow: Array) -> None:
        shard = self.shard
        _damp(self.moved, shard.boundary.in_pages, inflow, self.mh, shard.teleport, self.x, self.total)
        self.terms += 1

    def links_worked(self) -> float:
        """Return the mean for a step."""
        return self.rho * super().links_worked()

    def estimate(self) -> Array:
        return self.total / self.terms

    def current(self) -> Array:
        return self.x

    def restarted(self, round: int) -> None:
        self.steps = round - 1


@kernel("i8", INTEGERS, "f8")
def _who_wakes(key: int, pages: Array, wake: float) -> Array:
    awake = np.empty(len(pages), np.bool_)
    for at, page in enumerate(pages):
        awake[at] = uniform(key, page) < wake
    return awake


@kernel(LINKS, FLAGS, FLOATS, FLOATS, FLOATS, FLAGS, FLAGS, FLOATS, FLOATS)
def _move_mass(
    offsets: Array, targets: Array, weights: Array, up: Array, held: Array,
    scale: Array, x: Array, awake: Array, target_awake: Array, moved: Array, destination: Array,
) -> None:  # fmt: skip
    """Move shares of `x` out of `moved` along the links in use. `send` passes no `target_awake`."""
    for page in range(len(x)):
        if awake[page] or len(target_awake):
            share, sent = x[page] * scale[page], 0.0
            for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
                amount = share * weights[link] if len(weights) else share
                if not awake[page]:
                    amount *= target_awake[targets[link]]
                if not len(up) or up[link]:
                    destination[targets[link]] += amount
                    sent += amount
                elif len(held):
                    held[link] += amount
                    sent += amount
            moved[page] -= sent


@kernel("i8", INTEGERS, "f8,f8", FLAGS, FLOATS, FLOATS, FLOATS)
def _leak(
    key: int, pages: Array, partner_wake: float, fails: float, awake: Array, leak: Array, x: Array, moved: Array
) -> None:
    """A dangling page links to an imaginary partner, so that it loses its mass as often as a link is used."""
    for at, page in enumerate(pages):
        is_used = leak[at] and (awake[at] or uniform(key, -1 - page) < partner_wake)
        if is_used and not (fails and uniform(key, page + 2**32) < fails):
            moved[at] -= leak[at] * x[at]


@kernel(FLOATS, INTEGERS, FLOATS, "f8", FLOATS, FLOATS, FLOATS)
def _damp(moved: Array, in_pages: Array, inflow: Array, mh: float, v: Array, x: Array, total: Array) -> None:
    for slot, page in enumerate(in_pages):
        moved[page] += inflow[slot]
    for page in range(len(x)):
        x[page] = (1 - mh) * moved[page] + mh * v[page]
        total[page] += x[page]
