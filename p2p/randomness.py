"""Random decisions as pure functions of (seed, stream, step, item).

Every server can work out any decision, in any order, with no message and no state to save.
"""

import zlib

import numpy as np

from p2p.arrays import Array
from p2p.jit import INTEGERS, kernel

# Streams keep decisions of different kinds independent.
WAKE, PICK, PLACE, LOSS, DUPLICATE, DELAY, BURST, CHURN, SPEED, JITTER = range(10)
PAGE_LINK, NOISE, LINK_NOISE, PARTNER, RETRY = range(10, 15)
# Those of users' protocols start here.
OWN_STREAMS = 1000
_NAMED = {"loss": LOSS, "duplicate": DUPLICATE, "delay": DELAY, "bursts": BURST, "churn": CHURN}


def stream_named(name: str) -> int:
    """A new name gets a stream of its own, far from the numbered ones."""
    return _NAMED.get(name) or -1 - zlib.crc32(name.encode())


@kernel()
def _mix(key: int, value: int) -> int:
    """Fold `value` into `key` with the SplitMix64 finaliser."""
    bits = np.uint64(key) + (np.uint64(value) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@kernel("i8,i8,i8")
def step_key(seed: int, stream: int, step: int) -> int:
    return _mix(_mix(_mix(0, seed), stream), step)


@kernel("i8,i8")
def uniform(key: int, item: int) -> float:
    """Return a number in [0, 1)."""
    return float(np.uint64(_mix(key, item)) >> np.uint64(11)) * 2.0**-53


@kernel("i8,i8,i8")
def pick(seed: int, step: int, count: int) -> int:
    """Return the one of `count` pages or patterns whose turn `step` is."""
    return int(uniform(step_key(seed, PICK, step), 0) * count)


@kernel("i8", INTEGERS)
def uniforms(key: int, items: Array) -> Array:
    draws = np.empty(len(items))
    for at, item in enumerate(items):
        draws[at] = uniform(key, item)
    return draws


@kernel("i8", INTEGERS, "i8")
def normals(key: int, items: Array, columns: int) -> Array:
    """Return a row of standard normal numbers for each item, after Box and Muller."""
    draws = np.empty((len(items), columns))
    for column in range(columns):
        radii, angles = _mix(key, 2 * column), _mix(key, 2 * column + 1)
        for at, item in enumerate(items):
            radius = np.sqrt(-2 * np.log(1 - uniform(radii, item)))
            draws[at, column] = radius * np.cos(2 * np.pi * uniform(angles, item))
    return draws
