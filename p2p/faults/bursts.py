"""Each link between servers goes down and comes up again at random."""

from typing import TYPE_CHECKING

from p2p.faults.base import Chances, Fault, LinkRule

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene


class Bursts(Fault, frozen=True):
    bursts: Chances | None = None

    def cuts(self, scene: "Scene", links: "Pairs") -> LinkRule:
        assert self.bursts is not None
        return scene.chains("bursts", links.keys, self.bursts.fail, self.bursts.repair).are_down

    def lasting(self, scene: "Scene", round: int) -> str | None:
        is_for_good = self.bursts and self.bursts.fail and not self.bursts.repair
        return "a burst that is never repaired" if is_for_good else None
