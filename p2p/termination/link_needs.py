"""When the stop test next needs each link of a server. Until then, the link may be silent."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.jit import BYTES, INTEGERS, kernel
from p2p.network.links import LINK

_HAS_SLOTS, _TO_CHILD, _TO_PARENT = 1, 2, 4


class Needs(NamedTuple):
    """The first round in which a frame may need each kind of link."""

    with_slots: int
    to_children: int
    to_parent: int
    # What is needed by round `overdue_by` is put off to `next_try`.
    overdue_by: int
    next_try: int
    # These go to the fields of the same names.
    unwatched_until: int
    rest_from: int
    rest_until: int


class LinkNeeds:
    """Writes a peer's needs into its server's rows of the link table."""

    def __init__(self, links: Array, has_slots: Array, parent: int | None, children: list[int]) -> None:
        self.links = links
        self.kinds = np.where(has_slots, _HAS_SLOTS, 0).astype(np.uint8)
        self.kinds[children] |= _TO_CHILD
        if parent is not None:
            self.kinds[parent] |= _TO_PARENT

    def write(self, needs: Needs, waiting: list[int]) -> int:
        """`waiting` has a link and then a round for each frame that waits. Return the first need of any link."""
        return _write(self.links, self.kinds, np.array([*needs, *waiting], np.int64))


@kernel(LINK, BYTES, INTEGERS)
def _write(links: Array, kinds: Array, numbers: Array) -> int:
    with_slots, to_children, to_parent, overdue_by, next_try, unwatched_until, rest_from, rest_until = numbers[:8]
    first = NEVER
    for at, link in enumerate(links):
        needed = with_slots if kinds[at] & _HAS_SLOTS else NEVER
        if kinds[at] & _TO_CHILD:
            needed = min(needed, to_children)
        if kinds[at] & _TO_PARENT:
            needed = min(needed, to_parent)
        link.control_next = next_try if needed <= overdue_by else needed
        link.unwatched_until = unwatched_until
        link.rest_until = rest_until
        if rest_until:
            link.rest_from = rest_from
        first = min(first, link.control_next)
    for at in range(8, len(numbers), 2):
        link, wanted_in = links[numbers[at]], numbers[at + 1]
        link.control_next = min(link.control_next, wanted_in)
        first = min(first, wanted_in)
    return first
