"""What a wire of values or of mass puts into a message, and how it mends loss, repeats and reordering."""

import math
from abc import ABC, abstractmethod

import numpy as np

from p2p.arrays import NEVER, Array, State
from p2p.codec.encoding import pack_rows, unpack_rows, write_rows
from p2p.jit import BYTES, FLAGS, INTEGERS, TABLE, copy_bytes, kernel
from p2p.network.links import LINK, MESSAGE
from p2p.protocols.wire import Inbox, Wire


class Channel(ABC):
    """One server's end of a wire. One call packs for all its neighbours, and one unpacks."""

    # The arrays that a checkpoint holds, beside those of this class.
    saved: tuple[str, ...] = ()

    def __init__(self, wire: Wire, links: Array) -> None:
        """`links` has a record for each neighbour of the wire's boundary, and then perhaps others."""
        boundary = wire.boundary
        self.wire, self.links = wire, links[: len(boundary.neighbours)]
        self.out_offsets, self.in_offsets = boundary.out_offsets, boundary.in_offsets
        self.width = math.prod(wire.shape)
        self.outgoing = np.zeros((len(boundary.out_pages), self.width))
        self.incoming = np.zeros((len(boundary.in_pages), self.width))
        self.out_shape = (len(self.outgoing), *wire.shape)
        self.heard = np.zeros(len(self.links), bool)
        self.notes = np.zeros((len(self.links), len(wire.note)))
        self.inbox = Inbox(self.incoming.reshape(len(self.incoming), *wire.shape), self.heard, boundary, self.notes)
        # The round in which the newest message heard from each neighbour was sent.
        self.newest = np.zeros(len(self.links), np.int64)
        self.links["data_next"] = np.where(np.diff(self.out_offsets) > 0, 0, NEVER)

    @abstractmethod
    def pack(self, round: int, values: Array | None) -> Array:
        """Take the protocol's rows. Return the bodies for the links that are open, and note their sizes there."""

    @abstractmethod
    def unpack(self, messages: Array, buffer: Array) -> None: ...

    def consumed(self) -> None:
        """The protocol has seen the inbox."""
        self.heard.fill(False)

    def reset(self, link: int) -> None:  # noqa: B027
        """Start both directions of a link afresh, because the neighbour did."""

    def prime(self, outflow: Array, inflow: Array) -> None:
        """Start from values that were handed over while loading."""
        self.inbox.values[:] = inflow

    def out_slots(self, link: int) -> slice:
        return slice(*self.out_offsets[link : link + 2])

    def in_slots(self, link: int) -> slice:
        return slice(*self.in_offsets[link : link + 2])

    def state(self) -> State:
        arrays = {
            name: getattr(self, name) for name in ("outgoing", "incoming", "newest", "heard", "notes", *self.saved)
        }
        return arrays | {"threshold": self.wire.threshold, "backlog": self.wire.backlog}

    def restore(self, state: State) -> None:
        for name in state.keys() - {"threshold", "backlog"}:
            getattr(self, name)[:] = state[name]
        self.wire.threshold = state["threshold"]
        self.wire.backlog = state["backlog"]


class Values(Channel):
    """Absolute values: safe to lose and to repeat. An empty body says that nothing changed."""

    saved = ("fresh", "loaded")

    def __init__(self, wire: Wire, links: Array, number: type, repeats: bool) -> None:
        """They travel as `number`. With `repeats`, unchanged values are sent again, as they may have been lost."""
        super().__init__(wire, links)
        self.repeats = repeats
        self.fresh = np.zeros(len(self.links), bool)
        self.loaded = np.zeros(1, bool)
        self.outgoing = self.outgoing.astype(number)
        self._rows = self.outgoing.reshape(self.out_shape)
        self.single = number is np.float32

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            self._rows[...] = values
        return _pack_values(
            round,
            self.links,
            self.out_offsets,
            self.outgoing,
            self.fresh,
            self.loaded,
            values is not None,
            self.repeats,
        )

    def unpack(self, messages: Array, buffer: Array) -> None:
        rows = self.incoming.astype(np.float32) if self.single else self.incoming
        _unpack_newest(messages, buffer, self.in_offsets, rows, self.newest, self.heard)
        if self.single:
            self.incoming[:] = rows


