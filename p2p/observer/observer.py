"""The observer of a run, as watchers that only read the servers."""

import typing
from collections import Counter

from p2p.loading.shards import Loaded
from p2p.observer.checkpointing import Checkpointer
from p2p.observer.ending import Ending
from p2p.observer.metrics import Metrics
from p2p.observer.polling import Poller
from p2p.observer.sampling import Sampler
from p2p.observer.stopwatch import Stopwatch
from p2p.observer.target import Target
from p2p.observer.truth import Truth
from p2p.rounds.rounds import Rounds
from p2p.store.checkpoints import Checkpoints
from p2p.store.state import SolveState


class Watcher(typing.Protocol):
    next_round: int

    def watch(self) -> str | None:
        """Look at the round that has just ended. Return why the run ends there, if it does."""


class Observer:
    """Lets the rounds go on until the servers stop, or a limit or the user ends the run."""

    def __init__(
        self, rounds: Rounds, loaded: Loaded, stopwatch: Stopwatch, store: Checkpoints | None, notes: list[str],
        metrics: Metrics,
    ) -> None:  # fmt: skip
        self.rounds, self.world, self.stopwatch = rounds, rounds.world, stopwatch
        self.tolerance, self.limit = rounds.method.limits()
        # What this process gave to the observer's exchanges.
        self.measured: Counter[str] = Counter()
        self.truth = Truth(rounds, loaded, self.measured) if rounds.method.conditions.truth_moves else None
        self.target = target = Target(self.world, loaded, self.measured) if rounds.method.has_target else None
        self.ending = ending = Ending(rounds, stopwatch, self.measured, self.truth, target)
        self.sampler = Sampler(rounds, loaded, stopwatch, self.measured, ending.error_now, self.truth, target, metrics)
        self.checkpointer = Checkpointer(rounds, self.sampler, stopwatch, self.state, loaded.catalogue, store, notes)

    def run(self, started: float) -> str:
        """Take rounds until there is a reason to stop, and return it. `started` is when the job did."""
        rounds, ending = self.rounds, self.ending
        poller = Poller(rounds, self.sampler, self.checkpointer, started)
        # A checkpoint comes before the sample of its round, which a resumed run takes as it starts.
        watchers: list[Watcher] = [poller, self.checkpointer, self.sampler]
        reason = None
        if self.sampler.next_round <= rounds.round < self.limit:
            self.sampler.watch()
        while reason is None and rounds.round < self.limit:
            rounds.advance()
            reason = ending.watch() if rounds.round >= ending.next_round else None
            for watcher in watchers:
                if reason is None and watcher.next_round <= rounds.round < self.limit:
                    reason = watcher.watch()
        rounds.settle()
        self.sampler.measure()
        poller.progress.clear()
        return reason or "rounds"

    def total(self, count: int) -> int:
        """Sum a count over the processes."""
        return int(self.world.gather([[count], *[[0]] * (len(self.rounds.servers) - 1)]).sum())

    def state(self) -> SolveState:
        """Return what is not one server's. Call it on every process."""
        ending = self.ending
        return SolveState(
            round=self.rounds.round,
            seconds=self.stopwatch.seconds,
            control=None if ending.reason else (self.tolerance,),
            next_look=ending.next_round,
            stopping=ending.stopping.state() if ending.stopping else None,
            checked_round=ending.checked_round,
            checked_error=ending.checked_error,
            sampled_round=self.sampler.sampled_round,
            measured_bytes=self.total(self.measured.total()),
            earlier_traffic=self.sampler.earlier_traffic,
            clocks=self.rounds.timing.state(),
            pacing_bytes=self.total(self.rounds.network.pacing_bytes),
        )

    def restore(self, state: SolveState, same_orders: bool) -> None:
        self.stopwatch.set(state.seconds)
        self.ending.restore(state, same_orders)
        self.sampler.restore(state)
        self.measured[""] = state.measured_bytes if self.world.is_root else 0
        self.rounds.network.count_earlier_pacing(state.pacing_bytes if self.world.is_root else 0)
        self.rounds.timing.restore(state.round, state.clocks)
