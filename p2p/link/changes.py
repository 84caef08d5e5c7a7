"""Wires of changes: values as short increments, on links that are silent until they have enough to tell."""

import math
from typing import Any

import numpy as np

from p2p.arrays import Array, State, record_type, runs_of
from p2p.codec.bits import LONGEST_BYTES
from p2p.codec.encoding import LONGEST_NUMBER, append_bytes, pack_update, read_number, unpack_update, write_number
from p2p.jit import BYTES, FLAGS, FLOATS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.link.channels import Channel
from p2p.link.retries import body_is_unconfirmed, takes_a_body
from p2p.link.service import Service
from p2p.link.state import BODY, LINK
from p2p.problems.certificate import SharedFlows
from p2p.protocols.wire import Wire

# What a link must have to tell shrinks by this much in each round of silence, so that none waits for ever.
_IMPATIENCE = 0.9
# So does what a whole server may leave untold, in case the stop asks for more than was thought.
_FADING = 0.98
# The last changes go again once this share of those that are unacknowledged would be worth a message.
_DOUBT = 0.5
# Where a link speaks in every round, a change under this share of the mean change waits for a later message.
LEFT_UNSENT = 0.25
# A note's byte counts half doublings, up from 2 to the power of minus this.
_NOTE_BIAS = 96
_MOST_STATES_KEPT = 16
# With this many states unacknowledged, a link asks. Each is sent again with the next, so they make messages longer.
_MOST_UNCONFIRMED = 3

# What is asked of a link: nothing, to tell its changes if they are worth it, or to speak even with none.
IDLE, MAY_SPEAK, MUST_SPEAK = range(3)

# For the states that a link has sent and heard: how many, and the stamp of the base. Stamp 0 is the first state.
_COUNTS = record_type("sent", "sent_base", "unconfirmed", "heard", "heard_base")


class Changes(Channel):
    """Each message adds to the one before, so all must arrive, and once."""

    saved: tuple[str, ...] = ("told", "spoke_in", "asked")
    by_out_slot: tuple[str, ...] = ("outgoing", "told")

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        super().__init__(wire, links, service, retries)
        # With 4 or 8, links speak as they would, but send all their values whole.
        self.bytes_a_value = {"float64": 8, "float32": 4}.get(service.payload, 0)
        self.told = np.zeros(self.outgoing.size)
        self.spoke_in = np.full(len(self.links), -1, np.int64)
        self.asked = np.full(len(self.links), IDLE)
        self.out_ends = self.width * self.out_offsets
        self.in_ends = self.width * self.in_offsets
        self._shut = [slice(*self.out_ends[link : link + 2]) for link in np.flatnonzero(self.links["shut"])]

    def _take_views(self) -> None:
        super()._take_views()
        self.values, self.received = self.outgoing.reshape(-1), self.incoming.reshape(-1)

    @property
    def is_steady(self) -> bool:
        return False

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            self.load(values)
            if not self._is_negligible():
                self.asked[:] = MAY_SPEAK
        return self.pack_asked(round)

    def load(self, values: Array) -> None:
        """A link that is shut has nothing to tell, and so adds nothing to the backlog."""
        self.values[:] = values.reshape(-1)
        for slots in self._shut:
            self.values[slots] = self.told[slots]

    def _is_negligible(self) -> bool:
        wire = self.wire
        # The backlog is that of the round before. While it is large, there is no need to look.
        if not wire.negligible or wire.backlog > wire.negligible:
            return False
        silence = wire.clock - self.spoke_in.max(initial=0)
        return distance(self.values, self.told) <= wire.negligible * fading(float(silence))

    def pack_asked(self, round: int) -> Array:
        wire = self.wire
        bodies, wire.backlog = pack_plain(
            int(wire.clock), self.links, self.out_ends, self.values, self.told, self.asked, self.spoke_in,
            wire.threshold, float(wire.worth), self.bytes_a_value, wire.note, wire.reluctance,
        )  # fmt: skip
        return bodies

    def unpack(self, bodies: Array, buffer: Array) -> None:
        _unpack_plain(
            bodies, buffer, self.bytes_a_value, self.in_ends, self.width, self.received, self.notes, self.heard
        )

    def shared_flows(self) -> SharedFlows | None:
        return self._if_punctual(self.told)

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.values[:] = self.told[:] = outflow.reshape(-1)


