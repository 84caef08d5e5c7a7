"""Saving a solve, and putting it back: exactly, or on another number of servers."""

from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.engine.loading import Catalogue
from p2p.engine.server import Server
from p2p.engine.solve import Solve
from p2p.errors import InputError
from p2p.network.ledger import totals_of
from p2p.problems.dialogue import Dialogue, Swap
from p2p.store.checkpoints import Checkpoints, Saved
from p2p.store.files import creating
from p2p.store.runfile import write_names
from p2p.store.tree import flatten


class Keeper:
    """Knows what a solve needs besides its own state: what it ran on, and what came before."""

    def __init__(self, solve: Solve, catalogue: Catalogue, store: Checkpoints | None, notes: list[str]) -> None:
        self.notes = notes
        self.solve, self.world, self.catalogue, self.store = solve, solve.world, catalogue, store
        # On the root: stored trajectory segments with their checksums, and how many of the sampler's they cover.
        self.segments: dict[str, str] = {}
        self.segments_stored = 0
        # The servers' ledgers from before each change in their number.
        self.earlier_ledgers: list[list[State]] = []
        self.deaths: list[tuple[int, int, int]] = []
        self.checkpoints, self.can_store = 0, True
        self.checkpoint_seconds = 0.0

    def states(self, with_estimates: bool) -> dict[Any, State]:
        """Return the trees that this process stores, by their name under /state."""
        states: dict[Any, State] = {}
        for server in self.solve.servers:
            states[server.number] = server.state()
            if with_estimates:
                estimate = server.protocol.estimate()
                states[f"{server.number}-estimate"] = {"pages": server.shard.pages.astype(np.int32), "values": estimate}
        if self.world.is_root:
            states["common"] = self.solve.state() | {
                "problem": self.solve.problem.name,
                "digests": self._digests(),
                "earlier_ledgers": self.earlier_ledgers,
                "deaths": self.deaths,
            }
        return states

    def storable(self, with_estimates: bool) -> dict[Any, State]:
        """Return `states`, or none if a user's protocol holds what cannot be stored. The run then goes on."""
        states = self.states(with_estimates)
        try:
            self.world.together(lambda: [flatten(state) for state in states.values()])
        except InputError as error:
            if self.can_store:
                self.notes.append(f"this run cannot be resumed or extended: {error}")
            self.can_store = False
        return states if self.can_store else {}

    def _digests(self) -> dict[str, str]:
        catalogue = self.catalogue
        return {
            "graph": catalogue.graph_digest,
            "input": catalogue.input_digest,
            "partition": catalogue.partition_digest,
        }

    def checkpoint(self) -> None:
        store, world, start = self.store, self.world, self.solve.seconds
        if store is None:
            return
        states = self.storable(with_estimates=True)
        if not self.can_store:
            return
        name = world.from_root(store.begin)
        part = world.together(lambda: store.write_part(name, world.rank, states))
        parts = world.collect([part] * len(self.solve.servers))
        world.on_root(lambda: self._commit(store, name, parts))
        self.checkpoints += 1
        self.checkpoint_seconds += self.solve.seconds - start

    def _commit(self, store: Checkpoints, name: str, parts: list[tuple[str, str]]) -> None:
        sampler = self.solve.sampler
        if not store.pages.exists():
            with creating(store.pages, "checkpoint") as file:
                write_names(file, "pages/name", self.catalogue.names)
        sampler.close_segment()
        if fresh := sampler.segments[self.segments_stored :]:
            self.segments.update([store.write_segment(name, fresh)])
            self.segments_stored = len(sampler.segments)
        store.commit(name, dict(parts), [part for part, _ in parts], self.segments)

    def restore(self, saved: Saved) -> None:
        solve, common = self.solve, saved.common
        same_servers = common["servers"] == self.world.servers
        self.world.on_root(lambda: self._check_digests(common["digests"], same_servers))
        self.earlier_ledgers, self.deaths = common["earlier_ledgers"], common["deaths"]
        solve.sampler.segments = saved.trajectory
        self.segments, self.segments_stored = saved.segments, len(saved.segments)
        if same_servers:
            self.world.together(lambda: self._restore_servers(saved))
            solve.restore(common, True)
            return
        estimate = self.world.together(saved.estimate)
        solve.restore(common, False)
        self.earlier_ledgers.append(saved.ledgers())
        solve.sampler.earlier_traffic += np.sum([totals_of(ledger) for ledger in self.earlier_ledgers[-1]], axis=0)
        solve.talk(lambda server: _warm_start(server, solve.round, estimate[server.shard.pages]), "setup")

    def _restore_servers(self, saved: Saved) -> None:
        for server in self.solve.servers:
            server.restore(saved.state(server.number))

    def _check_digests(self, stored: dict[str, str], same_servers: bool) -> None:
        config, now = self.solve.config, self._digests()
        changed = {
            "graph": f"the graph has changed since the run began: {config.graph or 'the one given'}",
            "input": "a teleport, initial-value, group, pattern or trace file has changed since the run began",
            "partition": "the pages fall to other servers than when the run began" if same_servers else "",
        }
        for key, problem in changed.items():
            if problem and stored[key] != now[key]:
                raise InputError(f"{config.out}: cannot resume: {problem}")


def _warm_start(server: Server, round: int, estimate: Array) -> Dialogue[None]:
    outflow = server.protocol.warm_start(round, estimate)
    server.follow_wire(round + 1)
    if outflow is not None and (channel := server.endpoint.channel):
        channel.prime(outflow, (yield Swap(server.shard.boundary, outflow)))
        server.protocol.receive(round, channel.inbox)
        channel.consumed()
