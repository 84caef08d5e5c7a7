"""The header of a message. Each field is a varint, and is there only in runs that need it."""

from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import Array, record_type
from p2p.codec.encoding import LONGEST_NUMBER, read_number, write_number
from p2p.jit import kernel


class Framing(NamedTuple):
    """The fields of a run's headers. With none of them, a message is its body alone."""

    stamps: bool  # the round in which it was sent, where it could be read in another
    flags: bool  # and the fields that they announce
    epochs: bool
    stages: bool


STAMPS, FLAGS, EPOCHS, STAGES = range(4)
LONGEST_HEADER = 9 * LONGEST_NUMBER

HAS_FRAMES, ACKNOWLEDGES_BODY, ACKNOWLEDGES_FRAMES = 1, 2, 4
# The sender wants an answer, and with `OVERDUE` it has long had none.
ASKS, OVERDUE = 8, 16
HAS_GROWN = 32

HEADER = record_type(
    "stamp",
    "flags",
    "body_heard",  # the stamp of the newest body that the sender has had from the receiver
    "frames_heard",
    "grown",  # the slots of the body that were added since loading
    "epoch",  # the round in which the sender last lost its memory
    "their_epoch",  # the same of the receiver, as far as the sender knows
    "stage",  # the round in which the stage of the body began; -1 with none
    "frames",  # the size of the control frames, which come before the body
)


@kernel()
def write_header(out: Array, at: int, header: Any, framing: Array) -> int:
    if framing[STAMPS]:
        at = write_number(out, at, header.stamp)
    if framing[FLAGS]:
        flags = header.flags | HAS_FRAMES * (header.frames > 0) | HAS_GROWN * (header.grown > 0)
        flags |= ACKNOWLEDGES_BODY * (header.body_heard > 0) | ACKNOWLEDGES_FRAMES * (header.frames_heard > 0)
        at = write_number(out, at, flags)
        for number in (header.frames, header.body_heard, header.frames_heard, header.grown):
            at = write_number(out, at, number) if number else at
    if framing[EPOCHS]:
        at = write_number(out, write_number(out, at, header.epoch), header.their_epoch)
    if framing[STAGES]:
        at = write_number(out, at, header.stage + 1)
    return at


@kernel()
def read_header(message: Array, at: int, header: Any, framing: Array) -> int:
    """Fill in the fields that the run's headers have. Return the position after them."""
    if framing[STAMPS]:
        header.stamp, at = read_number(message, at)
    if framing[FLAGS]:
        header.flags, at = read_number(message, at)
        header.frames, at = read_number(message, at) if header.flags & HAS_FRAMES else (0, at)
        header.body_heard, at = read_number(message, at) if header.flags & ACKNOWLEDGES_BODY else (0, at)
        header.frames_heard, at = read_number(message, at) if header.flags & ACKNOWLEDGES_FRAMES else (0, at)
        header.grown, at = read_number(message, at) if header.flags & HAS_GROWN else (0, at)
    if framing[EPOCHS]:
        header.epoch, at = read_number(message, at)
        header.their_epoch, at = read_number(message, at)
    if framing[STAGES]:
        stage, at = read_number(message, at)
        header.stage = stage - 1
    return at


def with_header(header: Any, content: Array, framing: Framing) -> Array:
    out = np.empty(LONGEST_HEADER, np.uint8)
    return np.concatenate([out[: write_header(out, 0, header, np.array(framing, np.int64))], content])


def reframed(message: Array, round: int, old: Framing, new: Framing) -> Array:
    """Return a message of `round` with the header of another run. It loses its control frames."""
    header = np.zeros(1, HEADER)[0]
    header["stamp"] = round
    body = message[read_header(message, 0, header, np.array(old, np.int64)) + header["frames"] :]
    header["frames"] = header["flags"] = 0
    return with_header(header, body, new)
