"""Each server crashes and comes back at random."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from p2p.faults.base import MOST_EVENTS, Chances, Event, Fault, Memory, ServerRule

if TYPE_CHECKING:
    from p2p.faults.chains import Chains
    from p2p.faults.scene import Scene

# Crashes are looked for ahead of a run, for the trajectory, in this many steps of all chains.
_STEPS_FORESEEN = 200_000


class ChurnChances(Chances, frozen=True):
    memory: Memory = "kept"


class Churn(Fault, frozen=True):
    churn: ChurnChances | None = None

    @property
    def _chances(self) -> ChurnChances:
        assert self.churn is not None
        return self.churn

    def _chains(self, scene: "Scene") -> "Chains":
        return scene.chains("churn", scene.servers, self._chances.fail, self._chances.repair)

    def downs(self, scene: "Scene") -> ServerRule:
        return self._chains(scene).are_down_in

    def wipes(self, scene: "Scene") -> Callable[[int], list[tuple[int, Memory]]] | None:
        chains, memory = self._chains(scene), self._chances.memory

        def rule(round: int) -> list[tuple[int, Memory]]:
            was_up = ~chains.are_down(round - 1, scene.servers)
            return [(server, memory) for server in scene.servers[was_up & chains.are_down(round, scene.servers)]]

        return None if memory == "kept" else rule

    def events(self, scene: "Scene", rounds: int) -> Iterator[Event]:
        chains, most = self._chains(scene), MOST_EVENTS // len(scene.servers) + 1
        for server in range(len(scene.servers)):
            for start, end in chains.down_spans(server, rounds, most):
                yield Event(f"churn, memory {self._chances.memory}", start, end, server)

    def edges(self, scene: "Scene") -> list[int]:
        horizon = _STEPS_FORESEEN // len(scene.servers)
        return [round for event in self.events(scene, horizon) for round in event[1:3] if round <= horizon]

    def lasting(self, scene: "Scene", round: int) -> str | None:
        is_for_good = not self._chances.repair and self._chains(scene).are_down(round, scene.servers).any()
        return "churn that is never repaired" if is_for_good else None
