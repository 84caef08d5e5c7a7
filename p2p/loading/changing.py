"""Loading a web that changes, or whose servers do. The root holds all its links, and deals the changes out."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from p2p.arrays import Array, Runs, padded
from p2p.config import Config
from p2p.config.loading import group_levels, names_file
from p2p.config.schema import IN_MEMORY
from p2p.errors import InputError
from p2p.graph.changes import Changes, with_links, with_pages
from p2p.graph.groups import group_pages
from p2p.graph.live_shard import OwnChanges
from p2p.graph.loading import load_graph, with_teleport
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.newcomers import elders, place_newcomers
from p2p.graph.partition import Owners
from p2p.graph.urls import number_in_order
from p2p.store.prepared import is_prepared, open_prepared


@dataclass
class ChangesToLoad:
    earlier: Changes | None = None  # those that a resumed run has taken
    are_new: bool = False  # those of the config are to be read
    table: Any = None  # a header and columns, in place of a file
    after_round: int = 0


class ChangingWeb:
    """Three graphs with the same links, and ever more pages.

    `given` has those of the graph, and decides the partition. `founded` also has those that the changes named when the
    run began, and is what files of values are about. `whole` also has those that came with a resume.
    """

    def __init__(self, config: Config, links: LinkList | None, wanted: ChangesToLoad) -> None:
        self._config, self.changes = config, wanted.earlier or Changes.none()
        self.given = given = with_pages(_given_graph(config, links), Names.of_strings([]))
        if wanted.are_new:
            self._read(wanted)
        names = self.changes.names
        if not given.page_count + len(names):
            raise InputError(f"{config.changes}: adds no link, and there is no graph")
        self.founded = with_teleport(with_pages(given, names.window(0, self.changes.founding)), config)
        self.whole = with_pages(self.founded, names.window(self.changes.founding, len(names)))
        if self.whole.teleport is None:
            # As in the graph alone, so that the run of that is a good start.
            self.whole.teleport = np.full(self.whole.page_count, 1 / max(given.page_count, 1))
        # A file of groups, or of servers, may list them.
        given.removed = (*given.removed, names) if len(names) else given.removed

    def _read(self, wanted: ChangesToLoad) -> None:
        from p2p.recordings.changes import with_file

        config, earlier = self._config, self.changes
        if config.changes == IN_MEMORY and wanted.table is None:
            raise InputError(
                "changes: they were a table in memory; call p2p.resume(path, changes=...) with the same one"
            )
        if config.dangling == "back" or "back_links" in self.given.provenance.counts:
            raise InputError("changes: with --dangling back, a change would alter the links of its target's server too")
        if config.component == "largest" or self.given.removed:
            raise InputError("changes: the largest component is not fixed while links change; give --component all")
        if len(earlier.rounds) and earlier.rounds[-1] > wanted.after_round:
            raise InputError("changes: the run's earlier ones are not all in yet; extend it first, with --rounds")
        self.changes = with_file(
            with_pages(self.given, earlier.names), earlier, wanted.table, wanted.after_round, config
        )
        if not wanted.after_round:
            self.changes.founding = len(self.changes.names)

    def to_inspect(self, has_agents: bool) -> Graph:
        """Agents can agree by links that come and go, so for them every link that is ever there counts."""
        changes = self.changes
        if not (has_agents and len(changes.rounds)):
            return self.founded
        if self.given.initial is not None and len(changes.names):
            raise InputError("initial: the changes name further agents; give the values of all as a file")
        from scipy.sparse import csr_array

        links = self.founded.adjacency()
        return with_links(
            self.founded, links + csr_array((changes.weights, (changes.sources, changes.targets)), links.shape)
        )

    def check_groups(self) -> None:
        """With no graph there is nothing to partition, but a mistake in `groups` must still be named."""
        levels = group_levels(self._config.groups) if self._config.groups else []
        if not any(names_file("groups", level) for level in levels):
            group_pages(self.founded, self._config)

    def place(self, of_the_given: Owners) -> Owners:
        """Return the server of every page. A new one keeps the first that it gets."""
        servers = of_the_given.servers
        known = np.append(of_the_given[:] if len(of_the_given) else [], self.changes.servers).astype(np.int64)
        newest = place_newcomers(self.whole, known, servers, self._config)
        self.changes.servers = np.append(self.changes.servers, newest)
        self._owner = np.append(known, newest)
        return Owners(len(self._owner), servers, Runs.of(self._owner))

    def groups(self, of_the_given: Array) -> Array:
        """Return the finest group of every page, as a column."""
        first, config = self.given.page_count, self._config
        joined = elders(self.whole, first, group_levels(config.groups)[0] if config.groups else None, config)
        labels = np.append(of_the_given[:, 0], first + np.arange(len(joined)))
        return number_in_order(np.append(labels[:first], labels[joined]))[:, None]

    def for_all_pages(self, values: Array | None) -> Array | None:
        return None if values is None else padded(values, self.whole.page_count)

    def changes_of(self, server: int) -> OwnChanges:
        changes = self.changes
        rows = np.flatnonzero(self._owner[changes.sources] == server)
        columns = (changes.rounds[rows], changes.sources[rows], changes.targets[rows], changes.weights[rows])
        return OwnChanges(*columns, self._owner[changes.targets[rows]], self.given.page_count)

    def later_neighbours(self) -> dict[int, list[int]]:
        """Return those that a change ever links each server with, in the order in which that happens."""
        pairs = np.sort(self._owner[np.column_stack([self.changes.sources, self.changes.targets])], axis=1)
        neighbours = defaultdict(list)
        for one, other in pairs[np.sort(np.unique(pairs[:, 0] << 32 | pairs[:, 1], return_index=True)[1])].tolist():
            if one != other:
                neighbours[one].append(other)
                neighbours[other].append(one)
        return neighbours

    def horizon(self) -> int:
        """A departure counts only if the servers can get over it."""
        faults = self._config.faults
        departures = (*faults.leave, *faults.kill) if self._config.give_up_after else ()
        return max([0, *self.changes.rounds[-1:].tolist(), *(moment.round for moment in (*faults.join, *departures))])


def _given_graph(config: Config, links: LinkList | None) -> Graph:
    if links is None and config.graph is None and config.changes:
        if config.pages:
            raise InputError("pages: names the pages of a graph, and there is none")
        counts = {"pages": 0, "links": 0}
        nothing = Names.of_strings([]), np.zeros(1, np.int64), np.empty(0, np.int32), None
        return Graph(*nothing, provenance=Provenance("none", counts)).sealed()
    if links is None and is_prepared(config.graph):
        return open_prepared(str(config.graph), config)
    # Building a graph empties its link list, and a job may have to load twice.
    return load_graph(structs.replace(config, teleport=None), links and replace(links))
