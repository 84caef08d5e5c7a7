"""Dealing pages to servers."""

import heapq

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import quoted
from p2p.graph.groups import metis_parts
from p2p.graph.model import Graph
from p2p.graph.names import BATCH
from p2p.jit import kernel
from p2p.randomness import PLACE, step_key, uniform

# A group this many times a fair share is worth a warning.
_TOO_BIG = 1.5


def assign_servers(graph: Graph, groups: Array | None, servers: int, config: Config) -> tuple[Array, list[str]]:
    """Return each page's server, and advice for the user."""
    owner = np.zeros(graph.page_count, np.uint8 if servers <= 256 else np.uint16)
    if servers == 1:
        return owner, []
    notes = []
    if config.partition == "hash":
        _hash_pages(config.seed, servers, owner)
    elif config.partition == "metis":
        owner[:] = metis_parts(graph, servers, config.seed, balance_links=True)
    elif config.partition == "groups" and groups is not None:
        coarsest = groups[:, -1]
        loads = np.zeros(int(coarsest.max()) + 1, np.int64)
        for start in range(0, graph.page_count, BATCH):
            # A page weighs as one link, so that dangling pages spread too.
            np.add.at(loads, coarsest[start : start + BATCH], np.diff(graph.offsets[start : start + BATCH + 1]) + 1)
        owner = _heaviest_first(loads, np.argsort(-loads, kind="stable"), servers).astype(owner.dtype)[coarsest]
        if loads.max() > _TOO_BIG * loads.sum() / servers:
            member = graph.names[int(np.argmax(coarsest == np.argmax(loads)))]
            notes.append(
                f"the group of {quoted(member)} is {loads.max() / loads.sum():.0%} of the load, too big to "
                f"balance over {servers} servers; try finer groups (--groups {_finer(config.groups)}) "
                "or --partition block"
            )
    else:
        per_link = int(config.partition == "groups")
        total = graph.page_count + per_link * graph.link_count
        for start in range(0, graph.page_count, BATCH):
            pages = np.arange(start, min(start + BATCH, graph.page_count))
            owner[pages] = (pages + per_link * graph.offsets[start : start + len(pages)]) * servers // total
    return owner, notes


def _finer(groups: str | None) -> str:
    coarsest = (groups or "host").split(",")[-1]
    if coarsest.startswith("dir:"):
        return f"dir:{int(coarsest[4:]) + 1}"
    return "dir:1" if coarsest == "host" else "metis:K, with a larger K"


@kernel()
def _hash_pages(seed: int, servers: int, owner: Array) -> None:
    key = step_key(seed, PLACE, 0)
    for page in range(len(owner)):
        owner[page] = int(uniform(key, page) * servers)


@kernel()
def _heaviest_first(loads: Array, order: Array, servers: int) -> Array:
    lightest = [(0, server) for server in range(servers)]
    owner = np.empty(len(loads), np.int64)
    for group in order:
        load, server = lightest[0]
        owner[group] = server
        heapq.heapreplace(lightest, (load + loads[group], server))
    return owner
