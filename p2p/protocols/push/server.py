"""One server of push: how much it pushes, and how much it leaves unsent."""

from typing import Any

import numpy as np

from p2p.arrays import Array, State, padded
from p2p.config import Config
from p2p.graph.shard import Boundary, Shard
from p2p.graph.union import Union
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.protocols.base import Joinable, PageRankProtocol
from p2p.protocols.components.solver import suits
from p2p.protocols.following import Following
from p2p.protocols.method import DEFAULT_TOLERANCE, PageRankMethod
from p2p.protocols.push.kernels import around_here, flow_out, take_a_step, take_in
from p2p.protocols.push.rescaling import PushReport, PushTest, rescales
from p2p.protocols.push.whole_block import WholeBlock
from p2p.protocols.relaxation import Relaxation, packed_norm
from p2p.protocols.sums import norm
from p2p.protocols.warm import awaited_after_change, awaited_at_start, still_awaited
from p2p.protocols.wire import Inbox, Wire

# The shares of the residual around a server that may stay in pages, and in flows not yet sent.
# Their sum is below 1, so some server always has work. A small shard works hard to save messages. Once a sweep costs
# more than a round does, it pays to leave more in the pages. The shares are given at two costs of a sweep.
_SWEEP_COSTS = (300_000, 900_000)
_LEFT_IN_PAGES = (0.1, 0.5)
_LEFT_UNSENT = (0.8, 0.45)
# In a small web, more digits cost few bytes and save many rounds. So up to the first of these sizes, in pages as a
# server would guess them from its own, the share that is left unsent is scaled by this, and that in pages twice.
_SMALL_WEBS, _LEFT_IN_A_SMALL_WEB = (1000, 4000), 0.25
# A neighbour's residual is taken to shrink by this much in each round since it was heard of, by the server's clock.
# Among many servers, headers are nearly all of the traffic, and patience pays. So it is given for two numbers of them.
_SERVERS, _AGEING = (8, 64), (0.75, 0.85)
# A message's headers cost as much as many changes. So a link counts as this many more slots,
_SLOTS_A_MESSAGE = 120
# and waits until its changes add up to this many thresholds. Past the first of those numbers, that grows by this power.
_WORTH_A_MESSAGE, _GROWTH = 300, 0.3
# On the grid, messages to a hub merge if they go in the same round. A hub hears from this many times the root of the
# number of servers. It is told little but in every sixth round.
_HUB, TURN, _OUT_OF_TURN = 4, 6, 30.0
# A server keeps silent about changes that are under this share of what the tolerance allows it, by its mass.
_NEGLIGIBLE = 0.7
# A server that solves its block at once leaves this share of that unsent. All that it leaves shrinks, every so often.
_LEFT_UNSENT_AT_ONCE, _SHRINKING, _ROUNDS_TO_SHRINK = 0.5, 0.5, 16
# A round's work is at most this many sweeps, so that no server waits long, but at least this many links.
_MOST_SWEEPS = 20
_LEAST_WORK = 100_000


class PushMethod(PageRankMethod):
    stop_test = PushTest
    forgets_lies = sends_flows = takes_mirrors = True


