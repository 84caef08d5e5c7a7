"""Wires of values or of mass, carried as changes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from p2p.arrays import Array, State, offsets_of
from p2p.link.changes import IDLE, LEFT_UNSENT, MAY_SPEAK, MUST_SPEAK, Changes
from p2p.link.channels import Channel
from p2p.link.service import Service
from p2p.problems.certificate import SharedFlows
from p2p.protocols.wire import Wire


class AsChanges(Channel):
    """Mass travels as the changes of its running totals. What is held back comes later, so nothing is lost.

    The changes of a `precise` wire do not shrink as a run converges, so there all their digits go at once.
    """

    saved = ("seen",)
    by_in_slot = ("incoming", "seen")

    def __init__(
        self, wire: Wire, links: Array, service: Service, retries: bool, open_changes: Callable[[Wire], Changes]
    ) -> None:
        super().__init__(wire, links, service, retries)
        # A byte of note makes a message with no change count as heard.
        self.changes = open_changes(replace(wire, kind="changes", note=np.zeros(1)))
        self.seen = np.zeros_like(self.incoming)
        self.is_mass = wire.kind == "mass"
        wire.resolution = float(np.finfo(np.float64).eps) * self.is_mass

    @property
    def acknowledges(self) -> bool:
        return self.changes.acknowledges

    @property
    def is_steady(self) -> bool:
        return self.wire.steady and not self.is_mass

    def pack(self, round: int, values: Array | None) -> Array:
        changes = self.changes
        if values is not None:
            rows = values.reshape(self.outgoing.shape)
            self.outgoing[:] = self.outgoing + rows if self.is_mass else rows
            changes.load(self.outgoing)
            changes.asked[:] = MAY_SPEAK if self.is_mass else MUST_SPEAK
            if self.wire.sparse:
                changes.asked[np.diff(offsets_of(np.count_nonzero(rows, axis=1))[self.out_offsets]) == 0] = IDLE
        if self.outgoing.size and not self.wire.precise:
            changes.wire.threshold = LEFT_UNSENT * float(np.abs(changes.values - changes.told).mean())
        changes.wire.clock = self.wire.clock
        return changes.pack_asked(round)

    def unpack(self, bodies: Array, buffer: Array) -> None:
        changes = self.changes
        changes.unpack(bodies, buffer)
        self.heard |= changes.heard
        changes.consumed()
        self.incoming[:] = self.incoming + (changes.incoming - self.seen) if self.is_mass else changes.incoming
        self.seen[:] = changes.incoming

    def consumed(self) -> None:
        super().consumed()
        if self.is_mass:
            self.incoming.fill(0)

    def reset(self, link: int) -> None:
        self.changes.reset(link)
        if self.is_mass:
            self.outgoing[self.out_slots(link)] = self.changes.outgoing[self.out_slots(link)] = 0
            self.seen[self.in_slots(link)] = 0
        else:
            self.incoming[self.in_slots(link)] = 0

    def prime(self, outflow: Array, inflow: Array) -> None:
        super().prime(outflow, inflow)
        if not self.is_mass:
            self.changes.prime(outflow, inflow)

    def shared_flows(self) -> SharedFlows | None:
        return self.changes.shared_flows()

    def take_over(self, old: Channel) -> None:
        assert isinstance(old, AsChanges)
        super().take_over(old)
        self.changes.take_over(old.changes)

    def state(self) -> State:
        return super().state() | {"changes": self.changes.state()}

    def restore(self, state: State) -> None:
        super().restore({name: value for name, value in state.items() if name != "changes"})
        self.changes.restore(state["changes"])
