"""Push: each server solves its own block, and sends only the flows that changed most."""

import math
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Links, Shard
from p2p.jit import FLOATS, INTEGERS, kernel
from p2p.problems.exchange import Exchange, Tally
from p2p.protocols.base import PageRankProtocol, Protocol
from p2p.protocols.method import PageRankMethod
from p2p.protocols.relaxation import Relaxation, norm
from p2p.protocols.stop_tests import StopTest
from p2p.protocols.warm import awaited_at_start, still_awaited
from p2p.protocols.wire import Inbox

# The shares of the last round's residual that may stay in pages, and in flows not yet sent.
# Their sum is below 1, so some server always has work.
_LEFT_IN_PAGES = 0.35
_LEFT_UNSENT = 0.6
# A round's work is about one sweep, so that no server waits long, but at least this many links.
_LEAST_WORK = 100_000


class PushReport(NamedTuple):
    residual: float
    mass: float


class PushTest(StopTest):
    """Also tells every server the whole residual, which sets how fine its next work is."""

    steers = True

    def estimate(self, totals: Tally) -> float:
        residual, mass = PushReport(*totals.sums[:2])
        # Normalising can double a residual.
        return 2 * residual / (mass * (1 - self.config.damping)) if mass > 0 else math.inf

    def steering(self, totals: Tally) -> float:
        return PushReport(*totals.sums[:2]).residual


class PushMethod(PageRankMethod):
    stop_test = PushTest


class Push(PageRankProtocol):
    """Solves y = (1-m) A y + m v by keeping its residual r, given the inflows last heard of.

    Flows are absolute: a server that lost its memory is put right when its neighbours repeat them.
    The estimate is one more step from y, which also fills in the dangling pages. Its residual
    is at most (1-m) (|r| + the flows that receivers lack).
    """

    method = PushMethod
    sends = "changes"
    saved = ("pushed", "r", "mass", "inflow", "level", "awaited")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.relaxation = relaxation = Relaxation(shard.inner, config.damping * shard.scale, skip_dangling=True)
        border = np.flatnonzero((shard.outer.offsets[1:] != shard.outer.offsets[:-1]) & (relaxation.places >= 0))
        self.border_links = Links(np.append(0, shard.outer.offsets[1:][border]), *shard.outer[1:])
        self.border = relaxation.places[border]
        self.border_shares = shard.scale[border] * relaxation.gain[self.border]
        self.in_places = relaxation.places[shard.boundary.in_pages].astype(np.int64)
        self.inflow = np.zeros(len(shard.boundary.in_pages))
        self._start_from(shard.initial)
        self.awaited = awaited_at_start(shard)
        # Guesses from this server's own part, until it hears of the whole.
        self.level = norm(self.r) * shard.servers
        self.total_cost = self.relaxation.cost * shard.servers
        self.total_slots = shard.out_slots * shard.servers

    def _start_from(self, y: Array | None) -> None:
        shard, relaxation, damping = self.shard, self.relaxation, self.config.damping
        self.r = relaxation.packed(shard.teleport if y is None else (self._step(y) - y) / (1 - damping))
        self.r *= 1 - damping
        self.pushed = np.zeros(len(self.r)) if y is None else relaxation.packed(y)
        self.pushed[: relaxation.size] /= relaxation.gain
        skipped = shard.teleport.sum() - shard.teleport[relaxation.pages].sum()
        self.mass = float(self.pushed.sum() + (1 - damping) * skipped)

    def _step(self, y: Array) -> Array:
        shard, damping = self.shard, self.config.damping
        following = shard.to_own_pages(y * shard.scale)
        np.add.at(following, shard.boundary.in_pages, self.inflow)
        following *= damping
        following += (1 - damping) * shard.teleport
        return following

    def setup(self) -> Exchange[None]:
        self.total_cost, self.total_slots = (yield Tally([self.relaxation.cost, self.shard.out_slots])).sums
        self.level = 1 - self.config.damping

    def send(self, round: int) -> Array:
        if len(self.awaited):
            # The wire's threshold is still 0, so the flows go whole. One of 0 must be heard of too.
            return np.maximum(self._outflow(), 1e-50)
        threshold = _LEFT_IN_PAGES * self.level / max(self.total_cost, 1)
        budget = max(self.total_cost / self.shard.servers, _LEAST_WORK)
        self.mass += self.relaxation.relax(self.pushed, self.r, threshold, budget)
        if self.wire:
            self.wire.threshold = _LEFT_UNSENT * self.level / max(self.total_slots, 1)
        return self._outflow()

    def _outflow(self) -> Array:
        return self.border_links.spread(self.pushed[self.border] * self.border_shares, self.shard.out_slots)

    def receive(self, round: int, inbox: Inbox) -> None:
        self.awaited = still_awaited(self.awaited, round, inbox)
        _take_in(self.in_places, inbox.values, self.config.damping, self.inflow, self.r)

    def estimate(self) -> Array:
        if len(self.awaited):
            return self.start_vector()
        return self._step(self.relaxation.solution(self.pushed))

    def report(self) -> Tally:
        """The mass leaves out gains and most of what dangling pages get, which errs on the safe side."""
        residual = self.config.damping * (norm(self.r) + (self.wire.backlog if self.wire else 0))
        return Tally(PushReport(residual, self.mass))

    def steer(self, round: int, steering: float) -> None:
        self.level = steering

    def warm_start(self, round: int, estimate: Array) -> Array:
        self._start_from(estimate)
        self.awaited = self.awaited[:0]
        return self._outflow()


@kernel(INTEGERS, FLOATS, "f8", FLOATS, FLOATS)
def _take_in(pages: Array, heard: Array, damping: float, inflow: Array, r: Array) -> None:
    for slot, page in enumerate(pages):
        if page >= 0:
            r[page] += damping * (heard[slot] - inflow[slot])
        inflow[slot] = heard[slot]


def choose(config: Config) -> type[Protocol]:
    return Push