class Increments(Channel):
    """Mass as plain increments: each one lost or repeated does lasting harm. What float32 rounds off goes later."""

    saved: tuple[str, ...] = ("rounded_off",)

    def __init__(self, wire: Wire, links: Array, number: type) -> None:
        super().__init__(wire, links)
        self.number = number
        self.rounded_off = np.zeros(self.outgoing.shape if number is np.float32 else 0)

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            values = values.reshape(self.outgoing.shape)
            values = self._rounded(values) if self.number is np.float32 else values
            self.outgoing += values
        increments: Array = self.outgoing.astype(self.number, copy=False)
        return _pack_mass(round, self.links, self.out_offsets, self.outgoing, increments, self._totals(values))

    def _rounded(self, values: Array) -> Array:
        """A slot with no new mass stays empty, and keeps what was rounded off for its next."""
        amounts = values + self.rounded_off
        rounded = np.where(values != 0, amounts, 0).astype(np.float32)
        self.rounded_off[:] = amounts - rounded
        return rounded

    def _totals(self, values: Array | None) -> Array:
        """Return what is sent in place of the increments, if anything is."""
        return np.empty((0, 0), self.number)

    def unpack(self, messages: Array, buffer: Array) -> None:
        arrived: Array = np.zeros(self.incoming.shape, self.number)
        _unpack_increments(messages, buffer, self.in_offsets, arrived, self.heard)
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

    def __init__(self, wire: Wire, links: Array, number: type) -> None:
        super().__init__(wire, links, number)
        wire.resolution = float(np.spacing(number(1))) ** (1 + wire.precise)
        self.totals = np.zeros((len(self.outgoing), 2 * self.width))
        self.seen: Array = np.zeros((len(self.incoming), (1 + wire.precise) * self.width), number)

    def _totals(self, values: Array | None) -> Array:
        if values is not None:
            amounts = np.ascontiguousarray(values, np.float64).reshape(self.outgoing.shape)
            _add_to_totals(amounts, self.totals, self.number is np.float32)
        return np.ascontiguousarray(self.totals[:, : self.seen.shape[1]], self.number)

    def unpack(self, messages: Array, buffer: Array) -> None:
        before = self.seen.astype(np.float64)
        _unpack_newest(messages, buffer, self.in_offsets, self.seen, self.newest, self.heard)
        gained = self.seen - before
        self.incoming += gained[:, : self.width] + gained[:, self.width :] if self.wire.precise else gained

    def reset(self, link: int) -> None:
        self.totals[self.out_slots(link)] = self.seen[self.in_slots(link)] = 0


@kernel("i8", LINK, INTEGERS, TABLE, FLAGS, FLAGS, "b1,b1")
def _pack_values(
    round: int, links: Array, offsets: Array, rows: Array, fresh: Array, loaded: Array, changed: bool, repeats: bool
) -> Array:
    out, at = np.empty(8 * rows.size, np.uint8), 0
    loaded[0] |= changed
    for index in range(len(links)):
        link = links[index]
        fresh[index] |= changed
        if link.planned <= round and (fresh[index] or (repeats and loaded[0])):
            link.size = write_rows(out, at, rows, offsets[index], offsets[index + 1], False) - at
            link.plain, fresh[index] = link.size * fresh[index], False
            at += link.size
    return out if at == len(out) else out[:at]


@kernel(MESSAGE, BYTES, INTEGERS, TABLE, INTEGERS, FLAGS)
def _unpack_newest(messages: Array, buffer: Array, offsets: Array, rows: Array, newest: Array, heard: Array) -> None:
    row_size = rows.itemsize * rows.shape[1]
    for at in range(len(messages)):
        message = messages[at]
        link, size = message.link, message.end - message.body
        if size and message.stamp > newest[link]:
            newest[link], heard[link] = message.stamp, True
            if size == row_size * (offsets[link + 1] - offsets[link]):
                copy_bytes(rows, row_size * offsets[link], buffer, message.body, size)
            else:
                unpack_rows(buffer[message.body : message.end], rows[offsets[link] : offsets[link + 1]], False)


@kernel("i8", LINK, INTEGERS, TABLE, TABLE, TABLE)
def _pack_mass(round: int, links: Array, offsets: Array, unsent: Array, increments: Array, totals: Array) -> Array:
    """`increments` is `unsent` in the type that travels."""
    out, at = np.empty(8 * max(increments.size, totals.size), np.uint8), 0
    for index, link in enumerate(links):
        if link.planned <= round:
            start, end = offsets[index], offsets[index + 1]
            link.size = write_rows(out, at, totals if len(totals) else increments, start, end, True) - at
            link.plain = len(pack_rows(increments[start:end], True)) if len(totals) else link.size
            at += link.size
            for slot in range(start, end):
                for column in range(unsent.shape[1]):
                    unsent[slot, column] -= increments[slot, column]
    return out[:at]


@kernel(MESSAGE, BYTES, INTEGERS, TABLE, FLAGS)
def _unpack_increments(messages: Array, buffer: Array, offsets: Array, rows: Array, heard: Array) -> None:
    for message in messages:
        link = message.link
        if link < len(heard):
            heard[link] = True
            unpack_rows(buffer[message.body : message.end], rows[offsets[link] : offsets[link + 1]], True)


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
