"""What a fault can do. Times are rounds; `[a, b]` runs from round a up to, but not including, b."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct

from p2p.errors import InputError

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene

Probability = Annotated[float, Meta(ge=0, le=1)]
Whole = Annotated[int, Meta(ge=0, le=2**62)]
Finite = Annotated[float, Meta(ge=-1e100, le=1e100)]
Pair = tuple[Whole, Whole]
Memory = Literal["kept", "lost", "checkpoint"]

FOREVER = 2**53
MOST_EVENTS = 10_000

# Takes a round, and the places of some links. Gives an array with a row for each.
LinkRule = Callable[[int, Any], Any]
# Takes the present round, some servers, and for each the round that is asked about. Gives a flag for each.
ServerRule = Callable[[int, Any, Any], Any]


class Chances(Struct, frozen=True):
    """Of a two-state Markov chain that is up in round 0, and takes a step in each round."""

    fail: Probability
    repair: Probability


class Event(NamedTuple):
    """A span of rounds in which a server, or its link to a target, was out. -1 is no server."""

    kind: str
    start: int
    end: int
    server: int
    target: int = -1


class Fault(Struct, frozen=True):
    """The fields of a subclass are its keys in `[faults]`. It is in force if any differs from its default."""

    @property
    def takes_down(self) -> bool:
        """Whether it takes links or servers down, which their neighbours may know of."""
        return type(self).cuts is not Fault.cuts or type(self).downs is not Fault.downs

    @property
    def strikes_unseen(self) -> bool:
        """Whether it loses or repeats single messages, which no server can know of."""
        return type(self).drops is not Fault.drops or type(self).repeats is not Fault.repeats

    @property
    def can_be_known(self) -> bool:
        """Whether `faults.known` covers it."""
        return True

    def check(self) -> None:
        """Refuse what the types allow but no network could do."""

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        """Return each key that names servers, with them."""
        return ()

    def starts(self) -> dict[str, int]:
        """Return the first round of each timed entry, by its key."""
        return {}

    def cuts(self, scene: "Scene", links: "Pairs") -> LinkRule | None:
        """Return a rule for which links are down."""
        return None

    def drops(self, scene: "Scene", links: "Pairs") -> LinkRule | None:
        """Return a rule for which messages are lost, on links that are up."""
        return None

    def repeats(self, scene: "Scene", links: "Pairs") -> LinkRule | None:
        """Return a rule for which messages arrive twice."""
        return None

    def delays(self, scene: "Scene", links: "Pairs") -> LinkRule | None:
        """Return a rule for the rounds by which each message is late, and its duplicate."""
        return None

    def downs(self, scene: "Scene") -> ServerRule | None:
        """Return a rule for which servers are down."""
        return None

    def wipes(self, scene: "Scene") -> Callable[[int], list[tuple[int, Memory]]] | None:
        """Return a rule for the servers that crash in a round, and the memory that each comes back with."""
        return None

    def events(self, scene: "Scene", rounds: int) -> Iterable[Event]:
        """Return its spans up to round `rounds`, for reports."""
        return ()

    def edges(self, scene: "Scene") -> list[int]:
        """Return the rounds in which its first spans start and end, however long the run."""
        return [round for event in islice(self.events(scene, FOREVER), MOST_EVENTS) for round in event[1:3]]

    def lasting(self, scene: "Scene", round: int) -> str | None:
        """Name it, if it cuts servers off in `round` and is not one that comes and goes."""
        return None


def check_span(key: str, span: Pair) -> None:
    if span[1] < span[0]:
        raise InputError(f"faults.{key}: [{span[0]}, {span[1]}] ends before it starts")


def check_links(key: str, links: Iterable[Pair]) -> None:
    for source, target in links:
        if source == target:
            raise InputError(f"faults.{key}: a link joins two different servers, not {[source, target]}")


def servers_of(key: str, entries: Iterable[Any]) -> list[tuple[str, tuple[int, ...]]]:
    """Return `named_servers` for entries that each have a `server`."""
    return [(f"{key}[{at}].server", (entry.server,)) for at, entry in enumerate(entries)]
