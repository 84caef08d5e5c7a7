"""The table of a process's links, and the header of a message.

A message says when the next will come, so that a link can be silent without keeping its receiver waiting. If it is
lost, so is that promise: the link then sends a bare header in each round, until one gets through.
"""

from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array, record_type
from p2p.codec.encoding import LONGEST_NUMBER, append_bytes, read_number, write_number
from p2p.faults.decisions import DROPPED, NO_COPY
from p2p.jit import BYTES, FLOATS, INTEGERS, WHOLE_TABLE, kernel
from p2p.network.ledger import COUNTS

# A check waits at most about this long for a link that it finds silent.
_SHORT_SILENCE = 8

# One server's end of the links to and from a neighbour.
LINK = record_type(
    "server",
    "neighbour",
    "planned",  # the round in which the server may next put something into a message
    "due",  # the round of the next message: `planned`, or sooner after a loss
    "data_next",  # when the channel wants to send again
    "control_next",  # when the stop test may want to
    "unwatched_until",  # no check can need it before this round; from then on, its silences are short
    "rest_from",  # the protocol sends nothing from this round,
    "rest_until",  # up to this one
    "size",  # of this round's body
    "plain",  # what that body would take on a network with no faults
    "frames",  # the size of this round's control frames
    "epoch",  # the round in which the server last lost its memory
    "their_epoch",
    "stage",  # the round in which the stage of its wire began; -1 with no wire
)
# A message that has reached its receiver's end of a link. The last three are positions in a buffer.
MESSAGE = record_type("link", "stamp", "arrival", "epoch", "their_epoch", "stage", "frames", "body", "end", time="f8")
# A copy of a message on its way. `attempt` is its row among the round's attempts.
COPY = record_type("link", "attempt", "stamp", "arrival", "start", "end")


class Framing(NamedTuple):
    """What the headers of a run hold. With none of these, a message is its body alone."""

    promises: int  # the rounds until the next message, and whether control frames follow
    stamps: int  # its own round, where it could be read in another
    epochs: int
    stages: int
    mended: int  # its extra bytes count as recovery
    longest_silence: int


PROMISES, STAMPS, EPOCHS, STAGES, MENDED, LONGEST_SILENCE = range(6)


@kernel(LINK, "i8")
def due_links(links: Array, round: int) -> Array:
    found, count = np.empty(len(links), np.int64), 0
    for at in range(len(links)):
        found[count] = at
        count += links[at].due <= round
    return found[:count]


@kernel()
def _next_planned(link: Any, round: int, longest_silence: int) -> int:
    data = max(link["data_next"], round + 1)
    if data < NEVER:
        data = min(data, max(link["unwatched_until"], round + _SHORT_SILENCE))
    if link["rest_from"] <= data < link["rest_until"]:
        data = link["rest_until"]
    return max(round + 1, min(data, link["control_next"], round + longest_silence))


@kernel()
def _write_header(out: Array, at: int, link: Array, round: int, framing: Array) -> int:
    if framing[PROMISES]:
        at = write_number(out, at, 2 * (link["planned"] - round - 1) + (link["frames"] > 0))
    if framing[STAMPS]:
        at = write_number(out, at, round)
    if framing[EPOCHS]:
        at = write_number(out, write_number(out, at, link["epoch"]), link["their_epoch"])
    if framing[STAGES]:
        at = write_number(out, at, link["stage"] + 1)
    return write_number(out, at, link["frames"]) if link["frames"] else at


