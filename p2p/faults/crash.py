"""A server is down in given rounds, and may lose its memory."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from msgspec import Struct

from p2p.faults.base import Event, Fault, Memory, Pair, ServerRule, Whole, check_span, servers_of

if TYPE_CHECKING:
    from p2p.faults.scene import Scene


class Crash(Struct, frozen=True):
    server: Whole
    rounds: Pair
    memory: Memory = "kept"


class Crashes(Fault, frozen=True):
    crash: tuple[Crash, ...] = ()

    def check(self) -> None:
        for at, crash in enumerate(self.crash):
            check_span(f"crash[{at}].rounds", crash.rounds)

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return servers_of("crash", self.crash)

    def starts(self) -> dict[str, int]:
        return {f"crash[{at}]": crash.rounds[0] for at, crash in enumerate(self.crash)}

    def downs(self, scene: "Scene") -> ServerRule:
        spans = scene.spans([(crash.server, *crash.rounds) for crash in self.crash])
        return lambda now, servers, rounds: spans.cover(servers, rounds)

    def wipes(self, scene: "Scene") -> Callable[[int], list[tuple[int, Memory]]]:
        by_round: dict[int, list[tuple[int, Memory]]] = {}
        for crash in self.crash:
            if (first := max(crash.rounds[0], 1)) < crash.rounds[1]:
                by_round.setdefault(first, []).append((crash.server, crash.memory))
        return lambda round: by_round.get(round, [])

    def events(self, scene: "Scene", rounds: int) -> Iterable[Event]:
        return [Event(f"crash, memory {crash.memory}", *crash.rounds, crash.server) for crash in self.crash]

    def lasting(self, scene: "Scene", round: int) -> str | None:
        down = [crash.server for crash in self.crash if crash.rounds[0] <= round < crash.rounds[1]]
        return f"the crash of server {down[0]}" if down else None
