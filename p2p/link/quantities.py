"""A wire of values that are named quantities: each message has just the entries and the bits that they declare."""

import numpy as np

from p2p.arrays import Array
from p2p.codec.bits import LONGEST_BYTES
from p2p.codec.quantities import read_quantities, write_quantities
from p2p.errors import InputError
from p2p.jit import BYTES, FLAGS, INTEGERS, WHOLE_TABLE, kernel
from p2p.link.channels import Values, any_in
from p2p.link.retries import body_is_unconfirmed, takes_a_body
from p2p.link.service import Service
from p2p.link.state import BODY, LINK
from p2p.protocols.quantities import codes_of, values_of
from p2p.protocols.wire import Wire

_FLAG_TABLE = "b1[:,::1]"


class Quantities(Values):
    def __init__(self, wire: Wire, links: Array, service: Service, retries: bool) -> None:
        if wire.kind != "values":
            raise InputError(f'protocol: quantities travel as values, so it cannot have sends = "{wire.kind}"')
        if service.payload != "auto":
            raise InputError("payload: this protocol's quantities say how its numbers travel; leave it out")
        super().__init__(wire, links, service, retries)
        assert wire.layout is not None
        self._parts = [(wire.layout.columns[name], each) for name, each in wire.layout.quantities.items()]
        rows = [(columns.start, each.columns, each.bits, each.sparse) for columns, each in self._parts]
        self._layout = np.array(rows, np.int64)

    def pack(self, round: int, values: Array | None) -> Array:
        if values is not None:
            self.outgoing[:], self.loaded[0] = values, True
        codes = np.zeros(self.outgoing.shape, np.int64)
        for columns, quantity in self._parts:
            codes[:, columns] = codes_of(quantity, self.outgoing[:, columns])
        return _pack(
            round, self.links, self.out_offsets, codes, self.outgoing != 0, self._layout, self.fresh,
            values is not None, self.wire.sparse, self.retries,
        )  # fmt: skip

    def unpack(self, bodies: Array, buffer: Array) -> None:
        codes, used = np.zeros(self.incoming.shape, np.int64), np.zeros(self.incoming.shape, bool)
        _unpack(bodies, buffer, self.in_offsets, codes, used, self._layout, self.wire.sparse)
        links = bodies["link"][bodies["newest"] > 0]
        self.heard[links] = True
        is_new = np.repeat(np.bincount(links, minlength=len(self.links)) > 0, np.diff(self.in_offsets))
        for columns, quantity in self._parts:
            arrived = values_of(quantity, codes[is_new, columns])
            self.incoming[is_new, columns] = np.where(used[is_new, columns], arrived, 0)
        self.incoming[is_new, -1] = used[is_new, -1]


@kernel("i8", LINK, INTEGERS, WHOLE_TABLE, _FLAG_TABLE, WHOLE_TABLE, FLAGS, "b1,b1,b1")
def _pack(
    round: int, links: Array, offsets: Array, codes: Array, used: Array, layout: Array, fresh: Array, given: bool,
    sparse: bool, retries: bool,
) -> Array:  # fmt: skip
    out, at = np.zeros(9 * codes.size + LONGEST_BYTES * len(links) * (len(layout) + 1), np.uint8), 0
    for index in range(len(links)):
        link, start, end = links[index], offsets[index], offsets[index + 1]
        if given:
            fresh[index] = any_in(used, start, end)
        if takes_a_body(link) and start < end and (fresh[index] or (link.repeats and body_is_unconfirmed(link))):
            link.size = write_quantities(out, at, codes[start:end], used[start:end], layout, sparse) - at
            at += link.size
            if fresh[index]:
                link.plain, link.body_news, fresh[index] = link.size, round * retries, False
    return out[:at]


@kernel(BODY, BYTES, INTEGERS, WHOLE_TABLE, _FLAG_TABLE, WHOLE_TABLE, "b1")
def _unpack(
    bodies: Array, buffer: Array, offsets: Array, codes: Array, used: Array, layout: Array, sparse: bool
) -> None:
    for body in bodies:
        if body.newest:
            start, end = offsets[body.link], offsets[body.link + 1]
            read_quantities(buffer[body.start : body.end], codes[start:end], used[start:end], layout, sparse)
