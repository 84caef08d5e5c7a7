"""Each message arrives twice with a chance."""

from typing import TYPE_CHECKING

from p2p.faults.base import Fault, LinkRule, Probability

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene


class Duplicates(Fault, frozen=True):
    duplicate: Probability = 0.0

    def repeats(self, scene: "Scene", links: "Pairs") -> LinkRule:
        return lambda round, which: scene.draws("duplicate", round, links.keys[which]) < self.duplicate
