"""Each message is late by a number of rounds, so that messages overtake each other."""

from typing import TYPE_CHECKING, Any

from p2p.errors import InputError
from p2p.faults.base import Fault, LinkRule, Pair, check_span

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene

_LONGEST_DELAY = 10_000


class Delay(Fault, frozen=True):
    delay: Pair = (0, 0)  # both ends are included

    def check(self) -> None:
        check_span("delay", self.delay)
        if self.delay[1] > _LONGEST_DELAY:
            raise InputError(f"faults.delay: at most {_LONGEST_DELAY} rounds; use an outage for longer")

    def delays(self, scene: "Scene", links: "Pairs") -> LinkRule:
        shortest, longest = self.delay
        copies = 2 * links.keys[:, None] + (0, 1)

        def rule(round: int, which: Any) -> Any:
            draws = scene.draws("delay", round, copies[which].ravel()).reshape(-1, 2)
            return shortest + (draws * (longest - shortest + 1)).astype(int)

        return rule
