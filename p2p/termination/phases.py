"""The states that a server goes through in the stop, and the moves between them. The manual draws this table."""

from enum import IntEnum, auto


class Phase(IntEnum):
    FORGOTTEN = auto()  # it has lost its memory, and has yet to say so
    BLANK = auto()  # it has no order
    ORDERED = auto()  # it has an order that may not have reached all servers
    READY = auto()  # it has obeyed, and waits for the round that the order names
    GATHERING = auto()  # it waits for the tallies of its children
    REPORTED = auto()  # it has sent the tally of its subtree, and waits for the totals or a new order
    SWAPPING = auto()  # it has sent its flows, and waits for those of its neighbours
    STOPPED = auto()


class Move(IntEnum):
    FORGET = auto()
    RAISE_ALARM = auto()
    ADOPT = auto()
    OBEY = auto()
    STOP = auto()
    TALLY = auto()
    REPORT = auto()
    SWAP = auto()


MOVES: dict[tuple[Phase, Move], Phase] = {
    **{(phase, Move.FORGET): Phase.FORGOTTEN for phase in Phase},
    **{(phase, Move.ADOPT): Phase.ORDERED for phase in Phase if phase is not Phase.FORGOTTEN},
    (Phase.FORGOTTEN, Move.RAISE_ALARM): Phase.BLANK,
    (Phase.ORDERED, Move.OBEY): Phase.READY,
    (Phase.ORDERED, Move.STOP): Phase.STOPPED,
    (Phase.READY, Move.TALLY): Phase.GATHERING,
    (Phase.GATHERING, Move.REPORT): Phase.REPORTED,
    # The root has the totals as soon as it has gathered.
    (Phase.GATHERING, Move.TALLY): Phase.GATHERING,
    (Phase.GATHERING, Move.SWAP): Phase.SWAPPING,
    (Phase.REPORTED, Move.TALLY): Phase.GATHERING,
    (Phase.REPORTED, Move.SWAP): Phase.SWAPPING,
    (Phase.SWAPPING, Move.TALLY): Phase.GATHERING,
    (Phase.SWAPPING, Move.SWAP): Phase.SWAPPING,
}
