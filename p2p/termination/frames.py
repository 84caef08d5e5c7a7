"""Control frames, which ride in the servers' ordinary messages, and the numbers in them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct, msgpack

from p2p.arrays import NEVER, Array
from p2p.codec.bits import pack_integers, unpack_integers
from p2p.problems.exchange import Tally, exact_sum
from p2p.protocols.plan import Stage

# ALARM says that a server has lost its memory. A RELAY holds another frame, for a link that does not work.
ORDER, UP, DOWN, SWAP, ALARM, RELAY = range(6)
# Added to the kind of the frame that it acknowledges.
ACKNOWLEDGED = 8


class Frame(NamedTuple):
    kind: int
    order: int  # the round in which its order was given, or its alarm raised
    step: int  # among the tallies and swaps of that order
    data: bytes = b""


class Order(Struct, frozen=True, array_like=True, omit_defaults=True):
    """What the root asks of all servers. A newer order replaces it, finished or not."""

    given: int  # the round
    at: int = NEVER  # after this round, report
    checks: bool = False  # and check the result as of then
    likely: bool = False  # the check should pass
    rests: bool = False  # so send no data meanwhile
    steering: float | None = None
    stage: Stage = Stage()
    stop: str | None = None
    # With `stop`: the order whose check ended the run, and its last totals.
    checked: int = -1
    totals: bytes = b""


class Relay(NamedTuple):
    origin: int
    target: int
    sent_in: int
    frame: Frame


encode = msgpack.encode
decode_frames = msgpack.Decoder(list[Frame]).decode
decode_order = msgpack.Decoder(Order).decode
decode_relay = msgpack.Decoder(Relay).decode


def add_up(own: Tally, children: list[bytes]) -> Array:
    """Return the tally of a subtree: each sum, what rounding took from each, and the maxima.

    With the second part, the totals are as exact at the root of a deep tree as on one server.
    """
    count = len(own.sums)
    table = np.array([[*own.sums, *[0.0] * count, *own.maxima], *(np.frombuffer(child) for child in children)])
    terms = np.vstack([table[:, :count], table[:, count : 2 * count]]).T.tolist()
    sums = [exact_sum(column) for column in terms]
    lost = [exact_sum([*column, -total]) if math.isfinite(total) else 0.0 for column, total in zip(terms, sums)]
    return np.concatenate([sums, lost, table[:, 2 * count :].max(axis=0)])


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
