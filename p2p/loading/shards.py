"""Reading the inputs, and dealing the graph out to the servers."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.faults.scene import Trace
from p2p.graph.bulk.scratch import Scratch
from p2p.graph.live_shard import OwnChanges
from p2p.graph.mirrors import set_up_bytes
from p2p.graph.model import DENSITY_CELLS, LinkList, take_pages
from p2p.graph.shard import Shard, inverse_out_weight
from p2p.graph.sharding import Cut, count_density, cut_rows, read_rows
from p2p.loading.carrier import BYTES_A_PAGE_NUMBER
from p2p.loading.changing import ChangesToLoad, ChangingWeb
from p2p.loading.graphs import open_graph
from p2p.loading.whole import Catalogue, WholeGraph
from p2p.network.geography import Geography
from p2p.protocols.method import Method
from p2p.recordings.maps import read_geography
from p2p.recordings.trace import fit_to_links
from p2p.termination.tree import Place, plant_tree
from p2p.transport.world import World


@dataclass
class Loaded:
    """What loading leaves with one process."""

    trace: Trace
    geography: Geography
    shards: list[Shard] = field(default_factory=list)
    references: list[Array | None] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    slot_list_bytes: int = 0  # that the hosted servers gave
    # Links that the tree needs and the graph lacks, on the root alone.
    added_links: list[tuple[int, int]] = field(default_factory=list)
    watched_owners: Array = field(default_factory=lambda: np.empty(0, np.int64))
    watched: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # Links by source and target range, of the hosted servers: the picture of the link pattern.
    density: Array = field(default_factory=lambda: np.empty((0, 0), np.int64))
    target: Array | None = None  # for the observer alone
    catalogue: Catalogue = None  # type: ignore[assignment]  # on the root alone
    # Where the right answer moves: each server's changes, and the neighbours that those will bring,
    changes: list[OwnChanges] = field(default_factory=list)
    later_neighbours: list[list[int]] = field(default_factory=list)
    # every server's parent in the tree, the rounds that have changes, and the round that the run must wait for.
    parents: list[int] = field(default_factory=list)
    change_rounds: list[int] = field(default_factory=list)
    horizon: int = 0


def load(
    world: World, config: Config, method: Method, trace: Trace, links: LinkList | None, changes: ChangesToLoad,
    scratch: Scratch,
) -> Loaded:  # fmt: skip
    loaded = Loaded(trace, world.from_root(lambda: read_geography(config, world.servers)))
    web = world.on_root(partial(ChangingWeb, config, links, changes)) if method.conditions.truth_moves else None
    if method.conditions.truth_moves:
        graph: Any = web and web.whole
    else:
        # One process must hold all links anyway.
        graph = open_graph(world, config, links, scratch if world.size > 1 else None)
    whole = world.on_root(partial(WholeGraph, config, method, graph, web, trace, world))
    if whole:
        loaded.catalogue = whole.catalogue
    owner, loaded.watched, loaded.target = world.broadcast(whole.public if whole else None)  # type: ignore[misc]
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
        if method.uses_mirrors():
            cuts[server].use_mirrors()
    del graph
    requested = world.deal(
        {(server, other): pages for server, cut in cuts.items() for other, pages in cut.requests().items()}
    )
    for server, cut in cuts.items():
        loaded.references.append(parcels[server].pop("reference"))
        loaded.slot_list_bytes += BYTES_A_PAGE_NUMBER * len(cut.out_pages) + (
            set_up_bytes(cut.dealing) if cut.dealing else 0
        )
        loaded.changes += parcels[server].pop("changes")
        loaded.shards.append(
            Shard(
                server=server,
                servers=world.servers,
                total_pages=len(owner),
                inner=cut.inner,
                outer=cut.outer,
                outer_pages=cut.outer_pages,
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
    if method.conditions.truth_moves:
        _share_what_will_change(world, loaded, web, places)
    return loaded


def _share_what_will_change(world: World, loaded: Loaded, web: ChangingWeb | None, places: list[Place]) -> None:
    parents = [-1 if place.parent is None else place.parent for place in places]
    shared: Any = web and (parents, np.unique(web.changes.rounds).tolist(), web.horizon(), web.later_neighbours())
    loaded.parents, loaded.change_rounds, loaded.horizon, later = world.broadcast(shared)
    loaded.later_neighbours = [later[shard.server] for shard in loaded.shards]
