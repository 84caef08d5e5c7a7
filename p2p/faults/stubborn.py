"""An agent keeps its value. `p2p.rounds.meddling` puts it back after each round."""

from msgspec import Struct

from p2p.faults.base import Fault, Finite


class Stubborn(Struct, frozen=True):
    page: str
    value: Finite | None = None  # else its initial one


class StubbornAgents(Fault, frozen=True):
    stubborn: tuple[Stubborn, ...] = ()
