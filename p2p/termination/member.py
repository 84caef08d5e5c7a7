"""One server's part in finding the end, and in moving from stage to stage.

The root gives an order, which travels down the tree. Its tallies go up the tree and come down again, a level a
round, and its swaps go to neighbours.
"""

import typing
from collections.abc import Callable

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.protocols.plan import Stage
from p2p.store.state import CourierState, InquiryState, MemberState
from p2p.termination.courier import EAGER_ROUNDS, Courier, next_try
from p2p.termination.frames import (
    ALARM,
    DOWN,
    ORDER,
    SWAP,
    UP,
    Frame,
    Order,
    add_up,
    decode_order,
    encode,
    pack_swapped,
    unpack_swapped,
)
from p2p.termination.inquiry import Inquiry
from p2p.termination.leader import Leader
from p2p.termination.link_needs import LinkNeeds, Needs
from p2p.termination.phases import MOVES, Move, Phase
from p2p.termination.tree import Place


class Host(typing.Protocol):
    """What a member needs of its server."""

    @property
    def stage(self) -> Stage: ...
    def report(self) -> Tally: ...
    def snapshot(self, stage: Stage) -> Array | None: ...
    def check(self, stage: Stage, snapshot: Array | None) -> Exchange[Check]: ...
    def enter(self, round: int, stage: Stage, checked: Array | None) -> None: ...
    def steer(self, round: int, steering: float) -> None: ...


