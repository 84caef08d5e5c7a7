"""What a wire of values or of mass puts into a message, and how it mends loss, repeats and reordering."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from p2p.arrays import Array, State, places_after_growth
from p2p.codec.encoding import pack_rows, unpack_rows, write_rows
from p2p.graph.union import Union, share
from p2p.jit import BYTES, FLAGS, INTEGERS, TABLE, copy_bytes, kernel
from p2p.link.retries import body_is_unconfirmed, takes_a_body
from p2p.link.service import Service
from p2p.link.state import BODY, LINK
from p2p.problems.certificate import SharedFlows
from p2p.protocols.wire import Inbox, Wire

_OF_THE_WIRE = ("threshold", "negligible", "backlog", "unconfirmed", "clock")
_ALWAYS_SAVED = ("outgoing", "incoming", "heard", "notes")


class Channel(ABC):
    """One server's end of a wire. One call packs for all its neighbours, and one unpacks."""

    # The arrays that a checkpoint holds, beside those of this class.
    saved: tuple[str, ...] = ()
    # Those that go by out-slot, and by in-slot. The others go by link.
    by_out_slot: tuple[str, ...] = ("outgoing",)
    by_in_slot: tuple[str, ...] = ("incoming",)
    for_all_links: tuple[str, ...] = ()

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        """`links` has a record for each neighbour of the wire's boundary, and then perhaps others.

        With `retries`, a body goes again until it is acknowledged.
        """
        boundary = wire.boundary
        self.wire, self.links, self.retries = wire, links[: len(boundary.neighbours)], retries
        self.is_punctual = service.punctual
        self.number: type = np.float32 if service.payload == "float32" else np.float64
        self.out_offsets, self.in_offsets = boundary.out_offsets, boundary.in_offsets
        self.width = math.prod(wire.row_shape)
        self.outgoing = np.zeros((len(boundary.out_pages), self.width))
        self.incoming = np.zeros((len(boundary.in_pages), self.width))
        self.out_shape = (len(self.outgoing), *wire.row_shape)
        self.heard = np.zeros(len(self.links), bool)
        self.notes = np.zeros((len(self.links), len(wire.note)))
        self._take_views()

    def _take_views(self) -> None:
        wire = self.wire
        rows = self.incoming.reshape(len(self.incoming), *wire.row_shape)
        self.inbox = Inbox(
            rows, self.heard, wire.boundary, self.notes, wire.layout.split(rows) if wire.layout else None
        )

    def stand_in_for(self, parts: list[Any], union: Union) -> None:
        """Take the state of the channels of several servers, and share it with them from now on."""
        first_links = union.neighbours.tolist()
        for name in (*_ALWAYS_SAVED, *self.saved):
            if name in (*self.by_out_slot, *self.by_in_slot):
                if getattr(self, name).size:
                    share(self, parts, name, union.out_slots if name in self.by_out_slot else union.in_slots)
                continue
            whole = getattr(self, name)
            for part, first in zip(parts, first_links):
                own = getattr(part, name)
                view = whole if name in self.for_all_links else whole[first : first + len(own)]
                view[:] = own
                setattr(part, name, view)
        for channel in (self, *parts):
            channel._take_views()

    @property
    def acknowledges(self) -> bool:
        """Whether it needs to hear what has arrived."""
        return self.retries

    @property
    def is_steady(self) -> bool:
        """Whether each link with slots has a body in every round."""
        return self.wire.steady

    @abstractmethod
    def pack(self, round: int, values: Array | None) -> Array:
        """Take the protocol's rows. Return the bodies of the links that speak, and note their sizes there."""

    @abstractmethod
    def unpack(self, bodies: Array, buffer: Array) -> None: ...

    def consumed(self) -> None:
        """The protocol has seen the inbox."""
        self.heard.fill(False)

    def reset(self, link: int) -> None:  # noqa: B027
        """Start both directions of a link afresh, because the neighbour did."""

    def prime(self, outflow: Array, inflow: Array) -> None:
        """Start from values that were handed over while loading."""
        self.inbox.values[:] = inflow

    def shared_flows(self) -> SharedFlows | None:
        """Return the values that both ends of its links hold, if it can vouch for them."""
        return None

    def _if_punctual(self, told: Array) -> SharedFlows | None:
        """All that is told is then heard in the same round."""
        told = told.astype(np.float64).ravel()
        return SharedFlows(self.incoming.ravel(), told, np.empty((0, len(told))), 0) if self.is_punctual else None

    def take_over(self, old: "Channel") -> None:
        """Go on from a channel of the same kind, whose links have since gained slots, or been joined by others."""
        out_places = places_after_growth(old.out_offsets, self.out_offsets), len(self.outgoing)
        in_places = places_after_growth(old.in_offsets, self.in_offsets), len(self.incoming)
        for name in (*_ALWAYS_SAVED, *self.saved):
            ours, theirs = getattr(self, name), getattr(old, name)
            if name not in (*self.by_out_slot, *self.by_in_slot):
                ours[: len(theirs)] = theirs
            elif theirs.size:
                places, slots = out_places if name in self.by_out_slot else in_places
                copies = len(theirs) if name.endswith("_states") else 1
                ours.reshape(copies, slots, -1)[:, places] = theirs.reshape(copies, len(places), -1)

    def out_slots(self, link: int) -> slice:
        return slice(*self.out_offsets[link : link + 2])

    def in_slots(self, link: int) -> slice:
        return slice(*self.in_offsets[link : link + 2])

    def state(self) -> State:
        arrays = {name: getattr(self, name) for name in (*_ALWAYS_SAVED, *self.saved)}
        return arrays | {name: getattr(self.wire, name) for name in _OF_THE_WIRE}

    def restore(self, state: State) -> None:
        for name, value in state.items():
            if name in _OF_THE_WIRE:
                setattr(self.wire, name, value)
            else:
                getattr(self, name)[:] = value


