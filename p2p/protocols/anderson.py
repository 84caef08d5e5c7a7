"""Block solves whose flows are mixed by Anderson's method: few rounds, in each of which all servers talk to all.

In a step, each server solves its block for the inflows h, and sends its new outflows f. With them go its share of the
certificate, and of the inner products of the last few e = (1-m) (f - h). All servers add those up in the same order,
and so both ends of every link mix the same next h. A step that gains too little falls back on the best flows so far.
"""

import math
import zlib

import numpy as np

from p2p.arrays import Array, offsets_of, padded, places_after_growth
from p2p.config import Config
from p2p.config.conditions import conditions_of
from p2p.errors import InputError
from p2p.graph.shard import Boundary, Shard
from p2p.problems.base import Check
from p2p.problems.certificate import Parts, SharedFlows, can_do_without_exchange, parts_of
from p2p.protocols import find_method
from p2p.protocols.base import PageRankProtocol, Protocol, SelfCertifying
from p2p.protocols.blocks import block_solver
from p2p.protocols.method import PageRankMethod
from p2p.protocols.mixing import inner_products, mixed, mixing_weights, sum_of_rows
from p2p.protocols.wire import Inbox, Wire

_WINDOW = 9
# A server's own residual may be this share of m times the least so far, over the number of servers.
_LEFT_IN_A_BLOCK = 0.25
# What every server tells every other, after the flows.
_STEP, _CHECKSUM, _SIZE, _SIGNED, _MASS, _MAGNITUDE, _PRODUCTS = range(7)
_TOLD = _PRODUCTS + _WINDOW


class AndersonMethod(PageRankMethod):
    takes_mirrors = talks_to_all = True

    def check_settings(self) -> None:
        super().check_settings()
        needs_the_same = "both ends of a link must mix the very same numbers"
        if self.conditions.forgets:
            raise InputError(f"faults: anderson cannot mend a loss of memory, as {needs_the_same}; push can")
        if self.conditions.liars:
            raise InputError(f"faults.liar: anderson does not take it, as {needs_the_same}; push does")
        if self.config.payload in ("float32", "changes"):
            raise InputError(f"payload: anderson sends float64, as {needs_the_same}")

    def certifies_itself(self) -> bool:
        return self.control == "peers" and can_do_without_exchange(self.config.damping, self.limits().tolerance)

    def own_tolerance(self) -> float | None:
        return None if self.certifies_itself() else super().own_tolerance()