class AcknowledgedChanges(Changes):
    """Each message holds the changes since a state that the receiver has acknowledged, and so replaces those before.

    A state goes by the stamp of its message. After the note, a body says how many rounds before that its base was
    sent. Both ends keep their last few states, any of which may become the base.
    """

    saved = (*Changes.saved, "counters", "sent_base", "sent_states", "sent_stamps")
    saved = (*saved, "heard_base", "heard_states", "heard_stamps", "strayed")
    by_out_slot = (*Changes.by_out_slot, "sent_base", "sent_states")
    by_in_slot = ("incoming", "heard_base", "heard_states")

    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        super().__init__(wire, links, service, retries)
        kept = min(4 + 2 * service.longest_wait, _MOST_STATES_KEPT)
        self.counts = np.zeros(len(self.links), _COUNTS)
        self.counters = self.counts.view(np.int64)
        self.sent_base, self.sent_states = np.zeros(len(self.values)), np.zeros((kept, len(self.values)))
        self.heard_base, self.heard_states = np.zeros(len(self.received)), np.zeros((kept, len(self.received)))
        self.sent_stamps = np.zeros((len(self.links), kept), np.int64)
        self.heard_stamps = np.zeros((len(self.links), kept), np.int64)
        # For each link, how far from the base those states are at most that were sent since, and are not kept.
        self.strayed = np.zeros(len(self.links))

    @property
    def acknowledges(self) -> bool:
        return True

    def pack_asked(self, round: int) -> Array:
        wire = self.wire
        bodies, wire.backlog, wire.unconfirmed = _pack_since_base(
            round, int(wire.clock), self.links, self.out_ends, self.values, self.told, self.asked, self.spoke_in,
            wire.threshold, float(wire.worth), self.bytes_a_value, wire.note, wire.reluctance, self.retries,
            self.counts, self.sent_base, self.sent_states, self.sent_stamps, self.strayed,
        )  # fmt: skip
        return bodies

    def unpack(self, bodies: Array, buffer: Array) -> None:
        _unpack_since_base(
            bodies, buffer, self.bytes_a_value, self.in_ends, self.width, self.received, self.notes, self.heard,
            self.counts, self.heard_base, self.heard_states, self.heard_stamps,
        )  # fmt: skip

    def shared_flows(self) -> SharedFlows | None:
        """A receiver is at the base, or at a state that was sent since."""
        counts, kept, links = self.counts, len(self.sent_states), np.arange(len(self.links))
        told, heard = self.sent_stamps[links, counts["sent"] % kept], self.heard_stamps[links, counts["heard"] % kept]
        is_since_base = (self.sent_stamps > counts["sent_base"][:, None])[runs_of(self.out_ends)].T
        unconfirmed = np.vstack([np.where(is_since_base, self.sent_states, self.sent_base), self.sent_base])
        is_open = self.links["shut"] == 0
        stamps, strayed = int((told - heard)[is_open].sum()), float(self.strayed[is_open].sum())
        return SharedFlows(self.received, self.told, unconfirmed, stamps, strayed)

    def restore(self, state: State) -> None:
        super().restore(state)
        if "strayed" not in state:
            # An earlier release did not measure that.
            self.strayed[self.counts["unconfirmed"] > len(self.sent_states)] = np.inf

    def reset(self, link: int) -> None:
        sent = slice(*self.out_ends[link : link + 2])
        heard = slice(*self.in_ends[link : link + 2])
        self.told[sent] = self.sent_base[sent] = self.received[heard] = self.heard_base[heard] = 0
        self.counts[link] = self.sent_stamps[link] = self.heard_stamps[link] = 0
        if self.spoke_in[link] >= 0:
            self.asked[link] = MUST_SPEAK

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        self.sent_base[:], self.heard_base[:] = self.values, self.received