class Member:
    """Carries out the root's orders on one server. It knows its place in the tree, and the frames that reach it."""

    def __init__(
        self,
        host: Host,
        place: Place,
        links: Array,
        has_slots: Array,
        courier: Courier,
        new_leader: Callable[[], Leader],
    ) -> None:
        self.host, self.place, self.courier = host, place, courier
        self.parent = None if place.parent is None else courier.link_of[place.parent]
        self.children = [courier.link_of[child] for child in place.children]
        self.height, self._new_leader = place.tree_height, new_leader
        self.leader = new_leader() if self.parent is None else None
        self.phase = Phase.BLANK
        self.order: Order | None = None
        self.inquiry: Inquiry | None = None
        self.now = MemberState(self.phase, 0, 0)
        # <promises
        self.links = links
        self._planned, self._frame_sizes, self._stages = links["planned"], links["frames"], links["stage"]
        self.link_needs = LinkNeeds(links, has_slots, self.parent, self.children)
        self.punctual = courier.round_trip == 2 and not courier.lossy
        # promises>

    def start(self, round: int) -> None:
        """Begin after `round`, as every server does."""
        self.now = MemberState(self.phase, oldest_order=round, base=round - self.height)
        if self.leader:
            self._adopt(round, self.leader.first_order(round))
        self._plan_links(round)

    def forget(self) -> None:
        """Lose all memory. Once the server is up again it tells the root, whose order may be waiting for it."""
        self._move(Move.FORGET)
        self.courier.restore(CourierState())
        self.leader = self.leader and self._new_leader()
        self.order, self.inquiry, self.now = None, None, MemberState(self.phase, NEVER, 0)
        self.links["rest_until"] = 0

    def rests(self, round: int) -> bool:
        order = self.order
        if order is None or not (order.rests or order.stop):
            return False
        return order.stop is not None or order.at < round <= self.now.base + 2 * self.height

    def outgoing(self, round: int) -> list[bytes]:
        """Return this round's frames in the order of the links, and note their sizes there."""
        frames = self.courier.outgoing(round, self._planned.tolist())
        for link, data in frames.items():
            self._frame_sizes[link] = len(data)
        if frames:
            self._plan_links(round)
        return list(frames.values())

    def finish(self, round: int, arrived: list[tuple[int, memoryview]]) -> None:
        """At the end of a round, take in its frames and go as far as they allow."""
        if self.phase is Phase.FORGOTTEN:
            # It may have begun the last order before it forgot, and two snapshots must never mix in one check.
            self.now.oldest_order = self.now.base = round
            self._move(Move.RAISE_ALARM)
            self._raise_alarm(round, round)
        for link, frame in self.courier.incoming(round, arrived):
            self._take(round, link, frame)
        while self.order and self.phase in _STEPS and _STEPS[self.phase](self, round, self.order):
            pass
        self._plan_links(round)

    def _move(self, move: Move) -> None:
        self.phase = MOVES[self.phase, move]

    def _take(self, round: int, link: int, frame: Frame) -> None:
        if frame.kind == ALARM:
            self._raise_alarm(round, frame.order)
        elif frame.kind == ORDER and frame.order >= self.now.oldest_order:
            self._adopt(round, decode_order(frame.data))
        elif self.order and frame.order == self.order.given and frame.kind != ORDER:
            self.now.received[frame.kind, frame.step, link] = frame.data

    def _raise_alarm(self, round: int, raised_in: int) -> None:
        if self.leader and (self.order is None or raised_in > self.order.given):
            self._adopt(round, self.leader.after_alarm(round))
        elif self.parent is not None and raised_in > self.now.last_alarm:
            self.now.last_alarm = raised_in
            self.courier.send(self.parent, Frame(ALARM, raised_in, 0), round + 1)

    def _adopt(self, round: int, order: Order) -> None:
        now = self.now
        now.oldest_order = order.given + 1
        if order.checked >= 0 and not (self.inquiry and self.order and self.order.given == order.checked):
            # It has lost the vector that was certified, so the run cannot end on it.
            self._raise_alarm(round, max(round, order.given + 1))
            return
        if order.checked < 0:
            self.inquiry = None
        elif self.inquiry and self.inquiry.request is not None:
            self.inquiry.answer(np.frombuffer(order.totals))
        self._move(Move.ADOPT)
        self.order, now.received = order, {}
        now.base, now.has_swapped = order.at, False
        self.courier.cancel_older(order.given)
        for child in self.children:
            self.courier.send(child, Frame(ORDER, order.given, 0, encode(order)), round + 1)

    # A step for each phase. Each makes its move if it can, and says whether it did.

    def _obey(self, round: int, order: Order) -> bool:
        # All obey in the same round, unless the order comes late.
        if round < order.given + self.height:
            return False
        if order.stage.began > self.host.stage.began:
            self.host.enter(round, order.stage, self.now.checked)
            self.now.checked = None
        if order.steering is not None:
            self.host.steer(round, order.steering)
        self._move(Move.STOP if order.stop else Move.OBEY)
        return True

    def _begin_inquiry(self, round: int, order: Order) -> bool:
        if round < order.at:
            return False
        snapshot = self.host.snapshot(order.stage) if order.checks else None
        if order.checks and order.stage.name:
            self.now.checked = snapshot
        sums, maxima = (np.array(part, np.float64) for part in self.host.report())
        self.inquiry = self._new_inquiry(order, InquiryState(sums, maxima, snapshot, []))
        self._move(Move.TALLY)
        return True

    def _gather(self, round: int, order: Order) -> bool:
        inquiry, received = self.inquiry, self.now.received
        assert inquiry is not None and isinstance(inquiry.request, Tally)
        own, step = inquiry.request, inquiry.step
        if any((UP, step, child) not in received for child in self.children):
            return False
        if self.leader and round < self.now.base + self.height:
            return False
        subtree = add_up(own, [received[UP, step, child] for child in self.children])
        if self.parent is not None:
            self.courier.send(
                self.parent, Frame(UP, order.given, step, subtree.tobytes()), self.now.base + self.place.height + 1
            )
            self._move(Move.REPORT)
            return True
        assert self.leader is not None
        totals = np.delete(subtree, np.s_[len(own.sums) : 2 * len(own.sums)])
        inquiry.answer(totals)
        if inquiry.request is None or (step == 0 and self.leader.calls_off(order, inquiry.reports)):
            self._adopt(round, self.leader.next_order(round, order, inquiry.reports, inquiry.check, totals.tobytes()))
        else:
            self._pass_down(round, order, step, np.append(round + self.height, totals))
        return True

    def _take_totals(self, round: int, order: Order) -> bool:
        assert self.inquiry is not None and self.parent is not None
        step = self.inquiry.step
        if (down := self.now.received.get((DOWN, step, self.parent))) is None:
            return False
        totals = np.frombuffer(down)
        self.inquiry.answer(totals[1:])
        self._pass_down(round, order, step, totals)
        return True

    def _take_flows(self, round: int, order: Order) -> bool:
        inquiry, received = self.inquiry, self.now.received
        assert inquiry is not None and isinstance(inquiry.request, Swap)
        swap, boundary = inquiry.request, inquiry.request.boundary
        if len(received) < len(boundary.senders):
            return False
        keys = [(SWAP, inquiry.step, self.courier.link_of[sender]) for sender in boundary.senders]
        if not all(key in received for key in keys):
            return False
        inquiry.answer(unpack_swapped([received.pop(key) for key in keys], boundary.in_offsets, swap.values))
        self.now.base, self.now.has_swapped = self.now.base + 1, True
        self._start_request(order)
        return True

    def _pass_down(self, round: int, order: Order, step: int, totals: Array) -> None:
        self.now.base = int(totals[0])
        for child in self.children:
            self.courier.send(child, Frame(DOWN, order.given, step, totals.tobytes()), round + 1)
        self._start_request(order)

    def _start_request(self, order: Order) -> None:
        """Start on what the inquiry asks for next."""
        assert self.inquiry is not None
        swap, step = self.inquiry.request, self.inquiry.step
        if not isinstance(swap, Swap):
            self._move(Move.TALLY)
            return
        for neighbour, data in zip(swap.boundary.neighbours, pack_swapped(swap.values, swap.boundary.out_offsets)):
            if data:
                self.courier.send(
                    self.courier.link_of[neighbour], Frame(SWAP, order.given, step, data), self.now.base + 1
                )
        self._move(Move.SWAP)

    def _new_inquiry(self, order: Order, state: InquiryState) -> Inquiry:
        checks = order.checks or order.stop
        return Inquiry(state, (lambda snapshot: self.host.check(order.stage, snapshot)) if checks else None)

    def _plan_links(self, round: int) -> None:
        """Tell each link the first round in which a frame may need it."""
        now, order, height, place = self.now, self.order, self.height, self.place
        swapping = self.phase is Phase.SWAPPING
        base = min(now.base + swapping, NEVER // 2)
        following = base + 2 * height + 1
        with_slots = self._need_for_slots(following, swapping)
        to_children = base + height + place.depth + 1
        has_reported = order is None or self.phase is Phase.REPORTED
        to_parent = following if has_reported else base + place.height + 1
        if self.courier.lossy:
            # A link that waits for a frame must be able to acknowledge it.
            to_children = min(to_children, base + 2)
            to_parent = min(to_parent, base + 2)
        # A link that is needed already speaks in every round. After a long wait, it speaks less often.
        backs_off_in = NEVER if self.punctual else base + EAGER_ROUNDS
        overdue_by = round if round >= backs_off_in else -NEVER
        rest_from = rest_until = 0
        if order and (order.rests or order.stop):
            rest_from = round + 1 if order.stop else order.at + 1
            rest_until = following
        retry, unwatched_until = next_try(round, round - base), following + 2 * height
        needs = Needs(with_slots, to_children, to_parent, overdue_by, retry, unwatched_until, rest_from, rest_until)
        first_need = self.link_needs.write(needs, self.courier.waiting())
        now.wake = min(self._next_duty(round), max(first_need, backs_off_in))

    def _need_for_slots(self, following: int, swapping: bool) -> int:
        """Links with slots are needed for the swap, and again for a stage that may follow the check."""
        now, order, needed = self.now, self.order, NEVER
        if order and not order.stop and order.stage.began > self.host.stage.began:
            needed = order.stage.began + 1
        elif order is None or (order.checks and (order.stage.name or not (swapping or now.has_swapped))):
            needed = following
        elif len(self.links) and self._stages[0] < 0:
            # With no wire, nothing else keeps them from falling silent for good.
            needed = following
        return min(needed, now.base + 1) if self.courier.lossy and swapping else needed

    def _next_duty(self, round: int) -> int:
        """Return the round in which it has something to do, even if no frame comes."""
        if self.order and self.phase is Phase.ORDERED:
            return self.order.given + self.height
        if self.order and self.phase in (Phase.READY, Phase.STOPPED):
            return self.order.at
        return self.now.base + self.height if self.leader and self.order else NEVER

    def earliest_end(self, round: int) -> int:
        """For the observer, on the root: the next round by which all servers could have stopped."""
        order = self.order
        if order is None:
            return round + 2 * self.height + 1
        if order.stop:
            expected = order.given + self.height
        else:
            expected = min(self.now.base, NEVER // 2) + (2 if order.checks else 4) * self.height
        return expected if expected > round else round + 1 + (round - expected) // 8

    def state(self) -> MemberState:
        now = self.now
        now.phase = int(self.phase)
        now.order = encode(self.order) if self.order else b""
        now.courier = self.courier.state()
        now.inquiry = self.inquiry.state if self.inquiry else None
        return now

    def restore(self, state: MemberState) -> None:
        self.now, self.phase = state, Phase(state.phase)
        self.order = decode_order(state.order) if state.order else None
        self.courier.restore(state.courier)
        if self.order and state.inquiry:
            self.inquiry = self._new_inquiry(self.order, state.inquiry)


_STEPS: dict[Phase, Callable[[Member, int, Order], bool]] = {
    Phase.ORDERED: Member._obey,
    Phase.READY: Member._begin_inquiry,
    Phase.GATHERING: Member._gather,
    Phase.REPORTED: Member._take_totals,
    Phase.SWAPPING: Member._take_flows,
}
