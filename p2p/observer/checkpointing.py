"""Saving a run as it goes."""

from collections.abc import Callable

import numpy as np

from p2p.arrays import NEVER
from p2p.errors import InputError
from p2p.loading.whole import Catalogue
from p2p.observer.sampling import Sampler
from p2p.observer.stopwatch import Stopwatch
from p2p.rounds.rounds import Rounds
from p2p.store.checkpoints import Checkpoints, Saved, state_trees
from p2p.store.state import Death, Estimate, LedgerState, RunState, SolveState
from p2p.store.tree import Trees, flatten


class Checkpointer:
    """Writes a run's checkpoints. It keeps what the run was computed from, and what came before these servers."""

    def __init__(
        self, rounds: Rounds, sampler: Sampler, stopwatch: Stopwatch, solve_state: Callable[[], SolveState],
        catalogue: Catalogue, store: Checkpoints | None, notes: list[str],
    ) -> None:  # fmt: skip
        self.rounds, self.world, self.sampler, self.stopwatch = rounds, rounds.world, sampler, stopwatch
        self.solve_state, self.catalogue, self.store, self.notes = solve_state, catalogue, store, notes
        every = rounds.method.config.checkpoint_every
        self.next_round = self._every = every if isinstance(every, int) else NEVER
        self._last_round = -1
        # On the root: stored trajectory segments with their checksums, and how many of the sampler's they cover.
        self.segments: dict[str, str] = {}
        self.segments_stored = 0
        # The servers' ledgers from before each change in their number.
        self.earlier_ledgers: list[list[LedgerState]] = []
        self.deaths: list[Death] = []
        self.checkpoints, self.can_store = 0, True
        self.checkpoint_seconds = 0.0

    def go_on_from(self, saved: Saved) -> None:
        self.earlier_ledgers, self.deaths = saved.common.earlier_ledgers, saved.common.deaths
        self.segments, self.segments_stored = saved.segments, len(saved.segments)
        self.next_round = (saved.common.solve.round // self._every + 1) * self._every

    def watch(self) -> None:
        self.next_round += self._every
        if self._last_round < self.rounds.round:
            self.checkpoint()

    def states(self, with_estimates: bool) -> Trees:
        """Return what this process stores."""
        rounds, estimates, run = self.rounds, {}, None
        for server in rounds.servers if with_estimates else ():
            estimates[server.number] = Estimate(server.shard.pages.astype(np.int32), server.protocol.estimate())
        if estimates and (truth := self.sampler.truth):
            for estimate, values in zip(
                estimates.values(), truth.without_the_absent([each.values for each in estimates.values()])
            ):
                estimate.values = values
        common = self.solve_state()
        if self.world.is_root:
            known = self.world.servers, rounds.method.problem.name, self.catalogue.digests
            changes = history.changes if (history := self.catalogue.history) else None
            run = RunState(
                *known,
                common,
                self.earlier_ledgers,
                self.deaths,
                changes,
                rounds.method.conditions.horizon,
                rounds.method.config.mirrors,
                rounds.method.config.whole_components,
            )
        servers = {server.number: rounds.state(place) for place, server in enumerate(rounds.servers)}
        return state_trees(servers, estimates, run)

    def storable(self, with_estimates: bool) -> Trees:
        """Return `states`, or none if a user's protocol holds what cannot be stored. The run then goes on."""
        states = self.states(with_estimates)
        try:
            self.world.together(lambda: [flatten(state) for state in states.values()])
        except InputError as error:
            if self.can_store:
                self.notes.append(f"this run cannot be resumed or extended: {error}")
            self.can_store = False
        return states if self.can_store else {}

    def checkpoint(self) -> None:
        store, world = self.store, self.world
        if store is None:
            return
        self._last_round = self.rounds.round
        self.rounds.settle()
        self.sampler.measure()
        start = self.stopwatch.seconds
        states = self.storable(with_estimates=True)
        if not self.can_store:
            return
        name = world.from_root(store.begin)
        part = world.together(lambda: store.write_part(name, world.rank, states))
        parts = world.collect([part] * len(self.rounds.servers))
        world.on_root(lambda: self._commit(store, name, parts))
        self.checkpoints += 1
        self.checkpoint_seconds += self.stopwatch.seconds - start

    def _commit(self, store: Checkpoints, name: str, parts: list[tuple[str, str]]) -> None:
        sampler = self.sampler
        store.write_names_once(self.catalogue.names)
        sampler.close_segment()
        if fresh := sampler.segments[self.segments_stored :]:
            self.segments.update([store.write_segment(name, fresh)])
            self.segments_stored = len(sampler.segments)
        store.commit(name, dict(parts), [part for part, _ in parts], self.segments)
