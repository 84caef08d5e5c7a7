"""The right answer, where it moves: the observer measures and checks against the web as it stands in each round."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.errors import InputError
from p2p.faults.base import FOREVER, Event
from p2p.faults.membership import Membership
from p2p.loading.carrier import carry
from p2p.loading.history import Moment
from p2p.loading.shards import Loaded
from p2p.problems.base import Check
from p2p.protocols.method import DEFAULT_ROUND_LIMIT
from p2p.rounds.rounds import Rounds
from p2p.transport.world import World


class Truth:
    """Call its methods on every process. Arrays by page are those of the hosted servers, joined."""

    def __init__(self, rounds: Rounds, loaded: Loaded, measured: Counter[str]) -> None:
        self._rounds, self._world, self._measured = rounds, rounds.world, measured
        self._method, config = rounds.method, rounds.method.config
        self._history: Any = loaded.catalogue.history if rounds.world.is_root else None
        self._pages = np.concatenate([shard.pages for shard in loaded.shards])
        self._offsets = offsets_of(np.array([shard.size for shard in loaded.shards]))
        self._first_added = loaded.changes[0].first_added
        self._absences = config.faults.of_kind(Membership).absences()
        if config.give_up_after:
            # To the others, a crash that outlasts the run is a departure.
            end = max(self._method.limits().rounds, DEFAULT_ROUND_LIMIT)
            lasting = [crash for crash in config.faults.crash if crash.rounds[1] > end]
            self._absences += [Event("crash", crash.rounds[0], FOREVER, crash.server) for crash in lasting]
        # On the root: the web that was last asked about, and its PageRank.
        self.moment: Moment | None = None
        self.whole_reference: Array | None = None
        self._present = np.empty(0, bool)
        self._reference: Array | None = None
        rounds.world.on_root(lambda: self._check_the_last_web(loaded.catalogue.notes))

    def _check_the_last_web(self, notes: list[str]) -> None:
        last, problem = FOREVER - 1, self._method.problem
        moment = self._history.at(last, self.absent_servers(last), np.empty(0, np.int64))
        if not moment.present.any():
            raise InputError("faults.leave: no page would be left")
        if problem.ranks_pages and not moment.teleport_weight:
            raise InputError("teleport: no page with a weight would be left, so the last web has no PageRank")
        if problem.has_agents:
            named = replace(moment.graph, names=self._history.graph.names.take(np.flatnonzero(moment.present)))
            if flaw := problem.flaw(named):
                notes.append(f"once all has changed, {flaw}")

    def absent_servers(self, round: int) -> Array:
        absent = np.zeros(self._world.servers, bool)
        for absence in self._absences:
            absent[absence.server] |= absence.start <= max(round, 1) < absence.end
        return absent

    def known_pages(self) -> Array:
        """Return the added pages that their own servers know of by now."""
        shards = [server.shard for server in self._rounds.servers]
        known = np.concatenate(
            [self._pages[:0], *(each.pages[each.present] for each in shards if each.present is not None)]
        )
        return known[known >= self._first_added]

    def at(self, round: int, known_pages: Array) -> tuple[Array, Array | None]:
        """Return which pages are present, and their PageRank if there is a reference."""
        known, news = self._world.exchange({0: known_pages}), None
        if self._history:
            moment = self._history.at(round, self.absent_servers(round), np.concatenate(list(known.values())))
            if moment is not self.moment:
                self.moment = moment
                if self._history.has_reference:
                    self.whole_reference = moment.reference(self._method.config.damping)
                news = moment.present, self.whole_reference
        if news := self._world.broadcast(news):
            self._present = present = news[0][self._pages]
            self._reference = None if news[1] is None else np.where(present, news[1][self._pages], 0)
        return self._present, self._reference

    def without_the_absent(self, values: list[Array]) -> list[Array]:
        """Return each hosted server's values, with NaN for the pages that are absent now."""
        present, _ = self.at(self._rounds.round, self.known_pages())
        joined = np.concatenate(values)
        joined[~present] = np.nan
        return np.split(joined, self._offsets[1:-1])

    def check(self) -> list[Check]:
        """Check what the servers hold against the web as it stands, whatever they have heard of it."""
        servers, method = self._rounds.servers, self._method
        estimates = carry(self._world, [server.protocol.conclude() for server in servers], self._measured)
        estimate = np.concatenate([server.of_right_shape(part) for server, part in zip(servers, estimates)])
        self._measured[""] += estimate.nbytes
        self.at(self._rounds.round, self.known_pages())
        parts, check = self._world.exchange({0: (self._pages, estimate)}), None
        if moment := self.moment:
            whole = np.empty((len(moment.present), *estimate.shape[1:]))
            for pages, values in parts.values():
                whole[pages] = values
            checking = method.problem.check(
                moment.shard, whole[moment.present], method.config, method.limits().tolerance
            )
            (check,) = carry(World(1), [checking], Counter())
            whole[moment.present], whole[~moment.present] = check.values, np.nan
            check = check._replace(values=whole)
        found: Any = self._world.broadcast(check)
        return [found._replace(values=part) for part in np.split(found.values[self._pages], self._offsets[1:-1])]
