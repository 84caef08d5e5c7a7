"""What the root works out from the whole graph, before it is dealt out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.loading import group_levels, names_file
from p2p.faults.scene import Trace
from p2p.graph.groups import group_pages
from p2p.graph.loading import named_pages
from p2p.graph.model import Graph, digest_of
from p2p.graph.names import Names
from p2p.graph.partition import Owners, assign_servers, hot_spot
from p2p.graph.sharding import read_rows
from p2p.loading.changing import ChangingWeb
from p2p.loading.dishonest import mark_dishonest
from p2p.loading.history import History
from p2p.problems.base import Inspection
from p2p.problems.target import read_target
from p2p.protocols.method import Method
from p2p.store.state import Digests
from p2p.transport.world import World
from p2p.user_code import source_digest

# From this many pages on, working out an estimate empties the caches, and so slows the round after it.
LARGE = 100_000
_WATCHED_BY_DEFAULT, _MOST_WATCHED_COLUMNS = 6, 1000


@dataclass
class Catalogue:
    """What the root keeps of the whole graph: its names, and no links unless the right answer moves."""

    names: Names
    ids: Names | None
    owner: Owners
    links: int
    read: dict[str, Any]
    digests: Digests
    reference: Array | None
    facts: dict[str, Any]
    notes: list[str]
    caveats: list[str]
    dangling_density: Array | None
    history: History | None


class WholeGraph:
    """The graph on the root, while it is being dealt out."""

    def __init__(
        self, config: Config, method: Method, graph: Graph, web: ChangingWeb | None, trace: Trace, world: World
    ) -> None:
        self.graph, self.web, servers = graph, web, world.servers
        self.on_disk = not isinstance(graph.targets, np.ndarray)
        watched = named_pages(graph, config.watch, "watch")
        self.owner, self.groups, notes = _partition(web.given if web else graph, config, method, servers)
        # A resume with changes must find the digests that the run began with.
        founded, given_groups, partition_digest = web.founded if web else graph, self.groups, digest_of(self.owner)
        if web:
            if not web.given.page_count:
                web.check_groups()
            self.owner = web.place(self.owner)
            self.groups = None if self.groups is None else web.groups(self.groups)
        self.inspection = found = method.inspect(web.to_inspect(method.problem.has_agents) if web else graph)
        self.stubborn, self.honest = (
            mark_dishonest(graph, config, self.owner[:], found) if method.problem.has_agents else (None, None)
        )
        self.link_owners = None if found.link_rows is None else self.owner[found.link_rows[:, 0]]
        # Watching a page takes the whole estimate, so on a large graph it must be asked for, or come free.
        columns = found.initial.shape[1] if method.problem.has_agents and found.initial is not None else 0
        is_cheap = founded.page_count <= LARGE or found.reference is not None or method.problem.measures_itself
        if not len(watched) and is_cheap and columns <= _MOST_WATCHED_COLUMNS:
            watched = _notable_pages(founded, found, self.honest)
        self.target = read_target(graph, config, columns) if columns else None
        self.public = (self.owner, watched, self.target)
        if self.on_disk and world.size > 1 and graph.page_count > LARGE:
            notes += self._note_what_is_held(config, method)
        provenance = graph.provenance
        inputs = [founded.teleport, found.initial, found.link_rows, given_groups, trace.outages]
        digests = Digests(graph.digest, digest_of(*inputs, *self._later_inputs(config, trace)), partition_digest)
        digests.code = source_digest(config.protocol) if ":" in config.protocol else ""
        history = None
        if web:
            found.initial, found.reference = web.for_all_pages(found.initial), web.for_all_pages(found.reference)
            found.facts.pop("predicted_value", None)
            history = History(web, self.owner[:], found, self.honest)
        self.catalogue = Catalogue(
            names=graph.names,
            ids=graph.ids,
            owner=self.owner,
            links=graph.link_count,
            read=provenance.described(),
            digests=digests,
            reference=found.reference,
            facts=found.facts,
            notes=[*provenance.notes, *notes, *found.notes, *trace.notes],
            caveats=hot_spot(graph, self.owner, config),
            dangling_density=graph.dangling_density,
            history=history,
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
            "a number for each page, from a file": bool(
                config.teleport or has_start or has_group_file or names_file("partition", config.partition)
            ),
            "each page's groups": self.groups is not None,
            "whole vectors, for snapshots or metrics": bool(config.snapshot_every or config.metrics),
        }
        held = [what for what, needed in is_needed.items() if needed]
        return [f"rank 0 held {'; and '.join(held)}"] if held else []

    def _later_inputs(self, config: Config, trace: Trace) -> list[Array]:
        """Return what contacts, a map and given weights add to the digest. Runs of format version 1 had none."""
        contents = [trace.contacts] if len(trace.contacts) else []
        if config.network.map:
            contents.append(np.fromfile(config.network.map, np.uint8))
        contents += [] if self.target is None else [self.target]
        if config.weights in ("given", "matrix") and self.graph.weight_exponents is not None:
            contents.append(self.graph.weight_exponents[:])
        return contents

    def parcel(self, server: int) -> dict[str, Any]:
        """Return what the root has in memory for a server. What is on disk, the server reads itself."""
        graph, found = self.graph, self.inspection
        per_page = {"teleport": graph.teleport, "initial": found.initial, "groups": self.groups}
        per_page |= {"reference": found.reference, "weight_exponents": graph.weight_exponents}
        per_page |= {"stubborn": self.stubborn, "honest": self.honest, "zero_loops": graph.zero_loops}
        held = {name: values for name, values in per_page.items() if isinstance(values, np.ndarray)}
        pages = self.owner.pages_of(server) if held or not self.on_disk else np.empty(0, np.int64)
        parcel: dict[str, Any] = {name: None for name, values in per_page.items() if values is None}
        parcel |= {name: values[pages] for name, values in held.items()}
        if found.initial is not None:
            parcel["initial"] *= found.initial_scale
        if found.link_rows is not None:
            parcel["link_rows"] = found.link_rows[self.link_owners == server]
        parcel["changes"] = [self.web.changes_of(server)] if self.web else []
        return parcel | {"rows": None if self.on_disk else read_rows(graph, pages)}


def _partition(graph: Graph, config: Config, method: Method, servers: int) -> tuple[Owners, Array | None, list[str]]:
    """Return each page's server, its groups if the protocol uses them, and advice for the user."""
    if not graph.page_count:
        return Owners(0, servers, None), None, []
    levels = group_pages(graph, config, method.uses_groups or (servers > 1 and config.partition == "groups"))
    owner, notes = assign_servers(graph, levels[-1] if levels else None, servers, config)
    return owner, np.column_stack([level.whole() for level in levels]) if levels and method.uses_groups else None, notes


def _notable_pages(graph: Graph, inspection: Inspection, honest: Array | None) -> Array:
    if honest is not None:
        pages = np.flatnonzero(honest)
        return pages[np.linspace(0, len(pages) - 1, min(len(pages), _WATCHED_BY_DEFAULT)).astype(np.int64)]
    if inspection.reference is None:
        return np.linspace(0, graph.page_count - 1, min(graph.page_count, _WATCHED_BY_DEFAULT)).astype(np.int64)
    return np.argsort(-inspection.reference, kind="stable")[:_WATCHED_BY_DEFAULT]
