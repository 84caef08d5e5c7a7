"""What the root asks of all servers, and how their answers are added up."""

import math

import numpy as np
from msgspec import Struct, msgpack

from p2p.arrays import NEVER, Array
from p2p.problems.exchange import Tally, exact_sum
from p2p.protocols.plan import Stage


class Order(Struct, frozen=True, array_like=True, omit_defaults=True):
    """What the root asks of all servers. A newer order replaces it, finished or not."""

    given: int  # the round
    at: int = NEVER  # after this round, report
    checks: bool = False  # and check the result as of then
    likely: bool = False  # the check should pass
    rests_for: int = 0  # so send no data until the next order, or for this many rounds
    steering: float | None = None
    stage: Stage = Stage()
    stop: str | None = None
    # With `stop`: the order whose check ended the run, and its last totals.
    checked: int = -1
    totals: bytes = b""


decode_order = msgpack.Decoder(Order).decode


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