class Values(Channel):
    """Absolute values: safe to lose and to repeat."""

    saved, for_all_links = ("fresh", "loaded"), ("loaded",)

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        super().__init__(wire, links, service, retries)
        # For each link, whether values wait for it. And whether the protocol has given any yet.
        self.fresh = np.zeros(len(self.links), bool)
        self.loaded = np.zeros(1, bool)
        self.outgoing = self.outgoing.astype(self.number)

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            self.outgoing.reshape(self.out_shape)[...] = values
            self.loaded[0] = True
        return _pack_values(
            round, self.links, self.out_offsets, self.outgoing, self.fresh, values is not None, self.wire.sparse,
            self.retries,
        )  # fmt: skip

    def unpack(self, bodies: Array, buffer: Array) -> None:
        rows: Array = self.incoming.astype(self.number, copy=False)
        _unpack_newest(bodies, buffer, self.in_offsets, rows, self.heard)
        if rows is not self.incoming:
            self.incoming[:] = rows

    def shared_flows(self) -> SharedFlows | None:
        return self._if_punctual(self.outgoing)

    def reset(self, link: int) -> None:
        """The last values still hold, and the neighbour has forgotten them."""
        self.fresh[link] |= self.loaded[0] and not self.wire.sparse


class Increments(Channel):
    """Mass as plain increments: each one lost or repeated does lasting harm. What float32 rounds off goes later."""

    saved: tuple[str, ...] = ("rounded_off",)
    by_out_slot: tuple[str, ...] = ("outgoing", "rounded_off")

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        super().__init__(wire, links, service, retries)
        self.rounded_off = np.zeros(self.outgoing.shape if self.number is np.float32 else 0)

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            values = values.reshape(self.outgoing.shape)
            values = self._rounded(values) if self.number is np.float32 else values
            self.outgoing += values
        increments: Array = self.outgoing.astype(self.number, copy=False)
        return _pack_mass(
            round, self.links, self.out_offsets, self.outgoing, increments, self._totals(values), self.wire.steady,
            self.retries,
        )  # fmt: skip

    def _rounded(self, values: Array) -> Array:
        """A slot with no new mass stays empty, and keeps what was rounded off for its next."""
        amounts = values + self.rounded_off
        rounded = np.where(values != 0, amounts, 0).astype(np.float32)
        self.rounded_off[:] = amounts - rounded
        return rounded

    def _totals(self, values: Array | None) -> Array:
        """Return what is sent in place of the increments, if anything is."""
        return np.empty((0, 0), self.number)

    def unpack(self, bodies: Array, buffer: Array) -> None:
        arrived: Array = np.zeros(self.incoming.shape, self.number)
        _unpack_increments(bodies, buffer, self.in_offsets, arrived, self.heard)
        self.incoming += arrived

    def consumed(self) -> None:
        self.heard.fill(False)
        self.incoming.fill(0)


