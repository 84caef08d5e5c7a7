"""The compiled parts of a round of push."""

import numpy as np

from p2p.arrays import Array
from p2p.graph.shard import spread
from p2p.jit import FLAGS, FLOATS, INTEGERS, LINKS, TABLE, kernel
from p2p.protocols.relaxation import packed_norm
from p2p.protocols.sums import size_and_sum


@kernel(FLOATS, "f8", FLOATS, TABLE)
def around_here(r: Array, backlog: float, note: Array, around: Array) -> tuple[float, float, float]:
    """Put the server's residual into its note. Return the sums of that note and its neighbours'."""
    note[0] = packed_norm(r) + backlog
    residual = cost = slots = 0.0
    for at in range(len(around)):
        residual, cost, slots = residual + around[at, 0], cost + around[at, 1], slots + around[at, 2]
    return note[0] + residual, note[1] + cost, note[2] + slots


@kernel(LINKS, "i4[::1]", FLOATS, FLOATS, FLOATS, FLOATS, FLOATS, "f8")
def flow_out(
    offsets: Array, slots: Array, weights: Array, places: Array, shares: Array, pushed: Array, flows: Array,
    inflow: Array, r: Array, damping: float,
) -> float:  # fmt: skip
    """Fill in `flows`. Return the sum of the residual, with this server's part of what is in flight."""
    weighted = len(weights) > 0
    for page in range(len(places)):
        amount = pushed[np.uint32(places[page])] * shares[page]
        for link in range(np.uint64(offsets[page]), np.uint64(offsets[page + 1])):
            flows[slots[link]] += amount * weights[link] if weighted else amount
    return size_and_sum(r)[1] + damping * (size_and_sum(flows)[1] - size_and_sum(inflow)[1])


@kernel(INTEGERS, "i4[::1]", FLOATS, FLOATS, "f8", FLOATS, FLOATS, FLAGS, TABLE, "f8", TABLE)
def take_in(
    offsets: Array, places: Array, shares: Array, heard: Array, damping: float, inflow: Array, r: Array,
    heard_from: Array, notes: Array, ageing: float, around: Array,
) -> None:  # fmt: skip
    for neighbour in range(len(heard_from)):
        for entry in range(notes.shape[1] * heard_from[neighbour]):
            around[neighbour, entry] = notes[neighbour, entry]
        around[neighbour, 0] *= ageing
    for slot in range(len(heard)):
        change = damping * (heard[slot] - inflow[slot])
        if change != 0:
            for link in range(offsets[slot], offsets[slot + 1]):
                if places[link] >= 0:
                    share = shares[link] if len(shares) else 1.0
                    r[places[link]] += change * share
        inflow[slot] = heard[slot]


@kernel(LINKS, LINKS, FLOATS, FLOATS, FLOATS, "f8,f8", FLOATS, FLOATS)
def take_a_step(
    offsets: Array, targets: Array, weights: Array, in_offsets: Array, in_targets: Array, in_shares: Array, y: Array,
    scale: Array, inflow: Array, damping: float, source: float, teleport: Array, following: Array,
) -> None:  # fmt: skip
    spread(offsets, targets, weights, y * scale, following)
    spread(in_offsets, in_targets, in_shares, inflow, following)
    for page in range(len(following)):
        following[page] = damping * following[page] + source * teleport[page]
