"""Messages in flight: what becomes of those that are sent, and which have arrived."""

import numpy as np

from p2p.arrays import Array, offsets_of, record_type
from p2p.codec.encoding import NOTHING, append_bytes
from p2p.codec.messages import INCOMING, OUTGOING
from p2p.faults.decisions import DROPPED, NO_COPY
from p2p.jit import BYTES, FLOATS, INTEGERS, WHOLE_TABLE, kernel
from p2p.network.ledger import COUNTS

# A copy of a message on its way to the end `link`, or for another process from the end `-1 - link`.
# It can be read from round `arrival` on, and where each server has a time of its own, from `time` on.
PARCEL = record_type("link", "sent", "arrival", "start", "end", time="f8")


def laid_out(messages: list[Array]) -> dict[str, Array]:
    ends = offsets_of(np.array([len(message) for message in messages]))
    return {"start": ends[:-1], "end": ends[1:], "bytes": np.concatenate(messages)}


class Queue:
    """The parcels for the servers of a process, in the order in which they were sent."""

    def __init__(self) -> None:
        self.parcels, self.bytes = np.empty(0, PARCEL), NOTHING

    def add(self, parcels: Array, buffer: Array) -> None:
        if not len(self.parcels):
            self.parcels, self.bytes = parcels, buffer
        elif len(parcels):
            self.parcels, self.bytes = _joined(self.parcels, self.bytes, parcels, buffer)

    def take(self, round: int, until: Array, counts: Array) -> tuple[Array, Array]:
        """Return what has arrived by `round`, sorted by link, and its bytes. `until` may have a time for each link."""
        buffer = self.bytes
        taken, self.parcels, self.bytes = _take_arrived(round, self.parcels, buffer, until, counts)
        return taken, buffer

    def of_links(self, first: int, end: int) -> dict[str, Array]:
        """Return the parcels for some links, as a checkpoint holds them."""
        rows = self.parcels[(first <= self.parcels["link"]) & (self.parcels["link"] < end)]
        if not len(rows):
            return {}
        messages = [self.bytes[start:end] for start, end in rows[["start", "end"]].tolist()]
        columns = {name: rows[name] for name in ("sent", "arrival", "time")}
        return columns | {"link": rows["link"] - first} | laid_out(messages)

    def restore(self, first: int, columns: dict[str, Array]) -> None:
        if columns:
            rows = np.zeros(len(columns["link"]), PARCEL)
            for name in columns.keys() - {"bytes"}:
                rows[name] = columns[name]
            rows["link"] += first
            self.add(rows, columns["bytes"])


@kernel("i8", OUTGOING, WHOLE_TABLE, FLOATS, INTEGERS, COUNTS, "i8")
def post(
    round: int, messages: Array, fates: Array, times: Array, opposite: Array, counts: Array, longest_piece: int
) -> Array:
    """Count the round's messages, and return the copies that get through. With no `fates`, all do, at once."""
    parcels, count = np.empty(len(messages) * (2 if len(fates) else 1), PARCEL), 0
    for at, message in enumerate(messages):
        tally, size = counts[message.link], message.end - message.start
        delays = (fates[at, 0], fates[at, 1]) if len(fates) else (0, NO_COPY)
        tally.attempted += 1
        tally.duplicated += delays[1] != NO_COPY
        tally.recovery_bytes += message.recovery
        tally.recovery_messages += message.is_recovery
        for delay in delays:
            if delay == DROPPED:
                tally.dropped += 1
                tally.dropped_bytes += size
            elif delay != NO_COPY:
                tally.sent += 1
                tally.messages += -(-size // longest_piece)
                tally.bytes += size
                tally.reliable_bytes += message.frames
                parcel, count = parcels[count], count + 1
                parcel.link = opposite[message.link]
                parcel.sent, parcel.arrival = round, round + delay
                parcel.start, parcel.end = message.start, message.end
                parcel.time = times[at] if len(times) else 0.0
    return parcels[:count]


@kernel(PARCEL, BYTES, PARCEL, BYTES)
def _joined(first: Array, first_bytes: Array, second: Array, second_bytes: Array) -> tuple[Array, Array]:
    parcels = np.empty(len(first) + len(second), PARCEL)
    parcels[: len(first)], parcels[len(first) :] = first, second
    for parcel in parcels[len(first) :]:
        parcel.start += len(first_bytes)
        parcel.end += len(first_bytes)
    joined = np.empty(len(first_bytes) + len(second_bytes), np.uint8)
    append_bytes(joined, append_bytes(joined, 0, first_bytes), second_bytes)
    return parcels, joined


@kernel("i8", PARCEL, BYTES, FLOATS, COUNTS)
def _take_arrived(round: int, parcels: Array, held: Array, until: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Count and return the messages that have arrived; then the parcels that have not, and their bytes."""
    arrived = np.empty(len(parcels), np.bool_)
    starts = np.zeros(len(counts) + 1, np.int64)
    left_bytes = 0
    for at, parcel in enumerate(parcels):
        arrived[at] = parcel.arrival <= round and (not len(until) or parcel.time <= until[parcel.link])
        starts[parcel.link + 1] += arrived[at]
        left_bytes += 0 if arrived[at] else parcel.end - parcel.start
    starts = np.cumsum(starts)
    taken, left = np.empty(starts[-1], INCOMING), np.empty(len(parcels) - starts[-1], PARCEL)
    kept, left_count, end = np.empty(left_bytes, np.uint8), 0, 0
    for at, parcel in enumerate(parcels):
        if arrived[at]:
            message = taken[starts[parcel.link]]
            message.link, message.start, message.end = parcel.link, parcel.start, parcel.end
            starts[parcel.link] += 1
            counts[parcel.link].delivered += 1
            counts[parcel.link].late += parcel.sent < round
        else:
            left[left_count] = parcel
            moved, left_count = left[left_count], left_count + 1
            moved.start = end
            moved.end = end = append_bytes(kept, end, held[parcel.start : parcel.end])
    return taken, left, kept
