"""What a checkpoint holds. The names of these fields are part of the format: see `upgrade`."""

import numpy as np
from msgspec import Struct

from p2p.arrays import State


class LedgerState(Struct):
    neighbours: tuple[int, ...]
    counts: dict[str, list[int]]  # each has a number for each neighbour
    collectives: int
    collective_bytes: int
    stage_bytes: dict[str, int]
    stage_rounds: dict[str, int]


class EndpointState(Struct):
    """A server's end of its links."""

    held: dict[int, list[tuple[int, np.ndarray, str]]]  # delayed messages, by their round of arrival
    due: dict[int, list[int]]
    opened: int
    epoch: int
    their_epochs: list[int]
    channel: State | None
    ledger: LedgerState


class ServerState(Struct):
    protocol: State  # the attributes in its `saved`
    endpoint: EndpointState
    remembered: State | None  # the protocol, as a crash with memory "checkpoint" puts it back
    compute_seconds: float
    waiting_seconds: float


class Estimate(Struct):
    """A server's part of the vector, for a reader, or for a run on other servers."""

    pages: np.ndarray
    values: np.ndarray


class Digests(Struct):
    """What the run was computed from."""

    graph: str
    input: str
    partition: str


class Death(Struct):
    server: int
    restored: int  # the round that all went back to
    reached: int


class SolveState(Struct):
    round: int
    seconds: float
    plan: State
    estimate: float
    checked_round: int
    checked_error: float
    sampled_round: int
    measured_bytes: int
    earlier_traffic: np.ndarray


class RunState(Struct):
    """What is not one server's."""

    servers: int
    problem: str
    digests: Digests
    solve: SolveState
    earlier_ledgers: list[list[LedgerState]]  # from before each change in the number of servers
    deaths: list[Death]