class Anderson(SelfCertifying, PageRankProtocol):
    """A step takes a round, or waits until all its messages have come.

    A server can then be a step ahead of another. So where messages can be lost or late, each has its last two steps.
    """

    method = AndersonMethod
    saved = (
        "y", "step", "is_sent", "rows", "told", "flows", "errors", "products", "shared", "best", "best_flows",
        "fell_back", "is_awaited", "checksum", "totals",
    )  # fmt: skip

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        method = find_method(config, "anderson")
        self.tolerance = method.limits().tolerance if method.certifies_itself() else None
        self.block = block_solver(shard.inner, config.damping * shard.scale)
        self.y = np.zeros(shard.size) if shard.initial is None else shard.initial.copy()
        self.step, self.is_sent, self.fell_back, self.checksum, self.best = 1, False, True, 0, 1 - config.damping
        # Another server has gone on to its step, as after a resume with a new tolerance. It cannot then stop before.
        self.is_awaited = False
        # Flows are those of the out-slots, and then those of the in-slots. `shared` is h.
        slots = shard.out_slots + len(shard.boundary.in_pages)
        self.shared, self.best_flows = np.zeros(slots), np.zeros(slots)
        self.flows, self.errors = np.zeros((_WINDOW, slots)), np.zeros((_WINDOW, shard.out_slots))
        self.products = np.zeros((_WINDOW, _WINDOW))
        # Its own numbers in this step, and those of all servers in the last. NaN shows that they cannot certify.
        self.told, self.totals = np.zeros(_TOLD), np.full(_TOLD, np.nan)
        self._open_wire(1 + (conditions_of(config).unreliable or config.schedule == "async"))

    def _open_wire(self, steps_a_message: int) -> None:
        shard, linked = self.shard, self.shard.boundary
        others = (*linked.neighbours, *sorted(set(range(shard.servers)) - {shard.server, *linked.neighbours}))
        out_offsets, in_offsets = (
            offsets_of(padded(np.diff(offsets), len(others)) + _TOLD)
            for offsets in (linked.out_offsets, linked.in_offsets)
        )
        self.out_flows = places_after_growth(linked.out_offsets, out_offsets)
        self.in_flows = places_after_growth(linked.in_offsets, in_offsets)
        self.out_told, self.in_told = (
            offsets[1:, None] - _TOLD + np.arange(_TOLD) for offsets in (out_offsets, in_offsets)
        )
        self.by_server = np.argsort([*others, shard.server])
        boundary = Boundary(others, out_offsets, np.zeros(out_offsets[-1]), in_offsets, np.zeros(in_offsets[-1]))
        self.wire = Wire("values", boundary, (steps_a_message,), reliable=True)
        self.rows = np.zeros((out_offsets[-1], steps_a_message))

    def send(self, round: int) -> Array | None:
        self.block.links_worked = 0
        if self.is_sent or self.verdict():
            return None
        shard, damping, newest = self.shard, self.config.damping, self.step % _WINDOW
        told_flows, heard_flows = np.split(self.shared, [shard.out_slots])
        # A given start must first hear its inflows.
        if self.step > 1 or shard.initial is None:
            self._solve_block(heard_flows)
        outflow = self.flows[newest, : shard.out_slots] = shard.to_other_servers(self.y * shard.scale)
        self.errors[newest] = damping * (outflow - told_flows)
        parts = parts_of(shard, self.y, SharedFlows(heard_flows, told_flows, self.errors[:0], 0), damping, 1.0)
        certified = self.step, self.checksum, parts.size, parts.signed, parts.mass, parts.magnitude
        self.told = np.append(certified, inner_products(self.errors, newest))
        column = self.rows[:, self.step % self.rows.shape[1]]
        column[self.out_flows], column[self.out_told] = outflow, self.told
        self.is_sent = True
        return self.rows

    def _solve_block(self, inflow: Array) -> None:
        shard, damping = self.shard, self.config.damping
        arriving = shard.to_own_pages(self.y * shard.scale) + shard.from_other_servers(inflow)
        residual = damping * arriving + (1 - damping) * shard.teleport - self.y
        allowed = max(_LEFT_IN_A_BLOCK * (1 - damping) * self.best / shard.servers, 1e-18 * np.abs(self.y).sum())
        if (size := np.abs(residual).sum()) > allowed:
            self.y = self.y + self.block.solve(residual, allowed / size)

    def links_worked(self) -> float:
        return self.block.links_worked and self.block.links_worked + super().links_worked()

    def receive(self, round: int, inbox: Inbox) -> None:
        column = inbox.values[:, self.step % self.rows.shape[1]]
        told = np.vstack([column[self.in_told], self.told])[self.by_server]
        self.is_awaited = bool((told[:, _STEP] == self.step).any())
        if not self.is_sent or (told[:, _STEP] != self.step).any():
            return
        newest, totals = self.step % _WINDOW, sum_of_rows(told)
        self.flows[newest, self.shard.out_slots :] = column[self.in_flows]
        self.products[newest] = self.products[:, newest] = totals[_PRODUCTS:]
        self.totals = totals if (told[:, _CHECKSUM] == self.checksum).all() else np.full(_TOLD, np.nan)
        self._mix(newest, float(totals[_SIZE]))
        self.step, self.is_sent, self.is_awaited = self.step + 1, False, False

    def _mix(self, newest: int, size: float) -> None:
        is_good = size <= self.config.damping * self.best or self.fell_back
        if size < self.best or self.step == 1:
            self.best, self.best_flows = size, self.flows[newest].copy()
        window = np.arange(max(self.step - _WINDOW, 0) + 1, self.step + 1) % _WINDOW
        weights = mixing_weights(self.products[np.ix_(window, window)]) if is_good else np.empty(0)
        self.fell_back = not len(weights)
        self.shared = self.best_flows if self.fell_back else mixed(self.flows, window, weights)
        self.checksum = zlib.crc32(weights.tobytes(), self.checksum)

    def _parts(self) -> Parts:
        size, signed, mass, magnitude = self.totals[_SIZE:_PRODUCTS].tolist()
        return Parts(size, size, 0, signed, mass, magnitude)

    def verdict(self) -> Check | None:
        if self.is_sent or self.is_awaited or self.tolerance is None:
            return None
        bound = self._parts().bound(self.config.damping)
        return Check(bound, self.y / self.totals[_MASS]) if bound <= self.tolerance else None

    def estimate(self) -> Array:
        return self.y

    def error_estimate(self) -> float:
        """The last bound, without its allowance for rounding."""
        bound = self._parts()._replace(magnitude=0).bound(self.config.damping)
        return bound / self.shard.servers if math.isfinite(bound) else math.inf


def choose(config: Config) -> type[Protocol]:
    return Anderson
