"""Links are down in given rounds, once or again and again. A split cuts all links between its sides."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from p2p.errors import InputError
from p2p.faults.base import MOST_EVENTS, Event, Fault, LinkRule, Pair, Whole, check_links, check_span

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene


class Outage(Struct, frozen=True):
    rounds: Pair
    links: tuple[Pair, ...] = ()
    split: tuple[tuple[Whole, ...], ...] = ()
    period: Whole = 0

    @property
    def kind(self) -> str:
        return "outage" if self.links else "split"

    def holds_in(self, round: int) -> bool:
        start, end = self.rounds
        return round >= start and ((round - start) % self.period if self.period else round - start) < end - start


class Outages(Fault, frozen=True):
    outage: tuple[Outage, ...] = ()

    def check(self) -> None:
        for at, outage in enumerate(self.outage):
            check_span(f"outage[{at}].rounds", outage.rounds)
            if bool(outage.links) == bool(outage.split):
                raise InputError(f"faults.outage[{at}]: give either `links` or `split`")
            if 0 < outage.period < outage.rounds[1] - outage.rounds[0]:
                raise InputError(f"faults.outage[{at}].period: shorter than the outage that it repeats")
            members = [server for side in outage.split for server in side]
            if len(set(members)) < len(members):
                raise InputError(f"faults.outage[{at}].split: a server is on two sides")
            check_links(f"outage[{at}].links", outage.links)

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        for at, outage in enumerate(self.outage):
            yield from ((f"outage[{at}].links", link) for link in outage.links)
            yield from ((f"outage[{at}].split", side) for side in outage.split)

    def starts(self) -> dict[str, int]:
        return {f"outage[{at}]": outage.rounds[0] for at, outage in enumerate(self.outage)}

    def cuts(self, scene: "Scene", links: "Pairs") -> LinkRule:
        hit = [links.among(outage.links) | links.across(outage.split) for outage in self.outage]
        none = links.filled(False)

        def rule(round: int, which: Any) -> Any:
            down = none[which]
            for outage, cut in zip(self.outage, hit):
                if outage.holds_in(round):
                    down |= cut[which]
            return down

        return rule

    def events(self, scene: "Scene", rounds: int) -> Iterator[Event]:
        for outage in self.outage:
            start, end = outage.rounds
            for shift in range(0, max(rounds - start + 1, 1), outage.period or rounds + 1)[:MOST_EVENTS]:
                for link in outage.links or [(-1, -1)]:
                    yield Event(outage.kind, start + shift, end + shift, *link)

    def edges(self, scene: "Scene") -> list[int]:
        """One that comes again and again must not hide the others."""
        return [round for outage in self.outage for round in Fault.edges(Outages((outage,)), scene)]

    def lasting(self, scene: "Scene", round: int) -> str | None:
        for outage in self.outage:
            start, end = outage.rounds
            if start <= round and (round < end or 0 < outage.period == end - start):
                return f"the {outage.kind} from round {start:,}"
        return None
