"""When a trajectory is sampled, and what is worked out from it at the end."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.observer.metrics import PREFIX

# Only so many starts and ends of faults get samples of their own. Past the first few, those thin out sooner.
_MOST_EDGES, _DENSE_EDGES, _THIN = 200, 20, 2
_MOST_MARKS = 2000
# What a sample says of the answer, and not of the time or the traffic.
_OF_THE_ANSWER = ("error", "spread", "disagreement", "mean_distance", "mean_squared_error", "target_error", "watched_y")


def next_sample(after: int, density: int) -> int:
    """Sample every round at first, then `density` times each time that the rounds double."""
    stride = 1 << max((after // density).bit_length() - 1, 0)
    return (after // stride + 1) * stride


class Schedule:
    """It depends on the round alone, so a resumed or extended run samples as an unbroken one does."""

    def __init__(self, density: int, every: int | None, edges: list[int], changes: Sequence[int] = ()) -> None:
        """`edges` are the rounds in which faults start and end. The samples start afresh from the round before each.

        So they do for `changes` of the web. Far more of those get a sample just before, which gives each one's cost.
        """
        self._density, self._every = density, every
        self._origins = [edge - 1 for edge in sorted({*edges, *changes[:_MOST_EDGES]})[:_MOST_EDGES]]
        self._marks = [round - 1 for round in changes[:: len(changes) // _MOST_MARKS + 1]] + [NEVER]

    def next_after(self, round: int) -> int:
        usual = (round // self._every + 1) * self._every if self._every else next_sample(round, self._density)
        usual = min(usual, self._marks[bisect_right(self._marks, round)])
        passed = bisect_right(self._origins, round)
        coming = self._origins[passed] if passed < len(self._origins) else NEVER
        if not passed:
            return min(usual, coming)
        origin = self._origins[passed - 1]
        if self._every:
            return min(usual, coming, round + 1 if round == origin else NEVER)
        density = self._density if passed <= _DENSE_EDGES else _THIN
        return min(usual, coming, origin + next_sample(round - origin, density))


def held_from(trajectory: dict[str, Array], round: int) -> dict[str, Array]:
    """Servers that check a snapshot may work on, but the snapshot is what they return. From its round, show that."""
    is_later = trajectory["round"] >= round
    for name in (name for name in trajectory if name in _OF_THE_ANSWER or name.startswith(PREFIX)):
        trajectory[name][is_later] = trajectory[name][-1]
    return trajectory


def first_met_round(trajectory: dict[str, Array], tolerance: float | None, measures: list[str]) -> int | None:
    """Return the first sample in which all the `measures` met the tolerance, and stayed there."""
    if tolerance is None:
        return None
    first = np.flatnonzero(~(np.max([trajectory[name] for name in measures], axis=0) <= tolerance)).max(initial=-1) + 1
    return int(trajectory["round"][first]) if first < len(trajectory["round"]) else None
