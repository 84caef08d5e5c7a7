"""The count of every link's traffic.

On every link: attempted + duplicated = sent + dropped + in_flight, and delivered = sent.
"""

from typing import Any

import numpy as np

from p2p.arrays import Array, record_type
from p2p.store.state import LedgerState

# Counted at the sender's end of a link, but for those of `_BY_RECEIVER`.
COUNTS = record_type(
    "attempted",
    "duplicated",
    "dropped",
    "in_flight",
    "sent",  # as the sender counts it, with those still in flight
    "delivered",
    "messages",  # handed to MPI, with a split message counted piece by piece
    "bytes",
    "dropped_bytes",
    "recovery_bytes",  # of the attempts: what they would not have carried with no recovery
    "reliable_bytes",  # of `bytes`: the frames of stop tests and checks
)
COUNTERS: tuple[str, ...] = COUNTS.names or ()
_BY_RECEIVER = ("delivered", "in_flight")
# In place of a stage: the rounds that other servers took, before their number changed.
EARLIER = "earlier"
# What the trajectory follows.
TOTALS = ("messages", "bytes", "dropped_bytes", "dropped")


def wire_bytes(counts: Any, overhead: int) -> Any:
    """Return what senders put on a TCP network: every message, lost or not, with its overhead."""
    return counts["bytes"] + counts["dropped_bytes"] + overhead * (counts["messages"] + counts["dropped"])


def totals_of(ledger: LedgerState) -> dict[str, int]:
    """Sum a server's counters. Format version 1 had collectives, whose bytes count too."""
    totals = {name: int(ledger.counts[name].sum()) for name in COUNTERS}
    return totals | {"bytes": totals["bytes"] + ledger.collective_bytes}


def traffic_tables(ledgers: list[LedgerState], overhead: int) -> dict[str, Array]:
    """Join the servers' ledgers into sender-by-receiver tables."""
    servers = np.repeat(np.arange(len(ledgers)), [len(ledger.neighbours) for ledger in ledgers])
    neighbours = np.array([neighbour for ledger in ledgers for neighbour in ledger.neighbours], np.int64)
    counts = {name: np.concatenate([ledger.counts[name] for ledger in ledgers]) for name in COUNTERS}
    counts["wire_bytes"] = wire_bytes(counts, overhead)
    tables = {name: np.zeros((len(ledgers), len(ledgers)), np.int64) for name in counts}
    for name, table in tables.items():
        (table.T if name in _BY_RECEIVER else table)[servers, neighbours] = counts[name]
    tables["sent"][neighbours, servers] -= counts["in_flight"]
    return tables | {"collective_bytes": np.array([ledger.collective_bytes for ledger in ledgers], np.int64)}
