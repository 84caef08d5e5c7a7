"""What each kind of wire puts into a message, and how it mends loss, repeats and reordering."""

import math
from abc import ABC, abstractmethod

import numpy as np

from p2p.arrays import Array, State
from p2p.network.encoding import NOTHING, pack_changes, pack_rows, unpack_changes, unpack_rows
from p2p.protocols.wire import Inbox, Wire


class Channel(ABC):
    """One server's end of a wire. `link` is a position in the list of neighbours."""

    # The arrays that a checkpoint holds, beside those of this class.
    saved: tuple[str, ...] = ()

    def __init__(self, wire: Wire, lossy: bool) -> None:
        self.wire, self.lossy = wire, lossy
        boundary = wire.boundary
        self.links, self.width = len(boundary.neighbours), math.prod(wire.shape)
        self.out_slices, self.in_slices = (
            [slice(*ends) for ends in zip(offsets[:-1].tolist(), offsets[1:].tolist())]
            for offsets in (boundary.out_offsets, boundary.in_offsets)
        )
        self.outgoing = np.zeros((len(boundary.out_pages), self.width))
        self.incoming = np.zeros((len(boundary.in_pages), self.width))
        self.out_shape = (len(self.outgoing), *wire.shape)
        self.inbox = Inbox(self.incoming.reshape(len(self.incoming), *wire.shape), [False] * self.links, boundary)
        self.newest = [0] * self.links

    def load(self, values: Array | None) -> None:
        """Take this round's rows from the protocol."""
        if values is not None:
            self.outgoing[:] = values.reshape(self.outgoing.shape)

    @abstractmethod
    def pack(self, link: int, round: int) -> tuple[Array, int]:
        """Return a message body, and the bytes that it would take on a network with no faults."""

    @abstractmethod
    def unpack(self, link: int, stamp: int, body: Array) -> None:
        """Take in a body that its sender packed in round `stamp`."""

    def consumed(self) -> None:
        """The protocol has seen the inbox."""
        self.inbox.heard_from[:] = [False] * self.links

    def reset(self, link: int) -> None:  # noqa: B027
        """Start both directions of a link afresh, because the neighbour did."""

    def prime(self, outflow: Array, inflow: Array) -> None:
        """Start from values that were handed over reliably."""
        self.load(outflow)
        self.inbox.values[:] = inflow

    def state(self) -> State:
        state = {name: getattr(self, name) for name in ("outgoing", "incoming", "newest", *self.saved)}
        return state | {"heard_from": self.inbox.heard_from, "wire": [self.wire.threshold, self.wire.backlog]}

    def restore(self, state: State) -> None:
        for name in ("outgoing", "incoming", "newest", *self.saved):
            getattr(self, name)[:] = state[name]
        self.inbox.heard_from[:] = state["heard_from"]
        self.wire.threshold, self.wire.backlog = state["wire"]


class Values(Channel):
    """Absolute values: safe to lose and to repeat. An empty body says that nothing changed."""

    fresh = False
    saved = ("loaded",)

    def __init__(self, wire: Wire, lossy: bool) -> None:
        super().__init__(wire, lossy)
        self.loaded = [False]

    def load(self, values: Array | None) -> None:
        super().load(values)
        self.fresh = values is not None
        self.loaded[0] |= self.fresh

    def pack(self, link: int, round: int) -> tuple[Array, int]:
        rows = self.outgoing[self.out_slices[link]]
        if not (len(rows) and (self.fresh or (self.lossy and self.loaded[0]))):
            return NOTHING, 0
        body = pack_rows(rows, False)
        return body, len(body) if self.fresh else 0

    def unpack(self, link: int, stamp: int, body: Array) -> None:
        if len(body) and stamp > self.newest[link]:
            self.newest[link], self.inbox.heard_from[link] = stamp, True
            unpack_rows(body, self.incoming[self.in_slices[link]], False)


class Increments(Channel):
    """Mass as plain increments: each one lost or repeated does lasting harm."""

    def load(self, values: Array | None) -> None:
        self.outgoing[:] = 0 if values is None else values.reshape(self.outgoing.shape)

    def pack(self, link: int, round: int) -> tuple[Array, int]:
        body = pack_rows(self.outgoing[self.out_slices[link]], True)
        return body, len(body)

    def unpack(self, link: int, stamp: int, body: Array) -> None:
        self.inbox.heard_from[link] = True
        unpack_rows(body, self.incoming[self.in_slices[link]], True)

    def consumed(self) -> None:
        super().consumed()
        self.incoming[:] = 0


