"""Faults on the links between pages: a function of (seed, link, round), whichever servers hold its ends."""

import numpy as np

from p2p.arrays import Array
from p2p.faults.chains import chain_is_down
from p2p.faults.table import Faults
from p2p.jit import FLAGS, INTEGERS, kernel
from p2p.protocols.hazards import Hazards
from p2p.randomness import LINK_NOISE, PAGE_LINK, normals, step_key, uniform


class PageFaults(Hazards):
    """Each link is a two-state Markov chain, which is up in round 0. A page always reaches itself."""

    def __init__(self, faults: Faults, seed: int) -> None:
        self.seed, self.chain, self.noise = seed, faults.page_links, faults.link_noise
        fail, repair = (self.chain.fail, self.chain.repair) if self.chain else (0.0, 1.0)
        self.links_fail = self.chain is not None
        self.mended = faults.recovery != "none"
        self.down_share = fail and fail / (fail + repair)
        self.in_bursts = abs(fail + repair - 1) > 1e-12
        self.is_noisy = self.noise > 0
        self._watched: list[tuple[Array, Array, Array | None]] = []
        self._round = 0

    def watch(self, sources: Array, targets: Array, as_weights: bool = False) -> Array:
        if not self.links_fail:
            return np.empty(0, np.float64 if as_weights else bool)
        up = np.ones(len(sources), bool)
        weights = np.ones(len(sources)) if as_weights else None
        self._watched.append((_keys(sources, targets), up, weights))
        return up if weights is None else weights

    def renew(self, round: int) -> None:
        for keys, up, weights in self._watched if self.chain else ():
            assert self.chain is not None
            _move_chains(self.seed, self._round, round, self.chain.fail, self.chain.repair, keys, up)
            if weights is not None:
                weights[:] = up
        self._round = round

    def link_noise(self, round: int, sources: Array, targets: Array, columns: int) -> Array:
        return self.noise * normals(step_key(self.seed, LINK_NOISE, round), _keys(sources, targets), columns)


def _keys(sources: Array, targets: Array) -> Array:
    return sources.astype(np.int64) << 32 | targets & 0xFFFFFFFF


@kernel("i8,i8,i8,f8,f8", INTEGERS, FLAGS)
def _move_chains(seed: int, known_round: int, round: int, fail: float, repair: float, keys: Array, up: Array) -> None:
    if round == known_round + 1:
        step = step_key(seed, PAGE_LINK, round)
        for at in range(len(keys)):
            key, draw = keys[at], uniform(step, keys[at])
            up[at] = (draw >= (fail if up[at] else 1 - repair)) | (key >> 32 == key & 0xFFFFFFFF)
        return
    for at, key in enumerate(keys):
        is_down = chain_is_down(seed, PAGE_LINK, fail, repair, key, round, known_round, not up[at])
        up[at] = key >> 32 == key & 0xFFFFFFFF or not is_down