class Push(Joinable, Following, PageRankProtocol):
    """Solves y = (1-m) A y + b m v by keeping its residual r, given the inflows last heard of.

    Each message tells the sender's residual, work and slots. From those of its neighbours and its own, a server
    sets how much residual is worth a push, and how large a change is worth sending.

    Flows are absolute: a server that lost its memory is put right when its neighbours repeat them.
    The estimate is one more step from y, which also fills in the dangling pages. Its residual
    is at most (1-m) (|r| + the flows that receivers lack).
    """

    method = PushMethod
    sends = "changes"
    saved = ("pushed", "r", "mass", "inflow", "around", "teleport_scale", "signed", "awaited", "is_whole")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        worth = _WORTH_A_MESSAGE * max(shard.servers / _SERVERS[0], 1) ** _GROWTH
        self.wire: Wire = Wire("changes", shard.boundary, worth=worth, listens=True)
        self.ageing = float(np.interp(shard.servers, _SERVERS, _AGEING))
        self.out_of_turn = np.empty(0)
        tolerance = config.tol or (0.0 if config.rounds else DEFAULT_TOLERANCE)
        self.negligible_share = _NEGLIGIBLE * tolerance * (1 - config.damping) / 2
        self._lay_out(self._block_for(shard, self._has_no_echo(shard)))
        self.inflow = np.zeros(len(shard.boundary.in_pages))
        # The neighbours' notes, aged.
        self.around = np.zeros((len(shard.boundary.neighbours), len(self.note)))
        self.teleport_scale = 1.0
        # The sum of the residual in this round and the one before.
        self.signed = (0.0, 0.0)
        self._start_from(shard.initial)
        self.awaited = awaited_at_start(shard)

    def setup(self) -> Exchange[None]:
        """On the grid, each server tells its neighbours how many it hears from."""
        if self.config.route == "grid":
            boundary = self.shard.boundary
            each = np.arange(len(boundary.neighbours) + 1)
            one_slot_each = Boundary(boundary.neighbours, each, each[1:], each, each[1:])
            senders = yield Swap(one_slot_each, np.full(len(each) - 1, len(boundary.senders)))
            self.out_of_turn = np.where(senders >= _HUB * self.shard.servers**0.5, _OUT_OF_TURN, 1.0)

    def can_join(self) -> bool:
        return not (len(self.awaited) or self.is_whole)

    @classmethod
    def joined(cls, parts: list[Any], union: Union) -> Joinable:
        from p2p.protocols.push.joined import JoinedPush

        return JoinedPush(parts, union)

    def _has_no_echo(self, shard: Shard) -> bool:
        """Whether nothing that it sends can come back, so that it may as well solve its block to the tolerance."""
        is_one_way = not (shard.out_slots and len(shard.boundary.in_pages)) and shard.present is None
        return (
            bool(self.negligible_share)
            and (shard.servers == 1 or (shard.servers == 2 and is_one_way))
            and suits(shard.inner)
        )

    def _block_for(self, shard: Shard, is_whole: bool) -> Relaxation | WholeBlock:
        shares = self.config.damping * shard.scale
        return WholeBlock(shard.inner, shares) if is_whole else Relaxation(shard.inner, shares, skip_dangling=True)

    def _lay_out(self, relaxation: Relaxation | WholeBlock) -> None:
        """Work out all that depends on the shard alone."""
        shard, self.relaxation, self.is_whole = self.shard, relaxation, isinstance(relaxation, WholeBlock)
        linking = np.flatnonzero(shard.outer.offsets[1:] != shard.outer.offsets[:-1])
        border = linking[relaxation.places_of(linking) >= 0]
        places, self.out_slots = relaxation.places_of(border), shard.out_slots
        shares = shard.scale[border] * relaxation.gain_at(places)
        self.border_arrays = np.append(0, shard.outer.offsets[1:][border]), *shard.outer[1:], places, shares
        self.in_links = shard.boundary.in_links
        self.in_places = relaxation.places_of(self.in_links.targets)
        slots = shard.out_slots + _SLOTS_A_MESSAGE * np.count_nonzero(np.diff(shard.boundary.out_offsets))
        self.note = self.wire.note = np.array([0, relaxation.cost, slots], np.float64)
        pages = shard.servers * (shard.size if shard.present is None else np.count_nonzero(shard.present))
        care = float(np.interp(pages, _SMALL_WEBS, (_LEFT_IN_A_SMALL_WEB, 1.0)))
        self.left_in_pages = care**2 * float(np.interp(relaxation.cost, _SWEEP_COSTS, _LEFT_IN_PAGES))
        self.left_unsent = care * float(np.interp(relaxation.cost, _SWEEP_COSTS, _LEFT_UNSENT))
        self.budget = max(_MOST_SWEEPS * relaxation.cost, _LEAST_WORK)
        self.pushing_teleport = float(shard.teleport[relaxation.pages].sum())
        self.skipped_teleport = float(shard.teleport.sum()) - self.pushing_teleport

    def follow(self, shard: Shard) -> None:
        """Keep y, and work out its residual on the new links. What came from a neighbour that is gone is taken back."""
        relaxation, y = self.relaxation, self.relaxation.solution(self.pushed)
        if shard.inner is not self.shard.inner or not np.array_equal(shard.scale, self.shard.scale):
            relaxation = self._block_for(shard, self._has_no_echo(shard))
        self.inflow = shard.heeded(self.in_rows_for(shard, self.inflow))
        self.around = padded(self.around, len(shard.boundary.neighbours))
        self.around[shard.gone] = 0
        self.awaited = awaited_after_change(self.awaited, shard)
        self.move_to(shard)
        self._lay_out(relaxation)
        self._start_from(y)

    def _start_from(self, y: Array | None) -> None:
        shard, relaxation, damping = self.shard, self.relaxation, self.config.damping
        self.r = relaxation.packed(shard.teleport if y is None else (self._step(y) - y) / (1 - damping))
        self.r *= 1 - damping
        self.pushed = np.zeros(len(self.r))
        if y is not None:
            self.pushed[: relaxation.size] = y[relaxation.pages] / relaxation.gain_at(slice(None))
        self.mass = float(self.pushed.sum() + (1 - damping) * self.teleport_scale * self.skipped_teleport)

    def _step(self, y: Array) -> Array:
        shard, damping, following = self.shard, self.config.damping, np.zeros(len(y))
        source = (1 - damping) * self.teleport_scale
        take_a_step(
            *shard.inner, *self.in_links, y, shard.scale, self.inflow, damping, source, shard.teleport, following
        )
        return following

    def send(self, round: int) -> Array:
        self.relaxation.links_worked = 0
        # While it waits, the wire's threshold is still 0, so the flows go whole.
        if not len(self.awaited):
            if isinstance(self.relaxation, WholeBlock):
                self._settle(self.relaxation, round)
            else:
                self._relax(self.relaxation)
        if len(self.out_of_turn):
            self.wire.reluctance = self.out_of_turn if round % TURN else self.out_of_turn[:0]
        outflow = np.zeros(self.out_slots)
        signed = flow_out(*self.border_arrays, self.pushed, outflow, self.inflow, self.r, self.config.damping)
        self.signed = (signed, self.signed[0])
        return outflow

    def _relax(self, relaxation: Relaxation) -> None:
        wire = self.wire
        residual, cost, slots = around_here(self.r, wire.backlog, self.note, self.around)
        self.mass += relaxation.relax(self.pushed, self.r, self.left_in_pages * residual / max(cost, 1), self.budget)
        wire.threshold = self.left_unsent * residual / max(slots, 1)
        wire.negligible = self.negligible_share * abs(self.mass)

    def _settle(self, block: WholeBlock, round: int) -> None:
        """Leave about what the tolerance allows, in pages and unsent. That shrinks, in case the stop asks for more."""
        allowed = self.negligible_share * _SHRINKING ** (round // _ROUNDS_TO_SHRINK)
        if norm(self.r) > allowed * abs(self.mass):
            block.settle(self.pushed, self.r, allowed)
            self.mass = float(self.pushed.sum())
        self.note[0] = self._residual()
        self.wire.negligible = _LEFT_UNSENT_AT_ONCE * allowed * abs(self.mass)
        self.wire.threshold = self.wire.negligible / max(self.note[2], 1)

    def links_worked(self) -> float:
        return self.relaxation.links_worked + len(self.shard.outer.targets)

    def _residual(self) -> float:
        return (norm if self.is_whole else packed_norm)(self.r) + self.wire.backlog

    def receive(self, round: int, inbox: Inbox) -> None:
        if len(self.awaited):
            self.awaited = still_awaited(self.awaited, round, inbox)
        heard, (offsets, _, shares) = self.shard.heeded(inbox.values), self.in_links
        take_in(
            offsets, self.in_places, shares, heard, self.config.damping, self.inflow, self.r, inbox.heard_from,
            inbox.notes, self.ageing**self.wire.elapsed, self.around,
        )  # fmt: skip

    def estimate(self) -> Array:
        if len(self.awaited):
            return self.start_vector()
        # Where every page has its residual at hand, one more step is to add that.
        estimate = self.pushed + self.r if self.is_whole else self._step(self.relaxation.solution(self.pushed))
        estimate /= self.teleport_scale
        return estimate

    def report(self) -> Tally:
        damping, relaxation = self.config.damping, self.relaxation
        residual = damping * (self._residual() + self.wire.unconfirmed)
        # Over all servers, that is the sum of the estimate.
        mass = damping * relaxation.total(self.pushed)
        mass += (1 - damping) * self.teleport_scale * (self.pushing_teleport + self.skipped_teleport)
        report = PushReport(residual, mass, *self.signed, (1 - damping) * self.pushing_teleport)
        return Tally(report if rescales(self.config) else report[:3])

    def steer(self, round: int, steering: float) -> None:
        if step := (1 - self.config.damping) * (steering - self.teleport_scale):
            self.r += step * self.relaxation.packed(self.shard.teleport)
            self.mass += step * self.skipped_teleport
            self.teleport_scale = steering

    def restore(self, state: State) -> None:
        """A run that had another tolerance, or was of an earlier release, may have solved its block the other way."""
        is_whole = self.is_whole
        super().restore(state)
        if state.get("is_whole", False) != is_whole:
            y = self.pushed if state.get("is_whole") else self._block_for(self.shard, False).solution(self.pushed)
            self.is_whole = is_whole
            self._start_from(y)

    def warm_start(self, round: int, estimate: Array) -> Array:
        self._start_from(estimate)
        self.awaited = self.awaited[:0]
        outflow = np.zeros(self.out_slots)
        flow_out(*self.border_arrays, self.pushed, outflow, self.inflow, self.r, self.config.damping)
        return outflow
