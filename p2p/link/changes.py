"""Wires of changes: values as short increments, on links that are silent until they have enough to tell."""

import math

import numpy as np

from p2p.arrays import Array, record_type
from p2p.codec.bits import LONGEST_BYTES
from p2p.codec.encoding import LONGEST_NUMBER, append_bytes, pack_update, read_number, unpack_update, write_number
from p2p.jit import BYTES, FLAGS, FLOATS, INTEGERS, TABLE, kernel
from p2p.link.channels import Channel
from p2p.network.links import LINK, MESSAGE
from p2p.protocols.wire import Wire

# A link must say now when it will next speak. It expects changes and thresholds to shrink by this much a round.
_EXPECTED_RATE = 0.75
# A link with nothing to tell may only be waiting for a reply. So its silences grow slowly, and it remembers busy times.
_LONGEST_STEP, _LONGEST_SILENCE = 3, 16
_MEMORY = 0.8
_HIGHEST_FLUX = 12
# A note's byte counts half doublings, up from 2 to the power of minus this.
_NOTE_BIAS = 96

# The states of a link are numbered from 1. 0 is the one that it started with.
_NUMBERS = record_type("sent", "sent_base", "heard", "heard_base", "missed")
# The share of missed states at which a server doubts its own sending most.
_HEAVY_LOSS = 0.5


class Changes(Channel):
    """Each message adds to the one before, so all must arrive, and once."""

    saved: tuple[str, ...] = ("told", "spoke_in", "flux")
    share_of_worth = 1.0

    def __init__(self, wire: Wire, links: Array, bytes_a_value: int) -> None:
        """With `bytes_a_value` of 4 or 8, links speak as they would, but send all their values whole."""
        super().__init__(wire, links)
        self.bytes_a_value = bytes_a_value
        self.told = np.zeros(self.outgoing.size)
        self.spoke_in = np.full(len(self.links), -1, np.int64)
        self.flux = np.zeros(len(self.links))
        self.out_ends = self.width * self.out_offsets
        self.in_ends = self.width * self.in_offsets
        self.values, self.received = self.outgoing.reshape(-1), self.incoming.reshape(-1)

    def pack(self, round: int, values: Array | None) -> Array:
        wire = self.wire
        if values is not None:
            self.values[:] = values.reshape(-1)
        if worth := wire.worth * self.share_of_worth:
            _plan_silences(
                round,
                self.links,
                self.out_ends,
                self.values,
                self.told,
                wire.threshold,
                worth,
                self.spoke_in,
                self.flux,
            )
        bodies = self._bodies(round, _coded(wire.note))
        wire.backlog = _distance(self.values, self.told)
        return bodies

    def _bodies(self, round: int, note: Array) -> Array:
        return _pack_plain(
            round, self.links, self.out_ends, self.values, self.told, self.wire.threshold, self.bytes_a_value, note
        )

    def unpack(self, messages: Array, buffer: Array) -> None:
        _unpack_plain(messages, buffer, self.bytes_a_value, self.in_ends, self.received, self.notes, self.heard)

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.values[:] = self.told[:] = outflow.reshape(-1)


