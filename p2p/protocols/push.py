"""Push: each server solves its own block, and sends only the flows that changed most."""

import math

# The shares of the last round's residual that may stay in pages, and in flows not yet sent.
# Their sum is below 1, so some server always has work.
import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.shard import Links, Shard
from p2p.jit import FLOATS, INTEGERS, kernel
from p2p.problems.dialogue import Dialogue, Gather
from p2p.protocols.base import Inbox, Judge, PageRankProtocol, Protocol, Verdict
from p2p.protocols.relaxation import Relaxation, norm

_LEFT_IN_PAGES = 0.35
_LEFT_UNSENT = 0.6
# A round's work is about one sweep, so that no server waits long, but at least this many links.
_LEAST_WORK = 100_000


class PushJudge(Judge):
    """Tells every server the whole residual, which sets how fine its next work is."""

    def assess(self, round: int, reports: Array) -> Verdict:
        size, mass = reports.sum(axis=0)[:2].tolist()
        # Normalising can double a residual.
        estimate = 2 * size / (mass * (1 - self.config.damping)) if mass > 0 else math.inf
        return Verdict(estimate, order=(size,))


class Push(PageRankProtocol):
    """Solves y = (1-m) A y + m v by keeping its residual r, given the inflows last heard of.

    Flows are absolute: a server that lost its memory is put right when its neighbours repeat them.
    The estimate is y + r, whose residual is at most (1-m) (|r| + the flows that receivers lack).
    """

    judge = PushJudge
    sends = "changes"
    steered = True
    saved = ("pushed", "r", "mass", "inflow", "level")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.relaxation = Relaxation(shard.inner, config.damping * shard.scale)
        self.border = np.flatnonzero(shard.outer.offsets[1:] != shard.outer.offsets[:-1])
        self.border_links = Links(np.append(0, shard.outer.offsets[self.border + 1]), *shard.outer[1:])
        self.border_shares = shard.scale[self.border] * self.relaxation.gain[self.border]
        self.inflow = np.zeros(len(shard.boundary.in_pages))
        self._start_from(shard.initial)
        # Guesses from this server's own part, until it hears of the whole.
        self.level = norm(self.r) * shard.servers
        self.total_cost = self.relaxation.cost * shard.servers
        self.total_slots = shard.out_slots * shard.servers

    def _start_from(self, y: Array | None) -> None:
        shard, relaxation, damping = self.shard, self.relaxation, self.config.damping
        self.r = relaxation.padded(shard.teleport)
        self.r *= 1 - damping
        self.pushed, self.mass = np.zeros(len(self.r)), 0.0
        if y is not None:
            self.pushed, self.mass = relaxation.padded(y / relaxation.gain), float((y / relaxation.gain).sum())
            self.r[: shard.size] += damping * shard.to_own_pages(y * shard.scale) - y

    def setup(self) -> Dialogue[None]:
        sizes = yield Gather([self.relaxation.cost, self.shard.out_slots])
        self.total_cost, self.total_slots = sizes.sum(axis=0).tolist()
        self.level = 1 - self.config.damping

    def send(self, round: int) -> Array:
        threshold = _LEFT_IN_PAGES * self.level / max(self.total_cost, 1)
        budget = max(self.total_cost / self.shard.servers, _LEAST_WORK)
        self.mass += self.relaxation.relax(self.pushed, self.r, threshold, budget)
        if self.wire:
            self.wire.threshold = _LEFT_UNSENT * self.level / max(self.total_slots, 1)
        return self._outflow()

    def _outflow(self) -> Array:
        return self.border_links.spread(self.pushed[self.border] * self.border_shares, self.shard.out_slots)

    def receive(self, round: int, inbox: Inbox) -> None:
        _take_in(self.shard.boundary.in_pages, inbox.values, self.config.damping, self.inflow, self.r)

    def estimate(self) -> Array:
        return self.relaxation.gain * self.pushed[: self.shard.size] + self.r[: self.shard.size]

    def report(self) -> tuple[float, float]:
        """The mass leaves the gains out, which errs on the safe side."""
        return self.config.damping * (norm(self.r) + (self.wire.backlog if self.wire else 0)), self.mass

    def obey(self, round: int, order: tuple) -> None:
        (self.level,) = order

    def warm_start(self, round: int, estimate: Array) -> Array:
        self._start_from(estimate)
        return self._outflow()


@kernel(INTEGERS, FLOATS, "f8", FLOATS, FLOATS)
def _take_in(pages: Array, heard: Array, damping: float, inflow: Array, r: Array) -> None:
    for slot, page in enumerate(pages):
        r[page] += damping * (heard[slot] - inflow[slot])
        inflow[slot] = heard[slot]


def choose(config: Config) -> type[Protocol]:
    return Push
