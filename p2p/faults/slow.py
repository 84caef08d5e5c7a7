"""A server takes longer for all that it computes."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta, Struct

from p2p.faults.base import Event, Fault, Whole, servers_of

if TYPE_CHECKING:
    from p2p.faults.scene import Scene


class Slow(Struct, frozen=True):
    server: Whole
    factor: Annotated[float, Meta(ge=1, le=1000)]


class Stragglers(Fault, frozen=True):
    slow: tuple[Slow, ...] = ()

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return servers_of("slow", self.slow)

    def slowdown(self, server: int) -> float:
        return float(math.prod(slow.factor for slow in self.slow if slow.server == server))

    def events(self, scene: "Scene", rounds: int) -> Iterable[Event]:
        return [Event("slow", 1, rounds + 1, slow.server) for slow in self.slow]

    def edges(self, scene: "Scene") -> list[int]:
        return []