class AcknowledgedChanges(Changes):
    """Each message holds the changes since a state that the receiver has acknowledged, and so replaces those before.

    After the note, a body has the number of its state, how far back its base is, and the newest state heard.
    Both ends keep their last few states, any of which may become the base.
    """

    saved = (*Changes.saved, "sent_base", "sent_states", "heard_base", "heard_states", "counters")
    # A lost message doubles a silence, so these links speak sooner.
    share_of_worth = 0.25

    def __init__(self, wire: Wire, links: Array, bytes_a_value: int, states_kept: int) -> None:
        super().__init__(wire, links, bytes_a_value)
        self.numbers = np.zeros(len(self.links), _NUMBERS)
        self.counters = self.numbers.view(np.int64)
        self.sent_base = np.zeros(len(self.values))
        self.sent_states = np.zeros((states_kept, len(self.values)))
        self.heard_base = np.zeros(len(self.received))
        self.heard_states = np.zeros((states_kept, len(self.received)))

    def pack(self, round: int, values: Array | None) -> Array:
        before = self.told.copy()
        bodies = super().pack(round, values)
        # What was just sent may be lost, and its receipt takes two rounds. Finer changes would only be sent twice.
        loss_seen = self.numbers["missed"].sum() / max(self.numbers["heard"].sum(), 1)
        doubt = 1 + min(loss_seen / _HEAVY_LOSS, 1)
        self.wire.backlog = float(doubt * (self.wire.backlog + _distance(before, self.told)))
        return bodies

    def _bodies(self, round: int, note: Array) -> Array:
        return _pack_since_base(
            round, self.links, self.out_ends, self.values, self.told, self.wire.threshold, self.bytes_a_value, note,
            self.numbers, self.sent_base, self.sent_states,
        )  # fmt: skip

    def unpack(self, messages: Array, buffer: Array) -> None:
        _unpack_since_base(
            messages, buffer, self.bytes_a_value, self.in_ends, self.received, self.notes, self.heard, self.numbers,
            self.heard_base, self.heard_states, self.out_ends, self.sent_base, self.sent_states,
        )  # fmt: skip

    def reset(self, link: int) -> None:
        sent = slice(*self.out_ends[link : link + 2])
        heard = slice(*self.in_ends[link : link + 2])
        self.told[sent] = self.sent_base[sent] = self.received[heard] = self.heard_base[heard] = 0
        self.numbers[link] = 0

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.sent_base[:], self.heard_base[:] = self.values, self.received


@kernel(FLOATS)
def _coded(note: Array) -> Array:
    coded = np.zeros(len(note), np.uint8)
    for at, number in enumerate(note):
        if number > 0:
            mantissa, exponent = math.frexp(min(number, 1e300))
            coded[at] = min(max(2 * (exponent + _NOTE_BIAS) + (mantissa > 0.7), 0), 255)
    return coded


