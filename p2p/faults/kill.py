"""The process of a server really dies."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from p2p.faults.base import Fault, Whole, servers_of


class Kill(Struct, frozen=True):
    server: Whole
    round: Annotated[int, Meta(ge=1)]


class Kills(Fault, frozen=True):
    kill: tuple[Kill, ...] = ()

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return servers_of("kill", self.kill)

    def starts(self) -> dict[str, int]:
        return {f"kill[{at}]": kill.round for at, kill in enumerate(self.kill)}
