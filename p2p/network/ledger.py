"""The count of every link's traffic.

On every link: attempted + duplicated = sent + dropped + in_flight, and delivered = sent.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from p2p.arrays import Array, record_type, runs_of, sparse_zeros
from p2p.store.state import LedgerState

# Counted at the sender's end of a link, but for those of `_BY_RECEIVER`.
COUNTS = record_type(
    "attempted",
    "duplicated",
    "dropped",
    "in_flight",
    "sent",  # as the sender counts it, with those still in flight
    "delivered",
    "late",  # of those: read in a later round than they were sent in
    "messages",  # handed to MPI, with a split message counted piece by piece
    "bytes",
    "dropped_bytes",
    "recovery_bytes",  # of the attempts: what they would not have carried with no recovery
    "recovery_messages",  # of the attempts: those that would not have been made
    "reliable_bytes",  # of `bytes`: the frames of stop tests and checks
)
COUNTERS: tuple[str, ...] = COUNTS.names or ()
_BY_RECEIVER = ("delivered", "late", "in_flight")
# In place of a stage: the rounds that other servers took, before their number changed.
EARLIER = "earlier"
# What the trajectory follows.
TOTALS = ("messages", "bytes", "dropped_bytes", "dropped")


def wire_bytes(counts: Any, overhead: int) -> Any:
    """Return what senders put on a TCP network: every message, lost or not, with its overhead."""
    return counts["bytes"] + counts["dropped_bytes"] + overhead * (counts["messages"] + counts["dropped"])


def received_wire_bytes(ledgers: list[LedgerState], overhead: int) -> Array:
    """Return what was sent to each server, lost or not."""
    received = np.zeros(len(ledgers), np.int64)
    for ledger in ledgers:
        received[list(ledger.neighbours)] += wire_bytes(ledger.counts, overhead)
    return received


def count_in_flight(counts: dict[str, Any]) -> None:
    """At the end, what is still in flight has not been sent as `delivered` counts it, and is late."""
    counts["sent"] -= counts["in_flight"]
    counts["late"] += counts["in_flight"]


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
    tables = {name: sparse_zeros((len(ledgers), len(ledgers))) for name in counts}
    for name, table in tables.items():
        used = counts[name] != 0
        (table.T if name in _BY_RECEIVER else table)[servers[used], neighbours[used]] = counts[name][used]
    if counts["in_flight"].any():
        count_in_flight(tables)
    return tables | {"collective_bytes": np.array([ledger.collective_bytes for ledger in ledgers], np.int64)}


class Ledger:
    """The counts of the links of a process. Places count its servers from 0."""

    def __init__(self, pairs: Array, first_links: Array) -> None:
        self.counts = np.zeros(len(pairs), COUNTS)
        self._neighbours = pairs[:, 1]
        self._spans = [slice(*ends) for ends in pairwise(first_links.tolist())]
        self.places = runs_of(first_links)
        # For each server: what is not counted by link, and the stages before its current one.
        self._closed = [LedgerState((), {}, 0, 0, {}, {}) for _ in self._spans]
        self._collective_bytes = np.zeros(len(self._spans), np.int64)

    def totals(self) -> Array:
        """Return a row of `TOTALS` for each server."""
        totals = np.column_stack([np.bincount(self.places, self.counts[name], len(self._spans)) for name in TOTALS])
        totals[:, TOTALS.index("bytes")] += self._collective_bytes
        return totals

    def close_stage(self, place: int, stage: str, round: int) -> None:
        """Put a server's rounds and bytes since its last stage under `stage`."""
        self._closed[place] = self.state(place, stage, round)

    def state(self, place: int, stage: str, round: int) -> LedgerState:
        counts, closed = self.counts[self._spans[place]], self._closed[place]
        sizes = closed.stage_bytes | {"check": int(counts["reliable_bytes"].sum())}
        unassigned = int(counts["bytes"].sum()) + closed.collective_bytes - sum(sizes.values())
        sizes[stage] = sizes.get(stage, 0) + unassigned
        rounds = dict(closed.stage_rounds)
        rounds[stage] = rounds.get(stage, 0) + round - sum(rounds.values())
        neighbours = tuple(self._neighbours[self._spans[place]].tolist())
        columns = {name: counts[name].copy() for name in COUNTERS}
        return LedgerState(neighbours, columns, closed.collectives, closed.collective_bytes, sizes, rounds)

    def restore(self, place: int, state: LedgerState) -> None:
        """State of format version 1 lacks the links that join unconnected servers."""
        self._closed[place], self._collective_bytes[place] = state, state.collective_bytes
        for name, column in state.counts.items():
            self.counts[name][self._spans[place]][: len(column)] = column