def promised_round(message: Array, round: int, framing: Framing) -> int:
    """Return the round of the next message on the link that this one came by."""
    return round + 1 + (read_number(message, 0)[0] // 2 if framing.promises else 0)


@kernel("i8", LINK, COUNTS, INTEGERS, WHOLE_TABLE, BYTES, BYTES, INTEGERS, "i8")
def post(
    round: int, links: Array, counts: Array, attempts: Array, delays: Array,
    bodies: Array, frames: Array, framing: Array, longest_piece: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Put the round's messages together, apply their fates and count them. With no `delays`, all are punctual.

    Return their bytes, the copies that get through, and for each message sent: its link, size and pieces.
    """
    out = np.empty(len(bodies) + len(frames) + 6 * LONGEST_NUMBER * len(attempts), np.uint8)
    copies = np.empty(len(attempts) * (2 if len(delays) else 1), COPY)
    sent = np.empty((len(attempts), 3), np.int64)
    at = body_at = frames_at = copy_count = sent_count = 0
    for attempt, index in enumerate(attempts):
        link, count = links[index], counts[index]
        fates = (delays[attempt, 0], delays[attempt, 1]) if len(delays) else (0, NO_COPY)
        link.due = round + 1
        if fates[0] == NO_COPY:
            continue
        if link.planned <= round:
            link.planned = _next_planned(link, round, framing[LONGEST_SILENCE]) if framing[PROMISES] else round + 1
        start = at
        at = _write_header(out, at, link, round, framing)
        at = append_bytes(out, at, frames[frames_at : frames_at + link.frames])
        at = append_bytes(out, at, bodies[body_at : body_at + link.size])
        size = at - start
        pieces = max(1, -(-size // longest_piece))
        count.attempted += 1
        count.duplicated += fates[1] != NO_COPY
        if framing[MENDED]:
            count.recovery_bytes += max(size - link.frames - link.plain, 0)
        for delay in fates:
            if delay == DROPPED:
                count.dropped += 1
                count.dropped_bytes += size
            elif delay != NO_COPY:
                count.sent += 1
                count.messages += pieces
                count.bytes += size
                count.reliable_bytes += link.frames
                copy = copies[copy_count]
                copy.link = index
                copy.attempt = sent_count
                copy.stamp = round
                copy.arrival = round + delay
                copy.start, copy.end = start, at
                copy_count += 1
                link.due = link.planned
        sent[sent_count, 0], sent[sent_count, 1], sent[sent_count, 2] = index, size, pieces
        sent_count += 1
        frames_at, body_at = frames_at + link.frames, body_at + link.size
        link.size = link.plain = link.frames = 0
    return out[:at], copies[:copy_count], sent[:sent_count]


@kernel(MESSAGE, BYTES, COPY, BYTES, INTEGERS, FLOATS, INTEGERS)
def enqueue(
    queue: Array, held: Array, copies: Array, buffer: Array, ends: Array, times: Array, framing: Array
) -> tuple[Array, Array]:
    """Read the headers of copies, and add them to the queue. `ends` maps their links; -1 is another process's."""
    longer, count = np.zeros(len(queue) + len(copies), MESSAGE), len(queue)
    longer[:count] = queue
    for copy in copies:
        if ends[copy.link] < 0:
            continue
        message, at, has_frames, frames = longer[count], copy.start, False, 0
        message.link = ends[copy.link]
        message.stamp = copy.stamp
        message.arrival = copy.arrival
        message.time = times[copy.attempt] if len(times) else 0.0
        if framing[PROMISES]:
            promise, at = read_number(buffer, at)
            has_frames = promise % 2 == 1
        if framing[STAMPS]:
            message.stamp, at = read_number(buffer, at)
        if framing[EPOCHS]:
            message.epoch, at = read_number(buffer, at)
            message.their_epoch, at = read_number(buffer, at)
        if framing[STAGES]:
            stage, at = read_number(buffer, at)
            message.stage = stage - 1
        if has_frames:
            frames, at = read_number(buffer, at)
        message.frames = len(held) + at
        message.body = len(held) + at + frames
        message.end = len(held) + copy.end
        count += 1
    if len(held):
        joined = np.empty(len(held) + len(buffer), np.uint8)
        append_bytes(joined, append_bytes(joined, 0, held), buffer)
        return longer[:count], joined
    return longer[:count], buffer


@kernel("i8", MESSAGE, BYTES, LINK, FLOATS)
def take_arrived(round: int, queue: Array, held: Array, links: Array, now: Array) -> tuple[Array, Array, Array]:
    """Return the messages that have arrived, by link; then the others, and their bytes. `now` is by server."""
    arrived = np.empty(len(queue), np.bool_)
    starts = np.zeros(len(links) + 1, np.int64)
    left_bytes = 0
    for at, message in enumerate(queue):
        arrived[at] = message.arrival <= round and (not len(now) or message.time <= now[links[message.link].server])
        starts[message.link + 1] += arrived[at]
        left_bytes += 0 if arrived[at] else message.end - message.frames
    starts = np.cumsum(starts)
    taken = np.empty(starts[-1], MESSAGE)
    left = np.empty(len(queue) - starts[-1], MESSAGE)
    kept, left_count, end = np.empty(left_bytes, np.uint8), 0, 0
    for at, message in enumerate(queue):
        if arrived[at]:
            taken[starts[message.link]] = message
            starts[message.link] += 1
        else:
            left[left_count] = message
            moved, shift = left[left_count], end - message.frames
            end = append_bytes(kept, end, held[message.frames : message.end])
            moved.frames = moved.frames + shift
            moved.body = moved.body + shift
            moved.end = end
            left_count += 1
    return taken, left, kept


@kernel(MESSAGE, LINK, COUNTS, INTEGERS, INTEGERS)
def sort_out(taken: Array, links: Array, counts: Array, first_links: Array, framing: Array) -> tuple:
    """Count the messages, and find those whose bodies belong to the receiver's stage and epoch.

    Return those, where each server's start, the messages with frames, and the links whose neighbour has restarted.
    """
    restarted, restarts = np.empty(len(taken), np.int64), 0
    for message in taken:
        counts[message.link].delivered += 1
        if message.epoch > links[message.link].their_epoch:
            links[message.link].their_epoch = message.epoch
            restarted[restarts] = message.link
            restarts += 1
    bodies = np.empty(len(taken), MESSAGE)
    framed = np.empty((len(taken), 3), np.int64)
    starts = np.zeros(len(first_links), np.int64)
    count = 0
    framed_count = 0
    server = 0
    for message in taken:
        link = links[message.link]
        if message.body > message.frames:
            framed[framed_count] = message.link, message.frames, message.body
            framed_count += 1
        same_epochs = not framing[EPOCHS] or (message.epoch == link.their_epoch and message.their_epoch == link.epoch)
        if same_epochs and (not framing[STAGES] or message.stage == link.stage):
            while message.link >= first_links[server + 1]:
                server += 1
            bodies[count] = message
            bodies[count].link -= first_links[server]
            starts[server + 1] += 1
            count += 1
    return bodies[:count], np.cumsum(starts), framed[:framed_count], restarted[:restarts]
