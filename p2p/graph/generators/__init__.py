"""Graphs that need no file."""

import numpy as np

from p2p.errors import InputError
from p2p.graph.generators import topologies
from p2p.graph.generators.web import web
from p2p.graph.limits import check_declared
from p2p.graph.model import LinkList
from p2p.graph.names import Names

_SIX_PAGE = {1: (2, 4), 2: (1, 3), 3: (2, 4, 6), 4: (3, 5, 6), 5: (6,), 6: (4, 5)}

# Each generator, and how it is written.
_FORMS = {
    "web": (web, "web:PAGES"),
    "ring": (topologies.ring, "ring:N"),
    "grid": (topologies.grid, "grid:N or grid:ROWSxCOLUMNS"),
    "torus": (topologies.torus, "torus:N or torus:ROWSxCOLUMNS"),
    "exponential": (topologies.exponential, "exponential:N"),
    "one-peer": (topologies.exponential, "one-peer:N"),
    "complete": (topologies.complete, "complete:N"),
    "star": (topologies.star, "star:N"),
    "erdos-renyi": (topologies.erdos_renyi, "erdos-renyi:N or erdos-renyi:N:PROBABILITY"),
    "geometric": (topologies.geometric, "geometric:N or geometric:N:RADIUS"),
    "small-world": (topologies.small_world, "small-world:N, or small-world:N:DEGREE:REWIRING with even DEGREE"),
}
# What a page and its links take while they are made. The others know their links only later, and check then.
_BYTES_A_PAGE = {"web": 250, "ring": 60, "star": 60, "grid": 120, "torus": 120}


def generate(description: str, seed: int) -> LinkList:
    if description == "six-page":
        pairs = np.array([(source, target) for source, targets in _SIX_PAGE.items() for target in targets]) - 1
        return LinkList(Names.of_numbers(np.arange(1, 7)), pairs[:, 0], pairs[:, 1])
    kind, size, *shape = description.split(":")
    generator, form = _FORMS[kind]
    try:
        if kind in ("grid", "torus") and "x" in size and not shape:
            rows, columns = map(int, size.split("x"))
            size, shape = str(rows * columns), [str(columns)]
        pages = float(size)
        if not pages.is_integer():
            raise ValueError
        check_declared(int(pages), f"graph {description}", more_bytes=_BYTES_A_PAGE.get(kind, 0) * pages)
        return generator(int(pages), np.random.default_rng(seed), *map(float, shape))
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"graph: {description!r} is not valid; write {form}") from None
