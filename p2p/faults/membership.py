"""A server leaves for good, or joins late, with its pages. Nobody is told."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta, Struct

from p2p.errors import InputError
from p2p.faults.base import FOREVER, Event, Fault, LinkRule, ServerRule, Whole, servers_of

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene

# A run waits for the last change, join or departure, so none may be later than this round.
LATEST_ROUND = 100_000_000


class Moment(Struct, frozen=True):
    server: Whole
    round: Annotated[int, Meta(ge=1, le=LATEST_ROUND)]


class Membership(Fault, frozen=True):
    leave: tuple[Moment, ...] = ()
    join: tuple[Moment, ...] = ()

    @property
    def can_be_known(self) -> bool:
        return False

    def check(self) -> None:
        for key, moments in (("leave", self.leave), ("join", self.join)):
            servers = [moment.server for moment in moments]
            if twice := [server for server in servers if servers.count(server) > 1]:
                raise InputError(f"faults.{key}: names server {twice[0]} twice; for one that comes back, use a crash")
        joins_in = {moment.server: moment.round for moment in self.join}
        for moment in self.leave:
            if moment.round <= joins_in.get(moment.server, 0):
                raise InputError(
                    f"faults.leave: server {moment.server} has not joined by then; for one that comes back, use a crash"
                )

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return [*servers_of("leave", self.leave), *servers_of("join", self.join)]

    def starts(self) -> dict[str, int]:
        entries = {"leave": self.leave, "join": self.join}
        return {f"{key}[{at}]": moment.round for key in entries for at, moment in enumerate(entries[key])}

    def absences(self) -> list[Event]:
        not_joined = [Event("before joining", 1, moment.round, moment.server) for moment in self.join]
        return [*not_joined, *(Event("leave", moment.round, FOREVER, moment.server) for moment in self.leave)]

    def downs(self, scene: "Scene") -> ServerRule:
        spans = scene.spans([(absence.server, absence.start, absence.end) for absence in self.absences()])
        return lambda now, servers, rounds: spans.cover(servers, rounds)

    def drops(self, scene: "Scene", links: "Pairs") -> LinkRule:
        is_absent = self.downs(scene)
        return lambda round, which: is_absent(round, links.targets[which], round)

    def events(self, scene: "Scene", rounds: int) -> Iterable[Event]:
        return self.absences()
