"""Control frames, which ride in the servers' ordinary messages, and the numbers in them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import msgpack

from p2p.arrays import Array
from p2p.codec.bits import pack_integers, unpack_integers

# ALARM says that a server has lost its memory. A RELAY holds another frame, for a link that does not work.
ORDER, UP, DOWN, SWAP, ALARM, RELAY = range(6)
# These are no part of the stop. SLOTS lists `order` added slots from number `step` on, and ROSTER says who is there.
SLOTS, ROSTER = 6, 7


class Frame(NamedTuple):
    kind: int
    order: int  # the round in which its order was given, or its alarm raised
    step: int  # among the tallies and swaps of that order
    data: bytes = b""

    @property
    def is_of_the_stop(self) -> bool:
        return self.kind <= RELAY


class Relay(NamedTuple):
    origin: int
    target: int
    sent_in: int
    frame: Frame


encode = msgpack.encode
decode_frames = msgpack.Decoder(list[Frame]).decode
decode_relay = msgpack.Decoder(Relay).decode


def pack_swapped(rows: Array, offsets: Array) -> list[bytes]:
    """Return the bytes of each range of rows."""
    offsets = offsets * math.prod(rows.shape[1:])
    if rows.dtype.kind == "i":
        packed, starts = pack_integers(rows.astype(np.int64).ravel(), offsets)
    else:
        packed, starts = rows, offsets * rows.itemsize
    data = packed.tobytes()
    return [data[start:end] for start, end in pairwise(starts.tolist())]


def unpack_swapped(parts: list[bytes], offsets: Array, like: Array) -> Array:
    """Return the rows of all ranges, with the type and the width of `like`."""
    packed = np.frombuffer(bytearray().join(parts), np.uint8)
    if like.dtype.kind == "i":
        flat = unpack_integers(packed, offsets * math.prod(like.shape[1:])).astype(like.dtype, copy=False)
    else:
        flat = packed.view(like.dtype)
    return flat.reshape(offsets[-1], *like.shape[1:])
