"""Dealing pages to servers."""

import heapq
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from p2p.arrays import Array, Runs, offsets_of
from p2p.config import Config
from p2p.config.loading import names_file
from p2p.errors import quoted
from p2p.graph.groups import metis_parts
from p2p.graph.model import Graph, take_pages
from p2p.graph.names import BATCH
from p2p.jit import kernel
from p2p.randomness import PLACE, step_key, uniform

# A group this many times a fair share is worth a warning.
_TOO_BIG = 1.5
# So is a server with this many times the mean load, unless that is under this many pages and links.
_HOT, _WORTH_BALANCING = 5, 50
# Between these numbers of links, two servers get whole components, if each then has within this of half the load.
_WORTH_A_SEARCH, _MOST_UNEVEN = (500_000, 8_000_000), 0.25


@dataclass
class Owners:
    """Each page's server. It is indexed like an array, but holds just runs of pages, or the seed of a hash."""

    pages: int
    servers: int
    runs: Runs | None
    seed: int = 0

    @property
    def shape(self) -> tuple[int]:
        return (self.pages,)

    def __len__(self) -> int:
        return self.pages

    def __getitem__(self, pages: Array | slice) -> Array:
        pages = np.arange(*pages.indices(self.pages)) if isinstance(pages, slice) else pages
        found = _hash_pages(self.seed, self.servers, pages) if self.runs is None else self.runs.at(pages)
        return found.astype(np.uint8 if self.servers <= 256 else np.uint16)

    def pages_of(self, server: int) -> Array:
        if self.runs is None:
            starts = range(0, self.pages, BATCH)
            return np.concatenate([start + np.flatnonzero(self[start : start + BATCH] == server) for start in starts])
        own = np.flatnonzero(self.runs.values == server)
        lengths = self.runs.bounds[own + 1] - self.runs.bounds[own]
        return np.arange(lengths.sum()) + np.repeat(self.runs.bounds[own] - offsets_of(lengths)[:-1], lengths)


def assign_servers(graph: Graph, groups: Runs | None, servers: int, config: Config) -> tuple[Owners, list[str]]:
    """`groups` are the coarsest. Return each page's server, and advice for the user."""
    pages, runs, notes = graph.page_count, None, []
    if names_file("partition", config.partition):
        from p2p.graph.page_files import read_servers

        runs = Runs.of(read_servers(config.partition, graph, config, servers))
    elif servers > 1 and config.partition == "metis":
        runs = Runs.of(metis_parts(graph, servers, config.seed, balance_links=True))
        if empty := servers - len(np.unique(runs.values)):
            advice = "; --partition block gives each some" if pages >= servers else ""
            notes.append(f"METIS left {empty:,} of the {servers:,} servers empty, with no page{advice}")
    elif servers > 1 and config.partition == "groups" and groups is not None:
        loads = _loads(graph, groups, int(groups.values.max()) + 1)
        runs = Runs(groups.bounds, _heaviest_first(loads, np.argsort(-loads, kind="stable"), servers)[groups.values])
        if loads.max() > _TOO_BIG * loads.sum() / servers:
            member = graph.names[int(groups.bounds[np.argmax(groups.values == np.argmax(loads))])]
            notes.append(
                f"the group of {quoted(member)} is {loads.max() / loads.sum():.0%} of the load, too big to "
                f"balance over {servers} servers; try finer groups (--groups {_finer(config.groups)}) "
                "or --partition block"
            )
    elif servers == 1 or config.partition != "hash":
        may_follow_components = servers == 2 and config.partition == "groups" and config.whole_components
        runs = _between_components(graph) if may_follow_components else None
        runs = runs or _blocks(graph, servers, by_links=config.partition == "groups")
    return Owners(pages, servers, runs, config.seed), notes


def _loads(graph: Graph, runs: Runs, count: int) -> Array:
    """A page weighs as one link, so that dangling pages spread too."""
    loads = np.zeros(count, np.int64)
    np.add.at(loads, runs.values, np.diff(take_pages(graph.offsets, runs.bounds) + runs.bounds))
    return loads


def _blocks(graph: Graph, servers: int, by_links: bool) -> Runs:
    pages = graph.page_count
    total = pages + by_links * graph.link_count

    def server_of(page: int) -> int:
        return (page + (int(graph.offsets[page]) if by_links else 0)) * servers // total

    starts = [bisect_left(range(pages), server, key=server_of) for server in range(1, servers)]
    return Runs(np.array([0, *starts, pages]), np.arange(servers))


def _between_components(graph: Graph) -> Runs | None:
    """Cut in two so that links cross one way only, if that is even enough. Each side is then solved at once."""
    if not _WORTH_A_SEARCH[0] <= graph.link_count <= _WORTH_A_SEARCH[1] or graph.page_count > _WORTH_A_SEARCH[1]:
        return None
    from p2p.graph.components import number_components

    offsets, labels = np.asarray(graph.offsets[:], np.int64), np.zeros(graph.page_count, np.uint32)
    number_components(offsets, np.ascontiguousarray(graph.targets[:], np.int32).view(np.uint32), labels)
    shares = np.bincount(labels, np.diff(offsets) + 1).cumsum() / (graph.link_count + graph.page_count)
    last = np.argmin(np.abs(shares - 0.5))
    return Runs.of((labels > last).astype(np.int64)) if abs(shares[last] - 0.5) <= _MOST_UNEVEN else None


def hot_spot(graph: Graph, owner: Owners, config: Config) -> list[str]:
    """Warn of a server with many times the mean load, as its cost would be taken for that of the method."""
    if owner.runs is None or graph.page_count + graph.link_count < _WORTH_BALANCING * owner.servers:
        return []
    loads = _loads(graph, owner.runs, owner.servers)
    if loads.max() < _HOT * loads.mean():
        return []
    by_block = _loads(graph, _blocks(graph, owner.servers, by_links=False), owner.servers).max()
    advice = "--partition metis balances links, as far as single pages allow"
    if 2 * by_block < loads.max():
        advice = f"--partition block makes that {by_block / loads.mean():.2g}"
    elif config.partition == "metis":
        advice = "fewer servers would share it more evenly"
    return [
        f"server {np.argmax(loads)} has {loads.max() / loads.mean():.3g} times the mean load, so the costs of the "
        f"busiest rank are those of this partition; {advice}"
    ]


def _finer(groups: str | None) -> str:
    coarsest = (groups or "host").split(",")[-1]
    if coarsest.startswith("dir:"):
        return f"dir:{int(coarsest[4:]) + 1}"
    return "dir:1" if coarsest == "host" else "metis:K, with a larger K"


@kernel()
def _hash_pages(seed: int, servers: int, pages: Array) -> Array:
    key, owners = step_key(seed, PLACE, 0), np.empty(len(pages), np.int32)
    for at, page in enumerate(pages):
        owners[at] = int(uniform(key, page) * servers)
    return owners


@kernel()
def _heaviest_first(loads: Array, order: Array, servers: int) -> Array:
    lightest = [(0, server) for server in range(servers)]
    owner = np.empty(len(loads), np.int64)
    for group in order:
        load, server = lightest[0]
        owner[group] = server
        heapq.heapreplace(lightest, (load + loads[group], server))
    return owner
