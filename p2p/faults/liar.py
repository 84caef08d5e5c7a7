"""A server sends false values. `p2p.rounds.meddling` changes them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec import Struct

from p2p.faults.base import FOREVER, Fault, Finite, Pair, Whole, check_span, servers_of

if TYPE_CHECKING:
    from p2p.faults.scene import Scene


class Liar(Struct, frozen=True):
    """A server that sends `scale` times each value, plus `offset`."""

    server: Whole
    scale: Finite = 1.0
    offset: Finite = 0.0
    rounds: Pair = (1, FOREVER)

    def lies_in(self, round: int) -> bool:
        return self.rounds[0] <= round < self.rounds[1]


class Liars(Fault, frozen=True):
    liar: tuple[Liar, ...] = ()

    def check(self) -> None:
        for at, liar in enumerate(self.liar):
            check_span(f"liar[{at}].rounds", liar.rounds)

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return servers_of("liar", self.liar)

    def starts(self) -> dict[str, int]:
        return {f"liar[{at}]": liar.rounds[0] for at, liar in enumerate(self.liar)}

    def edges(self, scene: "Scene") -> list[int]:
        return [round for liar in self.liar for round in liar.rounds]
