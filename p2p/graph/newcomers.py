"""Where pages go that only the changes name: to the server of their group, or by a hash."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.loading import group_levels, names_file
from p2p.graph.model import Graph
from p2p.graph.urls import look_like_urls, url_hashes
from p2p.jit import kernel
from p2p.randomness import PLACE, step_key, uniform


def elders(graph: Graph, first: int, level: str | None, config: Config) -> Array:
    """Return, for each page from `first` on, the first page of its group. That may be itself."""
    pages = np.arange(first, graph.page_count)
    if not len(pages) or (level or "").startswith("metis:"):
        return pages
    if level and names_file("groups", level):
        from p2p.graph.page_files import read_groups

        keys = read_groups(level, graph, config, of_all=False).astype(np.int64)
        keys = np.where(keys < 0, -1 - np.arange(len(keys)), keys)
    elif look_like_urls(graph.names):
        keys = url_hashes(graph.names, int((level or "host").partition(":")[2] or 0))
    else:
        return pages
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[groups[first:]]


def place_newcomers(graph: Graph, servers_so_far: Array, servers: int, config: Config) -> Array:
    """Return the server of each page after those that have one."""
    first = len(servers_so_far)
    coarsest = group_levels(config.groups)[-1] if config.groups else None
    joined = (
        elders(graph, first, coarsest, config) if config.partition == "groups" else np.arange(first, graph.page_count)
    )
    names = graph.names.window(first, graph.page_count)
    hashed = _hash_names(np.array(names.text), names.offsets, config.seed, servers)
    if names_file("partition", config.partition) and len(hashed):
        from p2p.graph.page_files import read_servers

        listed = read_servers(config.partition, graph, config, servers, of_all=False)[first:]
        return np.where(listed < 0, hashed, listed)
    return np.append(servers_so_far, hashed)[joined]


@kernel()
def _hash_names(text: Array, offsets: Array, seed: int, servers: int) -> Array:
    """By name, so that a page's server does not depend on what else the changes name."""
    key, owners = step_key(seed, PLACE, 1), np.empty(len(offsets) - 1, np.int64)
    for page in range(len(owners)):
        number = 0
        for byte in text[offsets[page] : offsets[page + 1]]:
            number = (257 * number + int(np.int64(byte))) % (2**53 - 111)
        owners[page] = int(uniform(key, number) * servers)
    return owners
