"""Groups of pages: by URL, by METIS, or from a file."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from p2p.arrays import Array, Runs
from p2p.config import Config
from p2p.config.loading import group_levels, names_file
from p2p.errors import InputError, optional_module, suggest
from p2p.graph.model import Graph
from p2p.graph.urls import look_like_urls, number_in_order, url_groups


def group_pages(graph: Graph, config: Config, needed: bool = True) -> list[Runs]:
    """Return each page's group at each level, finest first. There is no level if there is nothing to group by."""
    if config.groups is None:
        return [url_groups(graph.names, 0)] if needed and look_like_urls(graph.names) else []
    levels = [_level(graph, level, config) for level in group_levels(config.groups)]
    counts = [int(labels.values.max()) + 1 for labels in levels]
    if counts != sorted(counts, reverse=True):
        raise InputError(f"groups: a hierarchy goes finest first, but {config.groups} gives {counts} groups")
    # A group that straddles coarser ones is cut along them, so that the levels nest.
    for at in reversed(range(len(levels) - 1)):
        bounds = np.union1d(levels[at].bounds, levels[at + 1].bounds)
        finer, coarser = (level.at(bounds[:-1]) for level in levels[at : at + 2])
        levels[at] = Runs(bounds, number_in_order(finer.astype(np.int64) << 32 | coarser))
    return levels


def _level(graph: Graph, level: str, config: Config) -> Runs:
    if names_file("groups", level):
        from p2p.graph.page_files import read_groups

        if not os.path.exists(level):
            hint = suggest(os.path.basename(level), ["host", "dir:K", "metis:K"])
            raise InputError(f"groups: no file {level}; {hint}")
        return Runs.of(read_groups(level, graph, config))
    if not re.fullmatch(r"host|dir:\d{1,9}|metis:[1-9]\d{0,8}", level):
        raise InputError(f"groups: {level!r} is not valid; write dir:K or metis:K with a whole number K")
    kind, _, number = level.partition(":")
    if kind == "metis":
        return Runs.of(number_in_order(metis_parts(graph, int(number), config.seed)))
    if not look_like_urls(graph.names):
        raise InputError(f"groups: {level} needs URLs; give --pages, or group by metis:K or a file")
    return url_groups(graph.names, int(number or 0))


def metis_parts(graph: Graph, parts: int, seed: int, balance_links: bool = False) -> Array:
    """Cut the graph, taken as undirected, into at most `parts` parts with few links between them."""
    from scipy.sparse import tril, triu

    pymetis = optional_module("pymetis", "METIS")
    if parts == 1 or parts >= graph.page_count:
        return np.arange(graph.page_count, dtype=np.int32) % parts
    links = graph.adjacency().astype(bool)
    links = links + links.T
    links = (triu(links, 1) + tril(links, -1)).tocsr()
    with _without_printing():
        _, labels = pymetis.part_graph(
            parts,
            pymetis.CSRAdjacency(links.indptr.astype(np.int64), links.indices.astype(np.int64)),
            vweights=np.diff(graph.offsets[:]) + 1 if balance_links else None,
            options=pymetis.Options(seed=seed % 2**31),
        )
    return np.asarray(labels, np.int32)


@contextmanager
def _without_printing() -> Iterator[None]:
    """METIS complains of empty parts on the standard output, where it would spoil `--json`."""
    flush = ctypes.CDLL(None).fflush
    flush(None)
    output = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(output, 1)
        os.close(output)
