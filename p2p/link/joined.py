"""The channels of many servers as one. A wire of changes has thresholds, and those stay each server's own."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.codec.bits import LONGEST_BYTES
from p2p.codec.encoding import LONGEST_NUMBER, append_bytes
from p2p.graph.union import Union
from p2p.jit import FLOATS, INTEGERS, TABLE, kernel
from p2p.link.changes import MAY_SPEAK, Changes, distance, fading, pack_plain
from p2p.link.channels import Channel, Increments, Values
from p2p.link.links import open_channel
from p2p.link.state import LINK
from p2p.link.table import LinkTable
from p2p.protocols.wire import Wire

CAN_JOIN = (Values, Increments, Changes)


def joined_channel(wire: Wire, table: LinkTable, parts: list[Any], union: Union) -> Channel:
    is_of_changes = wire.kind == "changes"
    whole = (
        _Changes(wire, table.rows, table.service, False)
        if is_of_changes
        else open_channel(wire, table.rows, table.service)
    )
    whole.stand_in_for(parts, union)
    return whole


class _Changes(Changes):
    def stand_in_for(self, parts: list[Any], union: Union) -> None:
        super().stand_in_for(parts, union)
        self._wires, self._first_links = [part.wire for part in parts], union.neighbours

    def pack(self, round: int, values: Array | None) -> Array:
        assert values is not None
        self.load(values)
        wires = self._wires
        each = np.array(
            [(wire.threshold, wire.negligible, wire.backlog, *wire.note.tolist()) for wire in wires], np.float64
        )
        bodies = _pack_for_each(
            round, self._first_links, self.links, self.out_ends, self.values, self.told, self.asked, self.spoke_in,
            each, float(self.wire.worth), self.bytes_a_value, self.wire.reluctance,
        )  # fmt: skip
        for wire, backlog in zip(wires, each[:, 2].tolist()):
            wire.backlog, wire.clock = backlog, round
        return bodies


@kernel("i8", INTEGERS, LINK, INTEGERS, FLOATS, FLOATS, INTEGERS, INTEGERS, TABLE, "f8,i8", FLOATS)
def _pack_for_each(
    round: int, first_links: Array, links: Array, ends: Array, values: Array, told: Array, asked: Array,
    spoke_in: Array, each: Array, worth: float, width: int, reluctance: Array,
) -> Array:  # fmt: skip
    """A row of `each` has a server's threshold, what is negligible, its backlog, which is renewed, and its note."""
    out, at = (
        np.empty((LONGEST_BYTES + 1) * len(values) + (each.shape[1] + 5 * LONGEST_NUMBER) * len(links), np.uint8),
        0,
    )
    for server in range(len(each)):
        first, last = first_links[server], first_links[server + 1]
        own, known, last_spoke = values[ends[first] : ends[last]], told[ends[first] : ends[last]], 0
        for link in range(first, last):
            last_spoke = max(last_spoke, spoke_in[link])
        negligible, backlog = each[server, 1], each[server, 2]
        if (
            not negligible
            or backlog > negligible
            or not distance(own, known) <= negligible * fading(float(round - last_spoke))
        ):
            asked[first:last] = MAY_SPEAK
        bodies, each[server, 2] = pack_plain(
            round, links[first:last], ends[first : last + 1] - ends[first], own, known, asked[first:last],
            spoke_in[first:last], each[server, 0], worth, width, each[server, 3:], reluctance[first:last],
        )  # fmt: skip
        at = append_bytes(out, at, bodies)
    return out[:at]
