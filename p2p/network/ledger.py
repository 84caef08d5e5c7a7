"""One server's count of its traffic.

On every link: attempted + duplicated = sent + dropped + in_flight, and delivered = sent.
"""

from collections import Counter
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.store.state import LedgerState

# Counted by the sender, but for `delivered`.
COUNTERS = (
    "attempted",
    "duplicated",
    "dropped",
    "in_flight",
    "sent",
    "delivered",
    "messages",  # `sent`, with a split message counted piece by piece
    "bytes",
    "dropped_bytes",
    "recovery_bytes",  # of the attempts: what they would not have carried with no recovery
    "reliable_bytes",
)


class Totals(NamedTuple):
    messages: int
    bytes: int  # with those given to collectives
    dropped_bytes: int


class Ledger:
    """The counters of one server's links."""

    def __init__(self, neighbours: tuple[int, ...]) -> None:
        self.neighbours = neighbours
        self.counts = {name: [0] * len(neighbours) for name in COUNTERS}
        self.collectives = self.collective_bytes = 0
        self.stage_bytes: Counter[str] = Counter()
        self.stage_rounds: Counter[str] = Counter()

    def count_sent(self, link: int, size: int, pieces: int, stage: str) -> None:
        counts = self.counts
        counts["sent"][link] += 1
        counts["messages"][link] += pieces
        counts["bytes"][link] += size
        self.stage_bytes[stage] += size

    def count_collective(self, size: int, stage: str) -> None:
        self.collectives += 1
        self.collective_bytes += size
        self.stage_bytes[stage] += size

    def totals(self) -> Totals:
        return totals_of(self)

    def state(self) -> LedgerState:
        stages = dict(self.stage_bytes), dict(self.stage_rounds)
        return LedgerState(self.neighbours, deepcopy(self.counts), self.collectives, self.collective_bytes, *stages)

    def restore(self, state: LedgerState) -> None:
        self.counts, self.collective_bytes = deepcopy(state.counts), state.collective_bytes
        self.collectives = state.collectives
        self.stage_bytes, self.stage_rounds = Counter(state.stage_bytes), Counter(state.stage_rounds)


def totals_of(ledger: Ledger | LedgerState) -> Totals:
    counts = ledger.counts
    return Totals(sum(counts["messages"]), sum(counts["bytes"]) + ledger.collective_bytes, sum(counts["dropped_bytes"]))


def traffic_tables(ledgers: list[LedgerState]) -> dict[str, Array]:
    """Join the servers' ledgers into sender-by-receiver tables."""
    tables = {name: np.zeros((len(ledgers), len(ledgers)), np.int64) for name in COUNTERS}
    for server, ledger in enumerate(ledgers):
        for name, table in tables.items():
            (table.T if name == "delivered" else table)[server, list(ledger.neighbours)] = ledger.counts[name]
    return tables | {"collective_bytes": np.array([ledger.collective_bytes for ledger in ledgers], np.int64)}
