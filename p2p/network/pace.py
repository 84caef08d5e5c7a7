"""When the rounds of simulated asynchronous servers end, and so which messages have reached them."""

import numpy as np

from p2p.arrays import Array
from p2p.randomness import SPEED, step_key, uniform


class Pace:
    """Each server has a seeded speed, and waits only for what was sent `slack` rounds before."""

    def __init__(self, seed: int, slowdowns: Array, slack: int) -> None:
        self.seed = seed
        self.speeds = slowdowns * [0.75 + 0.5 * uniform(step_key(seed, SPEED, 0), at) for at in range(len(slowdowns))]
        self.now = np.zeros(len(slowdowns))
        self.deadlines = np.zeros((slack + 1, len(slowdowns)))

    def advance(self, round: int, pairs: Array) -> Array:
        """Take the round's messages, as rows of source and target. Return when each arrives."""
        key, deadlines = step_key(self.seed, SPEED, round), self.deadlines
        self.now += self.speeds * [0.5 + uniform(key, at) for at in range(len(self.now))]
        times = self.now[pairs[:, 0]]
        np.maximum.at(deadlines[round % len(deadlines)], pairs[:, 1], times)
        np.maximum(self.now, deadlines[(round + 1) % len(deadlines)], out=self.now)
        return times
