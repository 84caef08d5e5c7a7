"""One server's part in finding the end, and in moving from stage to stage.

The root gives an order, which travels down the tree. Its tallies go up the tree and come down again, a level a
round, and its swaps go to neighbours.
"""

import typing
from collections.abc import Callable

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.codec.frames import ALARM, DOWN, ORDER, SWAP, UP, Frame, encode, pack_swapped, unpack_swapped
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.protocols.plan import Stage
from p2p.store.state import InquiryState, MemberState
from p2p.termination.courier import Courier
from p2p.termination.inquiry import Inquiry
from p2p.termination.leader import Leader
from p2p.termination.orders import Order, add_up, decode_order
from p2p.termination.phases import MOVES, Move, Phase
from p2p.termination.tree import Place


class Host(typing.Protocol):
    """What a member needs of its server."""

    @property
    def stage(self) -> Stage: ...
    def report_to_the_root(self) -> Tally: ...
    def snapshot(self, round: int, stage: Stage) -> Array | None: ...
    def check(self, stage: Stage, snapshot: Array | None) -> Exchange[Check]: ...
    def enter(self, round: int, stage: Stage, checked: Array | None) -> None: ...
    def steer(self, round: int, steering: float) -> None: ...


class Member:
    """Carries out the root's orders on one server. It knows its place in the tree, and the frames that reach it."""

    def __init__(self, host: Host, place: Place, courier: Courier, new_leader: Callable[[int], Leader]) -> None:
        """`new_leader` takes the height of the tree."""
        self.host, self.courier, self._new_leader = host, courier, new_leader
        self.take_place(place)
        self.phase = Phase.BLANK
        self.order: Order | None = None
        self.inquiry: Inquiry | None = None
        self.now = MemberState(self.phase, 0)
        # It has nothing to do before the end of this round, unless a frame comes.
        self.next_duty = NEVER

    def take_place(self, place: Place) -> None:
        link_of = self.courier.link_of
        self.parent = None if place.parent is None else link_of[place.parent]
        self.children = [link_of[child] for child in place.children]
        self.height = place.tree_height
        self.leader = self._new_leader(self.height) if self.parent is None else None

    def start(self, round: int) -> None:
        """Begin after `round`, as every server does."""
        self.now = MemberState(self.phase, oldest_order=round)
        if self.leader:
            self._adopt(round, self.leader.first_order(round))
        self._plan_duty()

    def forget(self) -> None:
        """Lose all memory, or the tree that it was of. It then tells the root, whose order may be waiting for it."""
        self._move(Move.FORGET)
        self.leader = self.leader and self._new_leader(self.height)
        self.order, self.inquiry, self.now = None, None, MemberState(self.phase, NEVER)
        self.courier.seen = {}
        self._plan_duty()

    def rests(self, round: int) -> bool:
        return self.now.rest[0] < round <= self.now.rest[1]

    def step(self, round: int, arrived: list[tuple[int, memoryview]]) -> None:
        """At the end of a round, take in its frames and go as far as they allow."""
        if self.phase is Phase.FORGOTTEN:
            # It may have begun the last order before it forgot, and two snapshots must never mix in one check.
            self.now.oldest_order = round
            self._move(Move.RAISE_ALARM)
            self._raise_alarm(round, round)
        for link, frame in self.courier.incoming(arrived):
            self._take(round, link, frame)
        while self.order and self.phase in _STEPS and _STEPS[self.phase](self, round, self.order):
            pass
        self._plan_duty()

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
            self.courier.send(self.parent, Frame(ALARM, raised_in, 0))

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
        if order.stop:
            now.rest = (round, NEVER)
        self.courier.cancel_older(order.given)
        for child in self.children:
            self.courier.send(child, Frame(ORDER, order.given, 0, encode(order)))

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
        if not order.stop:
            is_late = round > order.given + self.height
            # However late the order, it works for a round first, or failing checks could keep it resting for ever.
            self.now.rest = (max(order.at, round + is_late), order.at + order.rests_for)
        self._move(Move.STOP if order.stop else Move.OBEY)
        return True

    def _begin_inquiry(self, round: int, order: Order) -> bool:
        if round < order.at:
            return False
        snapshot = self.host.snapshot(round, order.stage) if order.checks else None
        if order.checks and order.stage.name:
            self.now.checked = snapshot
        sums, maxima = (np.array(part, np.float64) for part in self.host.report_to_the_root())
        self.inquiry = self._new_inquiry(order, InquiryState(sums, maxima, snapshot, [], round))
        self._move(Move.TALLY)
        return True

    def _gather(self, round: int, order: Order) -> bool:
        inquiry, received = self.inquiry, self.now.received
        assert inquiry is not None and isinstance(inquiry.request, Tally)
        own, step = inquiry.request, inquiry.step
        if any((UP, step, child) not in received for child in self.children):
            return False
        subtree = add_up(own, [received[UP, step, child] for child in self.children])
        if self.parent is not None:
            self.courier.send(self.parent, Frame(UP, order.given, step, subtree.tobytes()))
            self._move(Move.REPORT)
            return True
        assert self.leader is not None
        totals = np.delete(subtree, np.s_[len(own.sums) : 2 * len(own.sums)])
        inquiry.answer(totals)
        if self.leader.has_slots_under_way(inquiry.reports):
            self._adopt(round, self.leader.once_slots_have_come(round))
        elif inquiry.request is None or (step == 0 and self.leader.calls_off(order, inquiry.reports)):
            self._adopt(round, self.leader.next_order(round, order, inquiry.reports, inquiry.check, totals.tobytes()))
        else:
            self._pass_down(order, step, totals)
        return True

    def _take_totals(self, round: int, order: Order) -> bool:
        assert self.inquiry is not None and self.parent is not None
        step = self.inquiry.step
        if (down := self.now.received.get((DOWN, step, self.parent))) is None:
            return False
        totals = np.frombuffer(down)
        self.inquiry.answer(totals)
        self._pass_down(order, step, totals)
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
        self._start_request(order)
        return True

    def _pass_down(self, order: Order, step: int, totals: Array) -> None:
        for child in self.children:
            self.courier.send(child, Frame(DOWN, order.given, step, totals.tobytes()))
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
                self.courier.send(self.courier.link_of[neighbour], Frame(SWAP, order.given, step, data))
        self._move(Move.SWAP)

    def _new_inquiry(self, order: Order, state: InquiryState) -> Inquiry:
        checks = order.checks or order.stop
        return Inquiry(state, (lambda snapshot: self.host.check(order.stage, snapshot)) if checks else None)

    def _plan_duty(self) -> None:
        self.next_duty = 0 if self.phase is Phase.FORGOTTEN else NEVER
        if self.order and self.phase is Phase.ORDERED:
            self.next_duty = self.order.given + self.height
        elif self.order and self.phase is Phase.READY:
            self.next_duty = self.order.at

    def earliest_end(self, round: int, may_forget: bool) -> int:
        """For the observer, on the root: the next round by which all servers could have stopped."""
        order, height = self.order, self.height
        if order and order.stop:
            return max(order.given + height, round + 1)
        # Reports come up the tree, and then the order to stop goes down. An alarm can bring an earlier look.
        look = min(order.at if order else 0, round + 1 + height if may_forget else NEVER // 2)
        return max(look + height, round + 1) + height

    def state(self) -> MemberState:
        now = self.now
        now.phase = int(self.phase)
        now.order = encode(self.order) if self.order else b""
        now.relays_seen = self.courier.seen
        now.inquiry = self.inquiry.state if self.inquiry else None
        return now

    def restore(self, state: MemberState) -> None:
        self.now, self.phase = state, Phase(state.phase)
        self.order = decode_order(state.order) if state.order else None
        self.courier.seen = state.relays_seen
        self._plan_duty()
        if self.order and state.inquiry:
            self.inquiry = self._new_inquiry(self.order, state.inquiry)


_STEPS: dict[Phase, Callable[[Member, int, Order], bool]] = {
    Phase.ORDERED: Member._obey,
    Phase.READY: Member._begin_inquiry,
    Phase.GATHERING: Member._gather,
    Phase.REPORTED: Member._take_totals,
    Phase.SWAPPING: Member._take_flows,
}