class RunningSums(Increments):
    """Mass as the total sent so far, which turns loss into delay.

    What a large total cannot take in is carried over, so no mass is rounded away. A precise wire
    sends that too, or each round's share would lose a digit whenever the totals gain one.
    """

    saved = ("totals", "seen")

    def __init__(self, wire: Wire, lossy: bool) -> None:
        super().__init__(wire, lossy)
        wire.resolution = float(np.finfo(np.float64).eps) ** (1 + wire.precise)
        self.totals = np.zeros((len(self.outgoing), 2 * self.width))
        self.seen = np.zeros((len(self.incoming), (1 + wire.precise) * self.width))

    def load(self, values: Array | None) -> None:
        super().load(values)
        sent, carried = self.totals[:, : self.width], self.totals[:, self.width :]
        carried += self.outgoing
        grown = sent + carried
        carried -= grown - sent
        sent[:] = grown

    def pack(self, link: int, round: int) -> tuple[Array, int]:
        totals = np.ascontiguousarray(self.totals[self.out_slices[link], : self.seen.shape[1]])
        return pack_rows(totals, True), super().pack(link, round)[1]

    def unpack(self, link: int, stamp: int, body: Array) -> None:
        if len(body) and stamp > self.newest[link]:
            self.newest[link], self.inbox.heard_from[link] = stamp, True
            seen, incoming = self.seen[self.in_slices[link]], self.incoming[self.in_slices[link]]
            before = seen.copy()
            unpack_rows(body, seen, False)
            gained = seen - before
            incoming += gained[:, : self.width] + gained[:, self.width :] if self.wire.precise else gained

    def reset(self, link: int) -> None:
        self.totals[self.out_slices[link]] = self.seen[self.in_slices[link]] = 0


class Changes(Channel):
    """Values as short increments, where they changed by more than the wire's threshold."""

    saved: tuple[str, ...] = ("told",)

    def __init__(self, wire: Wire, lossy: bool) -> None:
        super().__init__(wire, lossy)
        self.told = np.zeros_like(self.outgoing)

    def pack(self, link: int, round: int) -> tuple[Array, int]:
        slots = self.out_slices[link]
        body = pack_changes(self.outgoing[slots].ravel(), self.told[slots].ravel(), self.wire.threshold)
        return body, len(body)

    def unpack(self, link: int, stamp: int, body: Array) -> None:
        if len(body):
            self.inbox.heard_from[link] = True
            unpack_changes(body, self.incoming[self.in_slices[link]].ravel())

    def consumed(self) -> None:
        super().consumed()
        self.wire.backlog = float(np.abs(self.outgoing - self._known()).sum())

    def _known(self) -> Array:
        return self.told

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.told[:] = self.outgoing


class AcknowledgedChanges(Changes):
    """Changes under an alternating bit: one batch is out at a time, and is resent only when missed.

    A body starts with a byte: bit 0 numbers the batch, and bit 1 the last batch taken in.
    """

    saved = ("told", "confirmed", "batch", "sent_in", "sent_bit", "taken_bit", "taken_stamp")

    def __init__(self, wire: Wire, lossy: bool) -> None:
        super().__init__(wire, lossy)
        self.confirmed = np.zeros_like(self.outgoing)
        self.batch = [NOTHING] * self.links
        self.sent_in, self.sent_bit, self.taken_bit, self.taken_stamp = ([0] * self.links for _ in range(4))

    def pack(self, link: int, round: int) -> tuple[Array, int]:
        body, plain = NOTHING, 0
        if not len(self.batch[link]):
            body, plain = super().pack(link, round)
            self.batch[link] = body
            self.sent_bit[link] ^= plain > 0
        elif self.newest[link] > self.sent_in[link]:
            body = self.batch[link]
        if len(body):
            self.sent_in[link] = round
        return np.concatenate([np.array([self.sent_bit[link] + 2 * self.taken_bit[link]], np.uint8), body]), plain

    def unpack(self, link: int, stamp: int, body: Array) -> None:
        acknowledged, bit = divmod(int(body[0]), 2)
        if stamp > self.newest[link]:
            self.newest[link] = stamp
            if len(self.batch[link]) and acknowledged == self.sent_bit[link]:
                self.batch[link] = NOTHING
                self.confirmed[self.out_slices[link]] = self.told[self.out_slices[link]]
        if len(body) > 1 and bit != self.taken_bit[link] and stamp > self.taken_stamp[link]:
            self.taken_bit[link], self.taken_stamp[link] = bit, stamp
            super().unpack(link, stamp, body[1:])

    def _known(self) -> Array:
        return self.confirmed

    def reset(self, link: int) -> None:
        self.told[self.out_slices[link]] = self.confirmed[self.out_slices[link]] = 0
        self.incoming[self.in_slices[link]] = 0
        self.batch[link], self.sent_bit[link], self.taken_bit[link] = NOTHING, 0, 0

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.confirmed[:] = self.outgoing


def open_channel(wire: Wire, lossy: bool, mended: bool) -> Channel:
    plain, mending = {
        "values": (Values, Values),
        "mass": (Increments, RunningSums),
        "changes": (Changes, AcknowledgedChanges),
    }[wire.kind]
    return (mending if mended else plain)(wire, lossy)
