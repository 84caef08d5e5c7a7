"""Where one server's protocol meets the network."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.codec.encoding import NOTHING
from p2p.config import Config
from p2p.errors import InputError
from p2p.link.changes import AcknowledgedChanges, Changes
from p2p.link.channels import Channel, Increments, RunningSums, Values
from p2p.link.recoding import AsChanges
from p2p.network.ledger import COUNTERS
from p2p.network.links import LINK
from p2p.protocols.wire import Wire
from p2p.store.state import EndpointState, LedgerState

# Where messages can be lost, and acknowledgements or news of a restart must get through, a link speaks this often.
HEARTBEAT = 8
_MOST_STATES_KEPT = 16
_STORED = [name for name in LINK.names or () if name not in ("server", "neighbour", "size", "plain", "frames")]


class Service(NamedTuple):
    """What the network of a run is like, and so what the channels must do."""

    lossy: bool  # a body may be lost, repeated or late
    mended: bool  # and the channels put that right
    slack: int  # how many rounds a server may go on without a message that is on its way
    longest_wait: int  # the most rounds that a message takes beyond its own
    payload: str = "auto"

    @classmethod
    def of(cls, config: Config, staged: bool) -> "Service":
        faults = config.faults
        slack = config.lead if config.schedule == "async" else 0
        # Asynchronous servers change stage at different times, and a message of another stage is ignored.
        lossy = faults.touch_messages or (staged and slack > 0)
        mended = lossy and (faults.recovery == "sums" or (staged and not faults.lose_or_repeat))
        return cls(lossy, mended, slack, faults.delay[1] + slack, config.payload)


def open_channel(wire: Wire, links: Array, service: Service) -> Channel:
    def open_changes(wire: Wire) -> Changes:
        width = {"float64": 8, "float32": 4}.get(service.payload, 0)
        if service.mended:
            return AcknowledgedChanges(wire, links, width, min(4 + 2 * service.longest_wait, _MOST_STATES_KEPT))
        return Changes(wire, links, width)

    if wire.kind == "changes":
        return open_changes(wire)
    if service.payload == "changes":
        return AsChanges(wire, links, open_changes)
    number = np.float32 if service.payload == "float32" else np.float64
    if wire.kind == "values":
        return Values(wire, links, number, service.lossy)
    return (RunningSums if service.mended else Increments)(wire, links, number)


class Endpoint:
    """One server's rows of the link table and of the ledger, and the channel of its current wire."""

    def __init__(self, links: Array, counts: Array, service: Service) -> None:
        self.links, self.counts, self.service = links, counts, service
        self.wire: Wire | None = None
        self.channel: Channel | None = None
        # The ledger by stage, up to the start of the current one.
        self.stage_bytes: dict[str, int] = {}
        self.stage_rounds: dict[str, int] = {}
        self.collectives = self.collective_bytes = 0

    def open(self, wire: Wire | None, stage: int) -> None:
        """Use `wire` from now on. Bodies of another stage than `stage` are ignored."""
        self.links["data_next"] = NEVER
        self.links["stage"] = stage if wire else -1
        self.wire = wire
        self.channel = open_channel(wire, self.links, self.service) if wire else None

    def forget(self, round: int) -> None:
        """Lose all that the links remember. A new epoch tells the neighbours to do the same."""
        self.links["epoch"], self.links["their_epoch"] = round, 0
        self.channel = open_channel(self.wire, self.links, self.service) if self.wire else None

    def pack(self, round: int, values: Array | None) -> Array:
        channel = self.channel
        if channel is None:
            return NOTHING
        if values is not None and values.shape != channel.out_shape:
            raise InputError(
                f"protocol: send() returned shape {values.shape}; a row an out-slot makes {channel.out_shape}"
            )
        return channel.pack(round, values)

    def close_stage(self, name: str, round: int) -> None:
        """Put the rounds and bytes since the last stage under `name`."""
        self.stage_bytes, self.stage_rounds = self._by_stage(name, round)

    def _by_stage(self, name: str, round: int) -> tuple[dict[str, int], dict[str, int]]:
        sizes, rounds = dict(self.stage_bytes), dict(self.stage_rounds)
        sizes["check"] = int(self.counts["reliable_bytes"].sum())
        unassigned = int(self.counts["bytes"].sum()) + self.collective_bytes - sum(sizes.values())
        sizes[name] = sizes.get(name, 0) + unassigned
        rounds[name] = rounds.get(name, 0) + round - sum(rounds.values())
        return sizes, rounds

    def ledger(self, stage: str, round: int) -> LedgerState:
        counts = {name: self.counts[name].copy() for name in COUNTERS}
        neighbours = tuple(self.links["neighbour"].tolist())
        return LedgerState(neighbours, counts, self.collectives, self.collective_bytes, *self._by_stage(stage, round))

    def state(self, ledger: LedgerState, queue: dict[str, Array]) -> EndpointState:
        links = {name: self.links[name].copy() for name in _STORED}
        return EndpointState(links, self.channel.state() if self.channel else None, queue, ledger)

    def restore(self, state: EndpointState) -> None:
        """The wire must be open. State of format version 1 lacks the links that join unconnected servers."""
        ledger = state.ledger
        for table, columns in ((self.links, state.links), (self.counts, ledger.counts)):
            for name, column in columns.items():
                table[name][: len(column)] = column
        self.stage_bytes, self.stage_rounds = ledger.stage_bytes, ledger.stage_rounds
        self.collectives, self.collective_bytes = ledger.collectives, ledger.collective_bytes
        if self.channel and state.channel:
            self.channel.restore(state.channel)
