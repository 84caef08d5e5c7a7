"""From the settings to a shard on every server. None of this is the protocol's cost."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.control.tree import Place, plant_tree
from p2p.engine.meddling import mark_dishonest
from p2p.graph.groups import group_pages
from p2p.graph.loading import load_graph, named_pages, with_teleport
from p2p.graph.model import Graph, LinkList, digest_of
from p2p.graph.names import Names
from p2p.graph.partition import assign_servers
from p2p.graph.shard import Shard, inverse_out_weight
from p2p.graph.sharding import Cut, count_density, cut_rows, read_rows, take_pages
from p2p.network.geography import Geography, read_geography
from p2p.network.trace import Trace, fit_to_links, read_trace
from p2p.network.world import World
from p2p.problems.base import Inspection
from p2p.protocols.method import Method
from p2p.store.prepared import is_prepared, open_prepared

# From this many pages on, working out an estimate empties the caches, and so slows the round after it.
LARGE = 100_000
_WATCHED_BY_DEFAULT = 6
_DENSITY_CELLS = 256


@dataclass
class Catalogue:
    """What the root keeps of the whole graph: its names, and no links."""

    names: Names
    ids: Names | None
    owner: Array
    links: int
    read: dict[str, Any]
    graph_digest: str
    input_digest: str
    partition_digest: str
    reference: Array | None
    facts: dict[str, Any]
    notes: list[str]


@dataclass
class Loaded:
    """What loading leaves with one process."""

    shards: list[Shard] = field(default_factory=list)
    references: list[Array | None] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    # Links that the tree needs and the graph lacks, on the root alone.
    added_links: list[tuple[int, int]] = field(default_factory=list)
    watched_owners: Array = field(default_factory=lambda: np.empty(0, np.int64))
    watched: Array = field(default_factory=lambda: np.empty(0, np.int64))
    trace: Trace = field(default_factory=Trace)
    geography: Geography = None  # type: ignore[assignment]  # on the root alone
    # Links by source and target range, of the hosted servers: the picture of the link pattern.
    density: Array = field(default_factory=lambda: np.empty((0, 0), np.int64))
    catalogue: Catalogue = None  # type: ignore[assignment]  # on the root alone


def open_graph(config: Config, links: LinkList | None) -> Graph:
    if links is None and config.graph and is_prepared(config.graph):
        return with_teleport(open_prepared(config.graph, config), config)
    # Building a graph empties its link list, and a job may have to load twice.
    return load_graph(config, links and replace(links))


def load(world: World, config: Config, method: Method, links: LinkList | None) -> Loaded:
    loaded = Loaded()
    whole = world.on_root(lambda: _Whole(config, method, links, world.servers))
    public: Any = None
    graph: Any = None
    if whole:
        loaded.catalogue, public, graph = whole.catalogue, whole.public, whole.graph
        loaded.geography = whole.geography
    owner, loaded.watched, loaded.trace, on_disk = world.broadcast(public)
    if on_disk and not world.is_root:
        graph = open_prepared(str(config.graph), config)
    cells = min(len(owner), _DENSITY_CELLS)
    loaded.density = np.zeros((cells, cells), np.int64)

    parcels: dict[int, dict[str, Any]] = {}
    for rank in reversed(range(world.size)):
        sent = {rank: {server: whole.parcel(server) for server in world.hosted_by(rank)}} if whole else {}
        parcels |= world.exchange(sent).get(0, {})
    del whole, sent
    cuts: dict[int, Cut] = {}
    for server, parcel in parcels.items():
        rows = parcel.pop("rows") or read_rows(graph, parcel["pages"])
        count_density(rows, parcel["pages"], len(owner), loaded.density)
        cuts[server] = cut_rows(rows, parcel["pages"], owner)
    del graph
    requested = world.deal(
        {(server, other): pages for server, cut in cuts.items() for other, pages in cut.requests().items()}
    )
    for server, cut in cuts.items():
        loaded.references.append(parcels[server].pop("reference"))
        loaded.shards.append(
            Shard(
                server=server,
                servers=world.servers,
                total_pages=len(owner),
                inner=cut.inner,
                outer=cut.outer,
                boundary=cut.boundary(requested[server]),
                scale=inverse_out_weight(cut.inner, cut.outer),
                **parcels[server],
            )
        )
    loaded.watched_owners = owner[loaded.watched]
    neighbours = world.collect([shard.boundary.neighbours for shard in loaded.shards])
    warnings = world.on_root(lambda: fit_to_links(loaded.trace, neighbours, config.faults.trace))
    if world.is_root:
        loaded.catalogue.notes += warnings
    places, loaded.added_links = plant_tree(neighbours) if world.is_root else ([], [])
    by_rank = {rank: [places[server] for server in world.hosted_by(rank)] for rank in range(world.size) if places}
    loaded.places = world.exchange(by_rank)[0]
    return loaded


class _Whole:
    """The graph on the root, while it is being dealt out."""

    def __init__(self, config: Config, method: Method, links: LinkList | None, servers: int) -> None:
        trace, self.geography = read_trace(config, servers), read_geography(config, servers)
        self.graph = graph = open_graph(config, links)
        self.on_disk = not isinstance(graph.targets, np.ndarray)
        watched = named_pages(graph, config.watch, "watch")
        by_groups = servers > 1 and config.partition == "groups"
        self.groups = group_pages(graph, config, method.uses_groups or by_groups)
        self.owner, notes = assign_servers(graph, self.groups, servers, config)
        if not method.uses_groups:
            self.groups = None
        self.inspection = found = method.inspect(graph)
        self.stubborn, self.honest = (
            mark_dishonest(graph, config, self.owner, found) if method.problem.has_agents else (None, None)
        )
        # Watching a page takes the whole estimate, so on a large graph it must be asked for, or come free.
        if not len(watched) and (
            graph.page_count <= LARGE or found.reference is not None or method.problem.measures_itself
        ):
            watched = _notable_pages(graph, found, self.honest)
        self.public = (self.owner, watched, trace, self.on_disk)
        teleport = None if graph.teleport is None else graph.teleport[:]
        provenance = graph.provenance
        self.catalogue = Catalogue(
            graph.names,
            graph.ids,
            self.owner,
            graph.link_count,
            provenance.described(),
            graph.digest,
            digest_of(
                teleport, found.initial, found.link_rows, self.groups, trace.outages, *self._later_inputs(config, trace)
            ),
            digest_of(self.owner),
            found.reference,
            found.facts,
            [*provenance.notes, *notes, *found.notes, *trace.notes],
        )

    def _later_inputs(self, config: Config, trace: Trace) -> list[Array]:
        """Return what contacts, a map and given weights add to the digest. Runs of format version 1 had none."""
        contents = [np.fromfile(config.network.map, np.uint8)] if config.network.map else []
        contents += (
            [self.graph.weight_exponents[:]]
            if config.weights == "given" and self.graph.weight_exponents is not None
            else []
        )
        return [trace.contacts] * bool(len(trace.contacts)) + contents

    def parcel(self, server: int) -> dict[str, Any]:
        graph, found = self.graph, self.inspection
        pages = np.flatnonzero(self.owner == server)
        per_page = {"teleport": graph.teleport, "initial": found.initial, "groups": self.groups}
        per_page |= {"reference": found.reference, "weight_exponents": graph.weight_exponents}
        per_page |= {"stubborn": self.stubborn, "honest": self.honest}
        parcel: dict[str, Any] = {
            name: None if values is None else take_pages(values, pages) for name, values in per_page.items()
        }
        if found.initial is not None:
            parcel["initial"] *= found.initial_scale
        if graph.teleport is None:
            parcel["teleport"] = np.full(len(pages), 1 / graph.page_count)
        if found.link_rows is not None:
            parcel["link_rows"] = found.link_rows[self.owner[found.link_rows[:, 0]] == server]
        return parcel | {"pages": pages, "rows": None if self.on_disk else read_rows(graph, pages)}


def _notable_pages(graph: Graph, inspection: Inspection, honest: Array | None) -> Array:
    if honest is not None:
        pages = np.flatnonzero(honest)
        return pages[np.linspace(0, len(pages) - 1, min(len(pages), _WATCHED_BY_DEFAULT)).astype(np.int64)]
    if inspection.reference is None:
        return np.linspace(0, graph.page_count - 1, min(graph.page_count, _WATCHED_BY_DEFAULT)).astype(np.int64)
    return np.argsort(-inspection.reference, kind="stable")[:_WATCHED_BY_DEFAULT]