class RunningSums(Increments):
    """Mass as the total sent so far, which turns loss into delay.

    What a large total cannot take in is carried over, so no mass is rounded away. A precise wire
    sends that too, or each round's share would lose a digit whenever the totals gain one.
    """

    saved = (*Increments.saved, "totals", "seen")
    by_out_slot, by_in_slot = (*Increments.by_out_slot, "totals"), ("incoming", "seen")

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        super().__init__(wire, links, service, retries)
        wire.resolution = float(np.spacing(self.number(1))) ** (1 + wire.precise)
        self.totals = np.zeros((len(self.outgoing), 2 * self.width))
        self.seen: Array = np.zeros((len(self.incoming), (1 + wire.precise) * self.width), self.number)

    def _totals(self, values: Array | None) -> Array:
        if values is not None:
            amounts = np.ascontiguousarray(values, np.float64).reshape(self.outgoing.shape)
            _add_to_totals(amounts, self.totals, self.number is np.float32)
        return np.ascontiguousarray(self.totals[:, : self.seen.shape[1]], self.number)

    def unpack(self, bodies: Array, buffer: Array) -> None:
        before = self.seen.astype(np.float64)
        _unpack_newest(bodies, buffer, self.in_offsets, self.seen, self.heard)
        gained = self.seen - before
        self.incoming += gained[:, : self.width] + gained[:, self.width :] if self.wire.precise else gained

    def reset(self, link: int) -> None:
        self.totals[self.out_slots(link)] = self.seen[self.in_slots(link)] = 0


@kernel()
def any_in(rows: Array, start: int, end: int) -> bool:
    for slot in range(start, end):
        for column in range(rows.shape[1]):
            if rows[slot, column] != 0:
                return True
    return False


@kernel("i8", LINK, INTEGERS, TABLE, FLAGS, "b1,b1,b1")
def _pack_values(
    round: int, links: Array, offsets: Array, rows: Array, fresh: Array, given: bool, sparse: bool, retries: bool
) -> Array:
    out, at = np.empty(8 * rows.size, np.uint8), 0
    for index in range(len(links)):
        link, start, end = links[index], offsets[index], offsets[index + 1]
        if given:
            fresh[index] = not sparse or any_in(rows, start, end)
        if takes_a_body(link) and start < end and (fresh[index] or (link.repeats and body_is_unconfirmed(link))):
            link.size = write_rows(out, at, rows, start, end, False) - at
            at += link.size
            if fresh[index]:
                link.plain, link.body_news, fresh[index] = link.size, round * retries, False
    return out if at == len(out) else out[:at]


@kernel(BODY, BYTES, INTEGERS, TABLE, FLAGS)
def _unpack_newest(bodies: Array, buffer: Array, offsets: Array, rows: Array, heard: Array) -> None:
    row_size = rows.itemsize * rows.shape[1]
    for at in range(len(bodies)):
        body = bodies[at]
        link, size = body.link, body.end - body.start
        if body.newest:
            heard[link], start, end = True, offsets[link], offsets[link + 1] - body.lacks
            if size == row_size * (end - start):
                copy_bytes(rows, row_size * start, buffer, body.start, size)
            else:
                unpack_rows(buffer[body.start : body.end], rows[start:end], False)


@kernel("i8", LINK, INTEGERS, TABLE, TABLE, TABLE, "b1,b1")
def _pack_mass(
    round: int, links: Array, offsets: Array, unsent: Array, increments: Array, totals: Array, steady: bool,
    retries: bool,
) -> Array:  # fmt: skip
    """`increments` is `unsent` in the type that travels."""
    out, at = np.empty(8 * max(increments.size, totals.size), np.uint8), 0
    for index, link in enumerate(links):
        start, end = offsets[index], offsets[index + 1]
        has_news = start < end and (steady or any_in(increments, start, end))
        if takes_a_body(link) and (has_news or (link.repeats and body_is_unconfirmed(link))):
            link.size = write_rows(out, at, totals if len(totals) else increments, start, end, False) - at
            link.plain = len(pack_rows(increments[start:end], True)) if len(totals) else link.size
            link.body_news = round * retries if has_news else link.body_news
            at += link.size
            for slot in range(start, end):
                for column in range(unsent.shape[1]):
                    unsent[slot, column] -= increments[slot, column]
    return out[:at]


@kernel(BODY, BYTES, INTEGERS, TABLE, FLAGS)
def _unpack_increments(bodies: Array, buffer: Array, offsets: Array, rows: Array, heard: Array) -> None:
    for body in bodies:
        heard[body.link], start, end = True, offsets[body.link], offsets[body.link + 1] - body.lacks
        unpack_rows(buffer[body.start : body.end], rows[start:end], True)


@kernel(TABLE, TABLE, "b1")
def _add_to_totals(amounts: Array, totals: Array, single: bool) -> None:
    """The first half of a row of `totals` is sent, and the second is what that could not take in."""
    width = amounts.shape[1]
    for slot in range(len(amounts)):
        for column in range(width):
            sent = totals[slot, column]
            carried = totals[slot, width + column] + amounts[slot, column]
            grown = np.float64(np.float32(sent + carried)) if single else sent + carried
            totals[slot, column] = grown
            totals[slot, width + column] = carried - (grown - sent)
