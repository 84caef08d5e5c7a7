"""Two-state Markov chains whose state in any round can be worked out from the seed."""

import numpy as np

from p2p.arrays import Array
from p2p.jit import INTEGERS, WHOLE_TABLE, kernel
from p2p.randomness import step_key, uniform


class Chains:
    """A chain for each item. All are up in round 0."""

    def __init__(self, seed: int, stream: int, items: Array, fail: float, repair: float) -> None:
        self._draws = (seed, stream, fail, repair)
        self._items = items
        # For each item: a round, and whether it was down then. It only saves time.
        self._known = np.zeros((len(items), 2), np.int64)

    def are_down(self, round: int, which: Array) -> Array:
        return self.are_down_in(round, which, np.full(len(which), round))

    def are_down_in(self, now: int, which: Array, rounds: Array) -> Array:
        """Ask about a round for each, from `now` on."""
        return _are_down(*self._draws, self._items, self._known, now, which, rounds)

    def down_spans(self, which: int, rounds: int, most: int) -> list[list[int]]:
        return _down_spans(*self._draws, self._items[which], rounds, most).tolist()


@kernel()
def chain_is_down(
    seed: int, stream: int, fail: float, repair: float, item: int, round: int, since: int, was_down: bool
) -> bool:
    """Return a chain's state in `round`, given that in the earlier round `since`.

    One draw a round moves both states. Look back to a draw that sends both to the same place.
    """
    flipped = False
    for step in range(round, since, -1):
        draw = uniform(step_key(seed, stream, step), item)
        if (draw < fail) == (draw < 1 - repair):
            return (draw < fail) != flipped
        flipped ^= draw < fail
    return was_down != flipped


@kernel("i8,i8,f8,f8", INTEGERS, WHOLE_TABLE, "i8", INTEGERS, INTEGERS)
def _are_down(
    seed: int, stream: int, fail: float, repair: float, items: Array, known: Array, now: int, which: Array,
    rounds: Array,
) -> Array:  # fmt: skip
    down = np.empty(len(which), np.bool_)
    for at, place in enumerate(which):
        since, was_down = (known[place, 0], known[place, 1] == 1) if known[place, 0] <= now else (0, False)
        is_down = chain_is_down(seed, stream, fail, repair, items[place], now, since, was_down)
        known[place, 0], known[place, 1] = now, is_down
        down[at] = chain_is_down(seed, stream, fail, repair, items[place], rounds[at], now, is_down)
    return down


@kernel()
def _down_spans(seed: int, stream: int, fail: float, repair: float, item: int, rounds: int, most: int) -> Array:
    spans = np.empty((most, 2), np.int64)
    count, is_down = 0, False
    for round in range(1, rounds + 1):
        was_down = is_down
        is_down = chain_is_down(seed, stream, fail, repair, item, round, round - 1, was_down)
        if is_down and not was_down:
            if count == most:
                break
            spans[count, 0] = round
            count += 1
        if is_down:
            spans[count - 1, 1] = round + 1
    return spans[:count]