@kernel("f8")
def fading(silence: float) -> float:
    """What is left of a server's allowance after so many rounds of silence."""
    return _FADING**silence


@kernel()
def _write_note(out: Array, at: int, note: Array) -> int:
    for entry, number in enumerate(note):
        mantissa, exponent = math.frexp(min(number, 1e300))
        out[at + entry] = min(max(2 * (exponent + _NOTE_BIAS) + (mantissa > 0.7), 0), 255) if number > 0 else 0
    return at + len(note)


@kernel()
def _read_note(buffer: Array, at: int, note: Array) -> int:
    for entry in range(len(note)):
        code = int(np.int64(buffer[at + entry]))
        note[entry] = math.ldexp(0.84 if code % 2 else 0.59, code // 2 - _NOTE_BIAS) if code else 0.0
    return at + len(note)


@kernel(FLOATS, FLOATS)
def distance(first: Array, second: Array) -> float:
    total = 0.0
    for at in range(len(first)):
        total += abs(first[at] - second[at])
    return total


@kernel()
def _has_news(
    link: Any, clock: int, values: Array, told: Array, asked: int, spoke_in: int, threshold: float, worth: float
) -> bool:
    """Whether a link's changes are worth a message. They need not be, if one goes anyway."""
    if asked == IDLE or not takes_a_body(link) or not len(values):
        return False
    # With no threshold all is told, and the first time that includes zeros, which the neighbour may be waiting for.
    if asked == MUST_SPEAK or (spoke_in < 0 and threshold == 0):
        return True
    if link.backs_off and not link.repeats:
        return False
    excess = 0.0
    for slot in range(len(values)):
        excess += max(abs(values[slot] - told[slot]) - threshold, 0.0)
    if link.frames or link.owes or link.repeats:
        return excess > 0
    return excess > worth * threshold * _IMPATIENCE ** max(clock - max(spoke_in, 0) - 1, 0)


@kernel()
def _room_for(links: Array, values: Array, note: Array) -> Array:
    return np.empty((LONGEST_BYTES + 1) * len(values) + (len(note) + 5 * LONGEST_NUMBER) * len(links), np.uint8)


@kernel("i8", LINK, INTEGERS, FLOATS, FLOATS, INTEGERS, INTEGERS, "f8,f8,i8", FLOATS, FLOATS)
def pack_plain(
    clock: int, links: Array, ends: Array, values: Array, told: Array, asked: Array, spoke_in: Array,
    threshold: float, usual_worth: float, width: int, note: Array, reluctance: Array,
) -> tuple[Array, float]:  # fmt: skip
    """Return the bodies, and the size of the changes that are left."""
    out, at = _room_for(links, values, note), 0
    for index, link in enumerate(links):
        own, known = values[ends[index] : ends[index + 1]], told[ends[index] : ends[index + 1]]
        worth = usual_worth * reluctance[index] if index < len(reluctance) else usual_worth
        if _has_news(link, clock, own, known, asked[index], spoke_in[index], threshold, worth):
            start = at
            at = append_bytes(out, _write_note(out, at, note), pack_update(own, known, threshold, width))
            link.size = link.plain = at - start
            spoke_in[index] = clock
        if takes_a_body(link):
            asked[index] = IDLE
    return out[:at], distance(values, told)


@kernel(BODY, BYTES, "i8", INTEGERS, "i8", FLOATS, TABLE, FLAGS)
def _unpack_plain(
    bodies: Array, buffer: Array, width: int, ends: Array, columns: int, received: Array, notes: Array, heard: Array
) -> None:
    for body in bodies:
        link = body.link
        heard[link], at = True, _read_note(buffer, body.start, notes[link])
        if at < body.end:
            unpack_update(buffer[at : body.end], received[ends[link] : ends[link + 1] - columns * body.lacks], width)


@kernel()
def _place_of(stamps: Array, stamp: int) -> int:
    for place in range(len(stamps)):
        if stamps[place] == stamp:
            return place
    return -1


@kernel(
    "i8,i8", LINK, INTEGERS, FLOATS, FLOATS, INTEGERS, INTEGERS, "f8,f8,i8", FLOATS, FLOATS, "b1", _COUNTS, FLOATS,
    TABLE, WHOLE_TABLE, FLOATS,
)  # fmt: skip
def _pack_since_base(
    round: int, clock: int,
    links: Array, ends: Array, values: Array, told: Array, asked: Array, spoke_in: Array,
    threshold: float, usual_worth: float, width: int, note: Array, reluctance: Array, retries: bool, counts: Array,
    base: Array, states: Array, stamps: Array, strayed: Array,
) -> tuple[Array, float, float]:  # fmt: skip
    """Return the bodies, the size of the changes that are left, and that of those that may have been lost."""
    out, at, kept, unconfirmed = _room_for(links, values, note), 0, len(states), 0.0
    for index, link in enumerate(links):
        start, end, count = ends[index], ends[index + 1], counts[index]
        own, known = values[start:end], told[start:end]
        # A base must still be among the kept states of both ends, which it is if it is among the sender's.
        place = _place_of(stamps[index], link.body_confirmed) if link.body_confirmed > count.sent_base else -1
        if place >= 0:
            count.sent_base, count.unconfirmed = link.body_confirmed, (count.sent - place) % kept
            base[start:end], strayed[index] = states[place, start:end], 0.0
        worth = usual_worth * reluctance[index] if index < len(reluctance) else usual_worth
        may_repeat = body_is_unconfirmed(link) and link.open and not link.backs_off
        if may_repeat and worth and round >= link.answer_due:
            link.repeats |= _DOUBT * distance(known, base[start:end]) > worth * threshold
        has_news = _has_news(link, clock, own, known, asked[index], spoke_in[index], threshold, worth)
        if has_news or (link.repeats and body_is_unconfirmed(link)):
            if has_news:
                link.plain = len(note) + len(pack_update(own, known, threshold, width))
                link.body_news, spoke_in[index] = round * retries, clock
            known[:] = base[start:end]
            first = at
            at = write_number(out, _write_note(out, at, note), round - count.sent_base)
            # Values that swing can be near their base and far from the last state. Held back, they would swing on.
            least = LEFT_UNSENT * distance(own, known) / len(own) if asked[index] == MUST_SPEAK else threshold
            at = append_bytes(out, at, pack_update(own, known, min(threshold, least), width))
            count.sent, count.unconfirmed = count.sent + 1, count.unconfirmed + 1
            if stamps[index, count.sent % kept] > count.sent_base:
                strayed[index] = max(strayed[index], distance(states[count.sent % kept, start:end], base[start:end]))
            states[count.sent % kept, start:end], stamps[index, count.sent % kept] = known, round
            link.size, link.asks = at - first, count.unconfirmed >= _MOST_UNCONFIRMED
        if takes_a_body(link) and (has_news or not link.backs_off):
            asked[index] = IDLE
        if body_is_unconfirmed(link):
            unconfirmed += distance(known, base[start:end])
    return out[:at], distance(values, told), unconfirmed


@kernel(BODY, BYTES, "i8", INTEGERS, "i8", FLOATS, TABLE, FLAGS, _COUNTS, FLOATS, TABLE, WHOLE_TABLE)
def _unpack_since_base(
    bodies: Array, buffer: Array, width: int, ends: Array, columns: int, received: Array, notes: Array, heard: Array,
    counts: Array, base: Array, states: Array, stamps: Array,
) -> None:  # fmt: skip
    for body in bodies:
        if not body.newest:
            continue
        link = body.link
        start, end, count = ends[link], ends[link + 1], counts[link]
        heard[link] = True
        back, at = read_number(buffer, _read_note(buffer, body.start, notes[link]))
        if body.stamp - back > count.heard_base:
            count.heard_base = body.stamp - back
            base[start:end] = states[_place_of(stamps[link], count.heard_base), start:end]
        received[start:end] = base[start:end]
        if at < body.end:
            unpack_update(buffer[at : body.end], received[start : end - columns * body.lacks], width)
        count.heard += 1
        states[count.heard % len(states), start:end] = received[start:end]
        stamps[link, count.heard % len(states)] = body.stamp
