"""A server that starts from a good vector must hear its inflows first, or its first step would spoil it."""

import numpy as np

from p2p.arrays import Array, padded
from p2p.graph.shard import Shard
from p2p.protocols.wire import Inbox

# After this many rounds a server goes on without the neighbours that it has not heard.
_PATIENCE = 100


def awaited_at_start(shard: Shard) -> Array:
    """Return, for each neighbour, whether to wait for it. A cold start has no entries."""
    return np.empty(0, bool) if shard.initial is None else np.diff(shard.boundary.in_offsets) > 0


def still_awaited(awaited: Array, round: int, inbox: Inbox) -> Array:
    """Return the same, or no entries once nobody is awaited."""
    if len(awaited):
        awaited = awaited & ~inbox.heard_from
    return awaited if len(awaited) and round < _PATIENCE and awaited.any() else awaited[:0]


def awaited_after_change(awaited: Array, shard: Shard) -> Array:
    """Neither a new neighbour is awaited, nor one that is gone."""
    assert shard.gone is not None
    return padded(awaited, len(shard.gone)) & ~shard.gone if len(awaited) else awaited
