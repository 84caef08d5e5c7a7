"""One server's links, as the server sees them."""

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.link.changes import AcknowledgedChanges, Changes
from p2p.link.channels import Channel, Increments, RunningSums, Values
from p2p.link.frames import FrameLane
from p2p.link.recoding import AsChanges
from p2p.link.service import Service
from p2p.link.state import REMEMBERED
from p2p.link.table import LinkTable
from p2p.protocols.wire import Wire
from p2p.store.state import LinksState

_OF_BODIES = ("body_sent", "body_news", "body_confirmed", "body_heard", "body_retry")
_NO_FRAMES: list[tuple[int, memoryview]] = []


def open_channel(wire: Wire, rows: Array, service: Service) -> Channel:
    # Newer values stand in for those that were lost. Anything else must be sent again.
    mends = service.mended or (wire.reliable and service.misses_bodies)
    retries = mends and service.misses_bodies and (wire.kind != "values" or wire.reliable)

    def open_changes(wire: Wire) -> Changes:
        return (AcknowledgedChanges if mends else Changes)(wire, rows, service, retries)

    if wire.layout:
        from p2p.link.quantities import Quantities

        return Quantities(wire, rows, service, retries)
    if wire.kind == "changes":
        return open_changes(wire)
    if service.payload == "changes":
        return AsChanges(wire, rows, service, retries, open_changes)
    if wire.kind == "values":
        return Values(wire, rows, service, retries)
    return (RunningSums if mends else Increments)(wire, rows, service, retries)


class Links:
    """Its rows of the link table, the channel of its current wire, and its control frames."""

    def __init__(self, table: LinkTable, place: int) -> None:
        self._table, self._place, self._rows = table, place, table.rows_of(place)
        self.service = table.service
        self.neighbours: list[int] = self._rows["neighbour"].tolist()
        self.frames = FrameLane(self._rows, self.service.acknowledges_frames)
        self.wire: Wire | None = None
        self.channel: Channel | None = None

    def open(self, wire: Wire | None, stage: int) -> None:
        """Use `wire` from now on. Bodies of another stage than `stage` are ignored."""
        for name in _OF_BODIES:
            self._rows[name] = 0
        self._rows["stage"] = stage if wire else -1
        self._use(wire)

    def _use(self, wire: Wire | None) -> None:
        if wire:
            slotted = self._rows[: len(wire.boundary.neighbours)]
            wire.known_up = slotted["reaches"], slotted["hears"]
        self.wire = wire
        self.channel = open_channel(wire, self._rows, self.service) if wire else None

    def follow(self, wire: Wire | None, added_out: dict[int, Array], added_in: dict[int, Array], gone: Array) -> None:
        """Go on with the same wire on a shard that has changed. The other arguments go by link."""
        rows, old = self._rows, self.channel
        for column, added in (("grown_out", added_out), ("grown_in", added_in)):
            rows[column][list(added)] = [len(pages) for pages in added.values()]
        rows["shut"] = gone
        self._use(wire)
        if self.channel and old:
            self.channel.take_over(old)

    def silences(self, round: int) -> tuple[Array, Array]:
        """Return for each link the rounds since it heard anything, and those for which it has asked in vain."""
        unanswered_since = self._rows["unanswered_since"]
        return round - self._rows["heard_in"], np.where(unanswered_since > 0, round - unanswered_since, 0)

    def await_answer(self, link: int, round: int) -> None:
        """Count from now, even if the link is known to be down and so asks nothing."""
        self._rows["unanswered_since"][link] = self._rows["unanswered_since"][link] or round

    def try_afresh(self, links: Array | slice) -> None:
        """Forget how long these have gone unanswered, and send at once what is unconfirmed."""
        for name in ("unanswered_since", "body_retry", "frames_retry"):
            self._rows[name][links] = 0

    def forget(self, round: int, stage: int) -> None:
        """Lose all that the links remember. With recovery, a new epoch tells the neighbours to do the same."""
        for name in REMEMBERED:
            self._rows[name] = 0
        self._rows["epoch"], self._rows["hails"] = round * self.service.mended, self.service.mended
        self.frames.restore([])
        self.open(self.wire, stage)

    def send(self, round: int, values: Array | None, rests: bool) -> None:
        """Send the protocol's rows, the frames, and whatever is due again. While a server `rests`, no body goes."""
        # Each may ride on a message that the other needs.
        blocks = self.frames.pack(round) if self.frames.waiting else None
        if self.channel and not rests:
            self._table.bodies.append(self.pack(round, values))
        if blocks is not None:
            self.send_frames(blocks)

    def send_frames(self, blocks: dict[int, bytes]) -> None:
        """Once the bodies are packed, send the frames that were due, and those that can ride with a body."""
        blocks |= self.frames.ride()
        self._table.frames += [blocks[link] for link in sorted(blocks)]

    def pack(self, round: int, values: Array | None) -> Array:
        """Return the bodies for the protocol's rows."""
        channel = self.channel
        assert channel is not None
        if values is None and channel.wire.steady:
            raise InputError("protocol: send() returned None, but its wire is steady")
        return channel.pack(round, values)

    def arrived_frames(self) -> list[tuple[int, memoryview]]:
        """Return the frames that have come in this round, each with its link."""
        return self._table.arrived_frames.get(self._place, _NO_FRAMES)

    def receive(self) -> list[tuple[int, memoryview]]:
        """Put the bodies that have come into the channel's inbox. Return the frames."""
        table, place, channel = self._table, self._place, self.channel
        if channel:
            for link in table.restarted.get(place, ()) if table.restarted else ():
                if link < len(channel.links):
                    channel.reset(link)
            start, end = table.starts[place], table.starts[place + 1]
            if start < end:
                bodies = table.arrived[start:end]
                if self.service.slots_grow:
                    bodies["lacks"] = self._rows["grown_in"][bodies["link"]] - bodies["grown"]
                channel.unpack(bodies, table.buffer)
        return table.arrived_frames.get(place, _NO_FRAMES)

    def state(self) -> LinksState:
        columns = {name: self._rows[name].copy() for name in REMEMBERED}
        return LinksState(columns, self.channel.state() if self.channel else None, self.frames.state())

    def restore(self, state: LinksState) -> None:
        """The wire must be open. The state may lack the last links, if the run had no need of them so far."""
        for name, column in state.columns.items():
            self._rows[name][: len(column)] = column
        self.frames.restore(state.frames)
        if self.channel and state.channel:
            self.channel.restore(state.channel)
