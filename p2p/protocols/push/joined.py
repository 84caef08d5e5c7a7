"""Push for many servers in one set of calls. Each loop takes a server at a time, with the kernels that it would use."""

from typing import Any

import numpy as np

from p2p.arrays import Array, offsets_of, padded
from p2p.graph.union import Union, share
from p2p.jit import BYTES, FLOATS, INTEGERS, LINKS, TABLE, WHOLE_TABLE, kernel
from p2p.protocols.base import Joinable
from p2p.protocols.push.kernels import around_here, flow_out, take_a_step, take_in
from p2p.protocols.push.rescaling import rescales
from p2p.protocols.push.server import TURN
from p2p.protocols.relaxation import packed_norm, relax, weighted_sum
from p2p.protocols.wire import Inbox, Wire

# For each server, where its part of these starts: packed vectors, bundles, their entries and their weights,
# border pages, links to other servers and their weights, neighbours, and slots.
_PACKED, _BUNDLES, _ENTRIES, _WEIGHTS, _BORDER, _CUT, _CUT_WEIGHTS, _NEIGHBOURS, _OUT_SLOTS, _IN_SLOTS = range(10)


class JoinedPush(Joinable):
    """Arrays are shared with the parts. Single numbers stay with them, and are fetched and put back in each round."""

    pushed: Array
    r: Array
    inflow: Array
    note: Array

    def __init__(self, parts: list[Any], union: Union) -> None:
        super().__init__(union.shard, parts[0].config)
        self.parts, blocks = parts, [part.relaxation for part in parts]
        self.wire: Wire = Wire("changes", union.shard.boundary, worth=parts[0].wire.worth, note=np.zeros(3))
        by_server = [
            (*block.bundles, block.masks, block.shares, *part.border_arrays) for part, block in zip(parts, blocks)
        ]
        columns = list(zip(*by_server))
        self.arrays = [np.concatenate(column) for column in columns]
        starts = [offsets_of(np.array([len(each) for each in columns[at]])) for at in (4, 0, 1, 2, 8, 6, 7)]
        self.starts = np.column_stack([*starts, union.neighbours, union.out_slots, union.in_slots])
        self.sizes = np.diff(union.pages)
        for name, bounds in (("pushed", starts[0]), ("r", starts[0]), ("inflow", union.in_slots)):
            share(self, parts, name, bounds)
        share(self, parts, "note", 3 * np.arange(len(parts) + 1))
        self.around, self.out_of_turn = np.zeros((union.neighbours[-1], 3)), np.ones(union.neighbours[-1])
        for part, first in zip(parts, union.neighbours.tolist()):
            self.around[first : first + len(part.around)] = part.around
            self.out_of_turn[first : first + len(part.out_of_turn)] = part.out_of_turn
            part.around, part.wire.note = self.around[first : first + len(part.around)], part.note
        self.settings = np.array([(part.left_in_pages, part.left_unsent, part.budget) for part in parts])
        self.teleports = np.array([(part.pushing_teleport, part.skipped_teleport) for part in parts])
        self.gain = np.concatenate([padded(block.gain, len(block.shares)) for block in blocks])
        self.places = np.concatenate(
            [np.where(block.places < 0, -1, block.places + at) for block, at in zip(blocks, starts[0])]
        )
        self.in_places = self.places[union.shard.boundary.in_links.targets].astype(np.int32)

    def send(self, round: int) -> Array:
        outflow, share_of_mass = np.zeros(self.shard.out_slots), self.parts[0].negligible_share
        backlogs = np.array([part.wire.backlog for part in self.parts], np.float64)
        outcomes = _send(
            self.starts, *self.arrays, self.settings, backlogs, self.note, self.around, self.pushed, self.r,
            self.inflow, self.config.damping, outflow,
        )  # fmt: skip
        for part, (gained, threshold, signed) in zip(self.parts, outcomes.tolist()):
            part.mass, part.signed = part.mass + gained, (signed, part.signed[0])
            part.wire.threshold, part.wire.negligible = threshold, share_of_mass * abs(part.mass)
        self.wire.reluctance = self.out_of_turn if round % TURN else self.out_of_turn[:0]
        return outflow

    def receive(self, round: int, inbox: Inbox) -> None:
        offsets, _, shares = self.shard.boundary.in_links
        take_in(
            offsets, self.in_places, shares, inbox.values, self.config.damping, self.inflow, self.r, inbox.heard_from,
            inbox.notes, self.parts[0].ageing, self.around,
        )  # fmt: skip

    def estimate(self) -> Array:
        shard, damping, following = self.shard, self.config.damping, np.zeros(self.shard.size)
        scales = np.repeat([part.teleport_scale for part in self.parts], self.sizes)
        y, jumping = np.append(self.gain * self.pushed, 0)[self.places], (1 - damping) * scales * shard.teleport
        take_a_step(
            *shard.inner, *shard.boundary.in_links, y, shard.scale, self.inflow, damping, 1.0, jumping, following
        )
        return following / scales

    def reports(self) -> Array:
        damping, (pushing, skipped) = self.config.damping, self.teleports.T
        own = [(part.wire.backlog, part.wire.unconfirmed, part.teleport_scale, *part.signed) for part in self.parts]
        backlog, unconfirmed, scales, *signed = np.array(own, np.float64).T
        sizes, totals = _sizes_and_totals(self.starts[:, _PACKED].copy(), self.r, self.gain, self.pushed)
        mass = damping * totals + (1 - damping) * scales * (pushing + skipped)
        rows = np.column_stack([damping * (sizes + backlog + unconfirmed), mass, *signed, (1 - damping) * pushing])
        return rows if rescales(self.config) else rows[:, :3]


