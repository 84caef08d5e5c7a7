"""One server's part in finding the end, and in moving from stage to stage.

The root gives an order, which travels down the tree. Its tallies go up the tree and come down again, a level a
round, and its swaps go to neighbours. Each step has a `base`, the round after which it starts. From that a server
knows when it will need each link, and the link can be silent until then. A late step only costs empty messages.
"""

import typing
from collections.abc import Callable

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.control.courier import EAGER_ROUNDS, Courier, next_try
from p2p.control.frames import (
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
from p2p.control.leader import Leader
from p2p.control.link_needs import LinkNeeds, Needs
from p2p.control.task import Task
from p2p.control.tree import Place
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.protocols.plan import Stage
from p2p.store.state import CourierState, PeerState, TaskState


class Host(typing.Protocol):
    """What a peer needs of its server."""

    @property
    def stage(self) -> Stage: ...
    def report(self) -> Tally: ...
    def snapshot(self, stage: Stage) -> Array | None: ...
    def check(self, stage: Stage, snapshot: Array | None) -> Exchange[Check]: ...
    def enter(self, round: int, stage: Stage, checked: Array | None) -> None: ...
    def steer(self, round: int, steering: float) -> None: ...


class Peer:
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
        """`has_slots` says which of `links` carry data, and so the swaps."""
        self.host = host
        self.place = place
        self.links = links
        # Picking a field out of records is slow, so these views are kept.
        self._planned, self._frame_sizes, self._stages = links["planned"], links["frames"], links["stage"]
        self.courier = courier
        self.parent = None if place.parent is None else courier.link_of[place.parent]
        self.children = [courier.link_of[child] for child in place.children]
        self.link_needs = LinkNeeds(links, has_slots, self.parent, self.children)
        self.height, self._new_leader = place.tree_height, new_leader
        # Every order then reaches all servers in time for them to obey it in the same round.
        self.punctual = courier.round_trip == 2 and not courier.lossy
        self.leader = new_leader() if self.parent is None else None
        self.order: Order | None = None
        self.task: Task | None = None
        self.now = PeerState(0, 0)

    def start(self, round: int) -> None:
        """Begin after `round`, as every server does."""
        self.now = PeerState(oldest_order=round, base=round - self.height)
        if self.leader:
            self._adopt(round, self.leader.first_order(round))
        self._plan_links(round)

    def forget(self) -> None:
        """Lose all memory. Once the server is up again it tells the root, whose order may be waiting for it."""
        self.courier.restore(CourierState())
        self.leader = self.leader and self._new_leader()
        self.order, self.task, self.now = None, None, PeerState(NEVER, 0)
        self.links["rest_until"] = 0

    @property
    def stopped(self) -> bool:
        return self.order is not None and self.order.stop is not None and self.now.obeyed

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
        if self.now.oldest_order == NEVER:
            # It may have begun the last order before it forgot, and two snapshots must never mix in one check.
            self.now.oldest_order = self.now.base = round
            self._raise_alarm(round, round)
        for link, frame in self.courier.incoming(round, arrived):
            self._take(round, link, frame)
        while self.order and self._advance(round, self.order):
            pass
        self._plan_links(round)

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
        if order.checked >= 0 and not (self.task and self.order and self.order.given == order.checked):
            # It has lost the vector that was certified, so the run cannot end on it.
            now.oldest_order = order.given + 1
            self._raise_alarm(round, max(round, order.given + 1))
            return
        if order.checked < 0:
            self.task = None
        elif self.task and self.task.request is not None:
            self.task.answer(np.frombuffer(order.totals))
        self.order = order
        now.oldest_order = order.given + 1
        now.base = order.at
        now.received = {}
        now.obeyed = now.has_sent = now.has_swapped = False
        self.courier.cancel_older(order.given)
        for child in self.children:
            self.courier.send(child, Frame(ORDER, order.given, 0, encode(order)), round + 1)

    def _advance(self, round: int, order: Order) -> bool:
        """Take one step if it can be taken, and say whether it was."""
        now = self.now
        if not now.obeyed:
            # All obey in the same round, unless the order comes late.
            if round < order.given + self.height:
                return False
            if order.stage.began > self.host.stage.began:
                self.host.enter(round, order.stage, now.checked)
                now.checked = None
            if order.steering is not None:
                self.host.steer(round, order.steering)
            now.obeyed = True
        if order.stop or round < order.at:
            return False
        if self.task is None:
            snapshot = self.host.snapshot(order.stage) if order.checks else None
            now.checked = snapshot if order.checks and order.stage.name else now.checked
            sums, maxima = (np.array(part, np.float64) for part in self.host.report())
            self.task = self._task(order, TaskState(sums, maxima, snapshot, []))
        if isinstance(self.task.request, Swap):
            return self._swap(self.task, order, self.task.request)
        return isinstance(self.task.request, Tally) and self._tally(round, self.task, order, self.task.request)

    def _task(self, order: Order, state: TaskState) -> Task:
        return Task(
            state, (lambda snapshot: self.host.check(order.stage, snapshot)) if order.checks or order.stop else None
        )

    def _swap(self, task: Task, order: Order, request: Swap) -> bool:
        now, boundary, step = self.now, request.boundary, task.step
        link_of = self.courier.link_of
        if not now.has_sent:
            now.has_sent = True
            for neighbour, data in zip(boundary.neighbours, pack_swapped(request.values, boundary.out_offsets)):
                if data:
                    self.courier.send(link_of[neighbour], Frame(SWAP, order.given, step, data), now.base + 1)
        if len(now.received) < len(boundary.senders):
            return False
        keys = [(SWAP, step, link_of[sender]) for sender in boundary.senders]
        if not all(key in now.received for key in keys):
            return False
        task.answer(unpack_swapped([now.received.pop(key) for key in keys], boundary.in_offsets, request.values))
        now.base, now.has_sent, now.has_swapped = now.base + 1, False, True
        return True

    def _tally(self, round: int, task: Task, order: Order, request: Tally) -> bool:
        now, step = self.now, task.step
        if self.parent is not None and now.has_sent:
            if (down := now.received.get((DOWN, step, self.parent))) is None:
                return False
            numbers = np.frombuffer(down)
            task.answer(numbers[1:])
            self._pass_down(round, order, step, numbers)
            return True
        if any((UP, step, child) not in now.received for child in self.children):
            return False
        if self.leader and round < now.base + self.height:
            return False
        subtree = add_up(request, [now.received[UP, step, child] for child in self.children])
        if self.parent is not None:
            self.courier.send(
                self.parent, Frame(UP, order.given, step, subtree.tobytes()), now.base + self.place.height + 1
            )
            now.has_sent = True
            return True
        totals = np.delete(subtree, np.s_[len(request.sums) : 2 * len(request.sums)])
        task.answer(totals)
        if task.request is not None and not (self.leader and step == 0 and self.leader.calls_off(order, task.reports)):
            self._pass_down(round, order, step, np.append(round + self.height, totals))
        elif self.leader:
            self._adopt(round, self.leader.next_order(round, order, task.reports, task.check, totals.tobytes()))
        return True

    def _pass_down(self, round: int, order: Order, step: int, numbers: Array) -> None:
        """`numbers` is the next step's base, then the totals."""
        self.now.base, self.now.has_sent = int(numbers[0]), False
        for child in self.children:
            self.courier.send(child, Frame(DOWN, order.given, step, numbers.tobytes()), round + 1)

    def _plan_links(self, round: int) -> None:
        """Tell each link the first round in which a frame may need it."""
        now, order, height, place = self.now, self.order, self.height, self.place
        swapping = self.task is not None and isinstance(self.task.request, Swap)
        base = min(now.base + swapping, NEVER // 2)
        following = base + 2 * height + 1
        with_slots = self._need_for_slots(following, swapping)
        to_children = base + height + place.depth + 1
        has_reported = order is None or (now.has_sent and not swapping)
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
        order = self.order
        if order is None:
            return NEVER
        if not self.now.obeyed:
            return order.given + self.height
        if self.task is None or order.stop:
            return order.at
        return self.now.base + self.height if self.leader else NEVER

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

    def state(self) -> PeerState:
        now = self.now
        now.order = encode(self.order) if self.order else b""
        now.courier = self.courier.state()
        now.task = self.task.state if self.task else None
        return now

    def restore(self, state: PeerState) -> None:
        self.now = state
        self.order = decode_order(state.order) if state.order else None
        self.courier.restore(state.courier)
        if self.order and state.task:
            self.task = self._task(self.order, state.task)