@kernel()
def _read_note(buffer: Array, at: int, note: Array) -> int:
    for entry in range(len(note)):
        code = int(np.int64(buffer[at + entry]))
        note[entry] = math.ldexp(0.84 if code % 2 else 0.59, code // 2 - _NOTE_BIAS) if code else 0.0
    return at + len(note)


@kernel(FLOATS, FLOATS)
def _distance(first: Array, second: Array) -> float:
    total = 0.0
    for at in range(len(first)):
        total += abs(first[at] - second[at])
    return total


@kernel("i8", LINK, INTEGERS, FLOATS, FLOATS, "f8,f8", INTEGERS, FLOATS)
def _plan_silences(
    round: int, links: Array, ends: Array, values: Array, told: Array, threshold: float, worth: float,
    spoke_in: Array, flux: Array,
) -> None:  # fmt: skip
    """Set each open link's next round, to when it should again have `worth` thresholds to tell.

    After k rounds, a link has `flux` times rate^-k - 1 of them. Its flux is learnt from its silences so far.
    """
    for index, link in enumerate(links):
        if link.planned > round or ends[index] == ends[index + 1]:
            continue
        excess = 0.0
        for slot in range(ends[index], ends[index + 1]):
            excess += max(abs(values[slot] - told[slot]) - threshold, 0.0)
        last = 1 if spoke_in[index] < 0 else min(round - spoke_in[index], _LONGEST_SILENCE)
        seen = min(excess / ((_EXPECTED_RATE**-last - 1) * threshold + 1e-300), _HIGHEST_FLUX * worth)
        flux[index] = max(seen, _MEMORY * flux[index] + (1 - _MEMORY) * seen)
        silence, growth = 1, 1 / _EXPECTED_RATE
        while silence < min(last + _LONGEST_STEP, _LONGEST_SILENCE) and flux[index] * (growth - 1) < worth:
            silence, growth = silence + 1, growth / _EXPECTED_RATE
        link.data_next, spoke_in[index] = round + silence, round


@kernel()
def _room_for(links: Array, values: Array, note: Array) -> Array:
    return np.empty((LONGEST_BYTES + 1) * len(values) + (len(note) + 5 * LONGEST_NUMBER) * len(links), np.uint8)


@kernel("i8", LINK, INTEGERS, FLOATS, FLOATS, "f8,i8", BYTES)
def _pack_plain(
    round: int, links: Array, ends: Array, values: Array, told: Array, threshold: float, width: int, note: Array
) -> Array:
    out, at = _room_for(links, values, note), 0
    for index, link in enumerate(links):
        if link.planned <= round:
            start, end = ends[index], ends[index + 1]
            body = pack_update(values[start:end], told[start:end], threshold, width)
            link.size = link.plain = len(note) + len(body)
            at = append_bytes(out, append_bytes(out, at, note), body)
    return out[:at]


@kernel(MESSAGE, BYTES, "i8", INTEGERS, FLOATS, TABLE, FLAGS)
def _unpack_plain(
    messages: Array, buffer: Array, width: int, ends: Array, received: Array, notes: Array, heard: Array
) -> None:
    for message in messages:
        link = message.link
        if message.end > message.body:
            heard[link], at = True, _read_note(buffer, message.body, notes[link])
            if at < message.end:
                unpack_update(buffer[at : message.end], received[ends[link] : ends[link + 1]], width)


@kernel("i8", LINK, INTEGERS, FLOATS, FLOATS, "f8,i8", BYTES, _NUMBERS, FLOATS, TABLE)
def _pack_since_base(
    round: int, links: Array, ends: Array, values: Array, told: Array, threshold: float, width: int, note: Array,
    numbers: Array, base: Array, states: Array,
) -> Array:  # fmt: skip
    out, at = _room_for(links, values, note), 0
    for index, link in enumerate(links):
        if link.planned <= round:
            start = ends[index]
            end = ends[index + 1]
            number = numbers[index]
            first = at
            link.plain = len(note) + len(pack_update(values[start:end], told[start:end], threshold, width))
            told[start:end] = base[start:end]
            body = pack_update(values[start:end], told[start:end], threshold, width)
            if len(body) or number.sent > number.sent_base:
                number.sent += 1
                states[number.sent % len(states), start:end] = told[start:end]
            at = write_number(out, append_bytes(out, at, note), number.sent)
            at = write_number(out, write_number(out, at, number.sent - number.sent_base), number.heard)
            at = append_bytes(out, at, body)
            link.size = at - first
    return out[:at]


@kernel(MESSAGE, BYTES, "i8", INTEGERS, FLOATS, TABLE, FLAGS, _NUMBERS, FLOATS, TABLE, INTEGERS, FLOATS, TABLE)
def _unpack_since_base(
    messages: Array, buffer: Array, width: int, ends: Array, received: Array, notes: Array, heard: Array,
    numbers: Array, base: Array, states: Array, out_ends: Array, sent_base: Array, sent_states: Array,
) -> None:  # fmt: skip
    kept = len(states)
    for message in messages:
        if message.end == message.body:
            continue
        link, number = message.link, numbers[message.link]
        state, at = read_number(buffer, message.body + notes.shape[1])
        back, at = read_number(buffer, at)
        acknowledged, at = read_number(buffer, at)
        # A base must still be among the kept states of both ends.
        if acknowledged > max(number.sent_base, number.sent - kept):
            number.sent_base = acknowledged
            start = out_ends[link]
            end = out_ends[link + 1]
            sent_base[start:end] = sent_states[acknowledged % kept, start:end]
        if state >= number.heard:
            heard[link] = True
            _read_note(buffer, message.body, notes[link])
        if state > number.heard:
            number.missed += state - number.heard - 1
            start, end = ends[link], ends[link + 1]
            if state - back > number.heard_base:
                number.heard_base = state - back
                base[start:end] = states[number.heard_base % kept, start:end]
            received[start:end] = base[start:end]
            if at < message.end:
                unpack_update(buffer[at : message.end], received[start:end], width)
            number.heard = state
            states[state % kept, start:end] = received[start:end]
