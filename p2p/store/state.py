"""What a checkpoint holds. The names of these fields are part of the format: see `upgrade`."""

import numpy as np
from msgspec import Struct

from p2p.arrays import State
from p2p.graph.changes import Changes


class LedgerState(Struct):
    neighbours: tuple[int, ...]
    counts: dict[str, np.ndarray]  # each has a number for each neighbour
    # Only runs that began in format version 1 have collectives.
    collectives: int
    collective_bytes: int
    stage_bytes: dict[str, int]
    stage_rounds: dict[str, int]


class NetworkState(Struct):
    """What the network holds of one server."""

    ledger: LedgerState
    queue: dict[str, np.ndarray]  # the messages on their way to it: their columns, and `bytes`
    framing: tuple[bool, ...]  # the fields of their headers
    uplink_free_at: float = 0.0  # in rounds of a set length, when it will have sent all that it has


class Pending(Struct, gc=False):
    """A control frame that is not sent yet, or not acknowledged."""

    link: int
    key: tuple[int, ...]
    frame: tuple[int, int, int, bytes]
    first_sent: int = 0
    waits_since: int = 0  # the round in which it was first to go, which a link that is down may have kept it from
    flooded_after: int = 0  # the wait, in rounds, when it was last relayed


class LinksState(Struct):
    """A server's end of its links."""

    columns: dict[str, np.ndarray]  # of the link table
    channel: State | None
    frames: list[Pending] = []
    # In place of `channel`, from format version 1: flows that the neighbours are handed again.
    outflow: np.ndarray | None = None


class InquiryState(Struct):
    """A report, the vector under check, and the replies so far."""

    sums: np.ndarray
    maxima: np.ndarray
    snapshot: np.ndarray | None
    replies: list[np.ndarray]
    round: int = 0  # of the report and the snapshot


class MemberState(Struct):
    """A server's part in the current order."""

    phase: int
    oldest_order: int  # any given before this round is ignored
    rest: tuple[int, int] = (0, 0)  # it sends no data after the first of these rounds, up to the second
    last_alarm: int = -1
    received: dict[tuple[int, int, int], bytes] = {}  # by kind, step and link
    checked: np.ndarray | None = None  # the stage's result, as last checked
    order: bytes = b""
    inquiry: InquiryState | None = None
    relays_seen: dict[tuple[int, int, int], int] = {}


class RosterState(Struct):
    standings: np.ndarray  # of every server
    history: list[tuple[int, int, int]]  # what this one decided: the round, a server, and its new standing
    stepped_in: int


class FollowerState(Struct):
    """What a server has made of its shard. A crash leaves this, as it leaves the shard."""

    round: int  # it has taken the changes up to this one
    added_in: dict[int, np.ndarray]  # by link, the pages of the slots that neighbours have announced
    present: np.ndarray
    roster: RosterState | None
    first_memory: State | None  # the protocol, as a crash with memory "lost" puts it back


class ServerState(Struct, kw_only=True):
    protocol: State  # the attributes in its `saved`
    links: LinksState
    member: MemberState | None
    plan: State | None  # on the root of the tree
    remembered: State | None  # the protocol, as a crash with memory "checkpoint" puts it back
    follower: FollowerState | None = None


class HostedState(ServerState, kw_only=True):
    """All that its process holds of one server."""

    network: NetworkState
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
    code: str = ""  # of the file of a user's protocol


class Death(Struct):
    server: int
    restored: int  # the round that all went back to
    reached: int


class SolveState(Struct):
    round: int
    seconds: float
    # The tolerance that the servers' orders were for. None if they must start afresh.
    control: tuple[float | None] | None
    next_look: int  # the round in which the observer next sees whether the run has ended
    stopping: State | None  # the observer's own
    checked_round: int
    checked_error: float
    sampled_round: int
    measured_bytes: int
    earlier_traffic: np.ndarray
    clocks: dict[str, State]
    pacing_bytes: int = 0


class RunState(Struct):
    """What is not one server's."""

    servers: int
    problem: str
    digests: Digests
    solve: SolveState
    earlier_ledgers: list[list[LedgerState]]  # from before each change in the number of servers
    deaths: list[Death]
    changes: Changes | None = None
    horizon: int = 0
    mirrors: bool = False  # its servers were free to use them
    whole_components: bool = False  # and its partition to keep those
