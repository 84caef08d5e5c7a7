"""Reading the inputs, and dealing the graph out to the servers."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.loading import group_levels, names_file
from p2p.faults.scene import Trace
from p2p.graph.bulk.scratch import Scratch
from p2p.graph.groups import group_pages
from p2p.graph.loading import named_pages
from p2p.graph.model import DENSITY_CELLS, Graph, LinkList, digest_of, take_pages
from p2p.graph.names import Names
from p2p.graph.partition import Owners, assign_servers
from p2p.graph.shard import Shard, inverse_out_weight
from p2p.graph.sharding import Cut, count_density, cut_rows, read_rows
from p2p.loading.dishonest import mark_dishonest
from p2p.loading.graphs import open_graph
from p2p.network.geography import Geography
from p2p.problems.base import Inspection
from p2p.protocols.method import Method
from p2p.recordings.maps import read_geography
from p2p.recordings.trace import fit_to_links
from p2p.store.state import Digests
from p2p.termination.tree import Place, plant_tree
from p2p.transport.world import World

# From this many pages on, working out an estimate empties the caches, and so slows the round after it.
LARGE = 100_000
_WATCHED_BY_DEFAULT = 6


@dataclass
class Catalogue:
    """What the root keeps of the whole graph: its names, and no links."""

    names: Names
    ids: Names | None
    owner: Owners
    links: int
    read: dict[str, Any]
    digests: Digests
    reference: Array | None
    facts: dict[str, Any]
    notes: list[str]
    dangling_density: Array | None


@dataclass
class Loaded:
    """What loading leaves with one process."""

    trace: Trace
    geography: Geography
    shards: list[Shard] = field(default_factory=list)
    references: list[Array | None] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    # Links that the tree needs and the graph lacks, on the root alone.
    added_links: list[tuple[int, int]] = field(default_factory=list)
    watched_owners: Array = field(default_factory=lambda: np.empty(0, np.int64))
    watched: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # Links by source and target range, of the hosted servers: the picture of the link pattern.
    density: Array = field(default_factory=lambda: np.empty((0, 0), np.int64))
    catalogue: Catalogue = None  # type: ignore[assignment]  # on the root alone


def load(
    world: World, config: Config, method: Method, trace: Trace, links: LinkList | None, scratch: Scratch
) -> Loaded:
    loaded = Loaded(trace, world.from_root(lambda: read_geography(config, world.servers)))
    # One process must hold all links anyway.
    graph = open_graph(world, config, links, scratch if world.size > 1 else None)
    whole = world.on_root(partial(_Whole, config, method, graph, trace, world))
    if whole:
        loaded.catalogue = whole.catalogue
    owner, loaded.watched = world.broadcast(whole.public if whole else None)  # type: ignore[misc]
    cells = min(len(owner), DENSITY_CELLS)
    loaded.density = np.zeros((cells, cells), np.int64)

    parcels: dict[int, dict[str, Any]] = {}
    for rank in reversed(range(world.size)):
        sent = {rank: {server: whole.parcel(server) for server in world.hosted_by(rank)}} if whole else {}
        parcels |= world.exchange(sent).get(0, {})
    del whole, sent
    cuts: dict[int, Cut] = {}
    for server, parcel in parcels.items():
        parcel["pages"] = pages = owner.pages_of(server)
        for name in {"teleport", "weight_exponents"} - parcel.keys():
            parcel[name] = take_pages(getattr(graph, name), pages)
        if parcel["teleport"] is None:
            parcel["teleport"] = np.full(len(pages), 1 / len(owner))
        rows = parcel.pop("rows") or read_rows(graph, pages)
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
        loaded.catalogue.notes += [*warnings, *loaded.geography.notes]
    places, loaded.added_links = plant_tree(neighbours) if world.is_root else ([], [])
    by_rank = {rank: [places[server] for server in world.hosted_by(rank)] for rank in range(world.size) if places}
    loaded.places = world.exchange(by_rank)[0]
    return loaded


class _Whole:
    """The graph on the root, while it is being dealt out."""

    def __init__(self, config: Config, method: Method, graph: Graph, trace: Trace, world: World) -> None:
        self.graph, servers = graph, world.servers
        self.on_disk = not isinstance(graph.targets, np.ndarray)
        watched = named_pages(graph, config.watch, "watch")
        levels = group_pages(graph, config, method.uses_groups or (servers > 1 and config.partition == "groups"))
        self.owner, notes = assign_servers(graph, levels[-1] if levels else None, servers, config)
        self.groups = np.column_stack([level.whole() for level in levels]) if levels and method.uses_groups else None
        self.inspection = found = method.inspect(graph)
        self.stubborn, self.honest = (
            mark_dishonest(graph, config, self.owner[:], found) if method.problem.has_agents else (None, None)
        )
        self.link_owners = None if found.link_rows is None else self.owner[found.link_rows[:, 0]]
        # Watching a page takes the whole estimate, so on a large graph it must be asked for, or come free.
        if not len(watched) and (
            graph.page_count <= LARGE or found.reference is not None or method.problem.measures_itself
        ):
            watched = _notable_pages(graph, found, self.honest)
        self.public = (self.owner, watched)
        if self.on_disk and world.size > 1 and graph.page_count > LARGE:
            notes += self._note_what_is_held(config, method)
        provenance = graph.provenance
        inputs = [graph.teleport, found.initial, found.link_rows, self.groups, trace.outages]
        self.catalogue = Catalogue(
            names=graph.names,
            ids=graph.ids,
            owner=self.owner,
            links=graph.link_count,
            read=provenance.described(),
            digests=Digests(
                graph.digest, digest_of(*inputs, *self._later_inputs(config, trace)), digest_of(self.owner)
            ),
            reference=found.reference,
            facts=found.facts,
            notes=[*provenance.notes, *notes, *found.notes, *trace.notes],
            dangling_density=graph.dangling_density,
        )

    def _note_what_is_held(self, config: Config, method: Method) -> list[str]:
        levels = group_levels(config.groups) if config.groups else []
        uses_metis = config.partition == "metis" or any(level.startswith("metis:") for level in levels)
        has_start = config.initial and method.problem.ranks_pages
        has_group_file = any(names_file("groups", level) for level in levels)
        is_needed = {
            "all links, for METIS": uses_metis,
            "all links, for the reference solve": self.inspection.reference is not None and method.problem.ranks_pages,
            "all links and values, to check that consensus can come": method.problem.has_agents,
            "a number for each page, from a file": bool(config.teleport or has_start or has_group_file),
            "each page's groups": self.groups is not None,
            "whole vectors, for snapshots": bool(config.snapshot_every),
        }
        held = [what for what, needed in is_needed.items() if needed]
        return [f"rank 0 held {'; and '.join(held)}"] if held else []

    def _later_inputs(self, config: Config, trace: Trace) -> list[Array]:
        """Return what contacts, a map and given weights add to the digest. Runs of format version 1 had none."""
        contents = [trace.contacts] if len(trace.contacts) else []
        if config.network.map:
            contents.append(np.fromfile(config.network.map, np.uint8))
        if config.weights == "given" and self.graph.weight_exponents is not None:
            contents.append(self.graph.weight_exponents[:])
        return contents

    def parcel(self, server: int) -> dict[str, Any]:
        """Return what the root has in memory for a server. What is on disk, the server reads itself."""
        graph, found = self.graph, self.inspection
        per_page = {"teleport": graph.teleport, "initial": found.initial, "groups": self.groups}
        per_page |= {"reference": found.reference, "weight_exponents": graph.weight_exponents}
        per_page |= {"stubborn": self.stubborn, "honest": self.honest}
        held = {name: values for name, values in per_page.items() if isinstance(values, np.ndarray)}
        pages = self.owner.pages_of(server) if held or not self.on_disk else np.empty(0, np.int64)
        parcel: dict[str, Any] = {name: None for name, values in per_page.items() if values is None}
        parcel |= {name: values[pages] for name, values in held.items()}
        if found.initial is not None:
            parcel["initial"] *= found.initial_scale
        if found.link_rows is not None:
            parcel["link_rows"] = found.link_rows[self.link_owners == server]
        return parcel | {"rows": None if self.on_disk else read_rows(graph, pages)}


def _notable_pages(graph: Graph, inspection: Inspection, honest: Array | None) -> Array:
    if honest is not None:
        pages = np.flatnonzero(honest)
        return pages[np.linspace(0, len(pages) - 1, min(len(pages), _WATCHED_BY_DEFAULT)).astype(np.int64)]
    if inspection.reference is None:
        return np.linspace(0, graph.page_count - 1, min(graph.page_count, _WATCHED_BY_DEFAULT)).astype(np.int64)
    return np.argsort(-inspection.reference, kind="stable")[:_WATCHED_BY_DEFAULT]