@kernel(
    WHOLE_TABLE, LINKS, BYTES, FLOATS, LINKS, "i4[::1]", FLOATS, TABLE, FLOATS, FLOATS, TABLE, FLOATS, FLOATS, FLOATS,
    "f8", FLOATS,
)  # fmt: skip
def _send(
    starts: Array, offsets: Array, targets: Array, weights: Array, masks: Array, shares: Array, border_offsets: Array,
    slots: Array, slot_weights: Array, border: Array, border_shares: Array, settings: Array, backlogs: Array,
    notes: Array, around: Array, pushed: Array, r: Array, inflow: Array, damping: float, outflow: Array,
) -> Array:  # fmt: skip
    """Return for each server the mass that it gained, its threshold for changes, and the sum of its residual."""
    outcomes = np.empty((len(backlogs), 3))
    for server in range(len(backlogs)):
        a, b = starts[server], starts[server + 1]
        own_r, own_pushed = r[a[_PACKED] : b[_PACKED]], pushed[a[_PACKED] : b[_PACKED]]
        note, heard = notes[3 * server : 3 * server + 3], around[a[_NEIGHBOURS] : b[_NEIGHBOURS]]
        residual, cost, all_slots = around_here(own_r, backlogs[server], note, heard)
        outcomes[server, 0], _ = relax(
            offsets[a[_BUNDLES] : b[_BUNDLES]], targets[a[_ENTRIES] : b[_ENTRIES]], weights[a[_WEIGHTS] : b[_WEIGHTS]],
            masks[a[_ENTRIES] : b[_ENTRIES]], shares[a[_PACKED] : b[_PACKED]], own_pushed, own_r,
            max(settings[server, 0] * residual / max(cost, 1), 1e-300), settings[server, 2],
        )  # fmt: skip
        outcomes[server, 1] = settings[server, 1] * residual / max(all_slots, 1)
        # Each server's offsets have one more entry than it has border pages.
        outcomes[server, 2] = flow_out(
            border_offsets[a[_BORDER] + server : b[_BORDER] + server + 1], slots[a[_CUT] : b[_CUT]],
            slot_weights[a[_CUT_WEIGHTS] : b[_CUT_WEIGHTS]], border[a[_BORDER] : b[_BORDER]],
            border_shares[a[_BORDER] : b[_BORDER]], own_pushed, outflow[a[_OUT_SLOTS] : b[_OUT_SLOTS]],
            inflow[a[_IN_SLOTS] : b[_IN_SLOTS]], own_r, damping,
        )  # fmt: skip
    return outcomes


@kernel(INTEGERS, FLOATS, FLOATS, FLOATS)
def _sizes_and_totals(starts: Array, r: Array, gain: Array, pushed: Array) -> Array:
    found = np.empty((2, len(starts) - 1))
    for server in range(len(starts) - 1):
        start, end = starts[server], starts[server + 1]
        found[0, server], found[1, server] = packed_norm(r[start:end]), weighted_sum(gain[start:end], pushed[start:end])
    return found
