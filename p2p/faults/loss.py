"""Each message is lost with a chance."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec import Struct

from p2p.faults.base import Fault, LinkRule, Pair, Probability, check_links

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene


class LinkLoss(Struct, frozen=True):
    links: tuple[Pair, ...]
    loss: Probability


class Loss(Fault, frozen=True):
    loss: Probability = 0.0
    link_loss: tuple[LinkLoss, ...] = ()  # in place of `loss`, on these links

    def check(self) -> None:
        for at, entry in enumerate(self.link_loss):
            check_links(f"link_loss[{at}].links", entry.links)

    def named_servers(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return [(f"link_loss[{at}].links", link) for at, entry in enumerate(self.link_loss) for link in entry.links]

    def drops(self, scene: "Scene", links: "Pairs") -> LinkRule:
        chances = links.filled(self.loss)
        for entry in self.link_loss:
            chances[links.among(entry.links)] = entry.loss
        return lambda round, which: scene.draws("loss", round, links.keys[which]) < chances[which]

    def lasting(self, scene: "Scene", round: int) -> str | None:
        is_total = self.loss == 1 or any(entry.loss == 1 for entry in self.link_loss)
        return "the loss of every message on a link" if is_total else None
