"""The solve: from shards in memory to a checked answer."""

import math
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from p2p.arrays import NEVER
from p2p.config import Config
from p2p.engine.carrier import BYTES_A_PAGE_NUMBER, carry
from p2p.engine.ending import Ending
from p2p.engine.loading import Loaded
from p2p.engine.polling import Poller
from p2p.engine.progress import Progress
from p2p.engine.rounds import Rounds
from p2p.engine.sampling import Sampler
from p2p.engine.server import Server
from p2p.engine.signals import listening
from p2p.network.world import World
from p2p.problems.exchange import Answer, Exchange
from p2p.protocols.method import Method
from p2p.store.state import SolveState

# Measuring makes ranks meet, which would keep asynchronous ones in step. So they take this many samples first.
_SAMPLES_BETWEEN_MEETINGS = 32


class Solve:
    """Runs the hosted servers until they stop, or a limit or the user ends the run. It is also their observer."""

    def __init__(self, world: World, config: Config, method: Method, loaded: Loaded) -> None:
        self.world, self.config, self.method, self.problem = world, config, method, method.problem
        world.barrier()
        self._zero = perf_counter()
        # What this process gave to the loader's exchanges, and to the observer's.
        self.handed_over: Counter[str] = Counter()
        self.measured: Counter[str] = Counter()
        self.handed_over[""] = BYTES_A_PAGE_NUMBER * sum(shard.out_slots for shard in loaded.shards)
        self.rounds = Rounds(world, config, method, loaded)
        self.servers = self.rounds.servers
        self.hand_over(lambda server: server.protocol.setup())
        self.tolerance, self.limit = method.limits()
        self.floor = max(self.hand_over(lambda server: self.problem.floor(server.shard, config)))
        self.rounds.connect(lambda: method.plan(self.floor))
        self.ending = Ending(self.rounds, method, self.floor, self.measured)
        self.sampler = Sampler(self.rounds, loaded, method, self.measured)
        self.stopped: str | None = None

    @property
    def round(self) -> int:
        return self.rounds.round

    @property
    def seconds(self) -> float:
        return perf_counter() - self._zero

    def hand_over(self, exchange: Callable[[Server], Exchange[Answer]]) -> list[Answer]:
        """Carry an exchange as part of loading."""
        return carry(self.world, [exchange(server) for server in self.servers], self.handed_over)

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Leave a measurement out of the time. The wait for the slowest server before it stays in."""
        self.world.barrier()
        start = perf_counter()
        yield
        self.world.barrier()
        self._zero += perf_counter() - start

    def run(self, started: float, checkpoint: Callable[[], None]) -> str:
        """Take rounds until there is a reason to stop, and return it."""
        poller = Poller(self.config, started, self.world, self.round, self.servers[0].shard.total_pages)
        progress = Progress(self.world.is_root and not self.config.quiet)
        if self.round:
            progress.announce(f"resuming from round {self.round:,}")
        every = self.config.checkpoint_every if isinstance(self.config.checkpoint_every, int) else NEVER
        rounds = self.rounds
        reason = None
        next_sample = self.sampler.next_due()
        with listening(signal.SIGUSR1, signal.SIGINT, signal.SIGTERM):
            while reason is None and rounds.round < self.limit:
                if rounds.round >= next_sample:
                    self._sample()
                    next_sample = self.sampler.next_due()
                rounds.advance()
                if rounds.round >= self.ending.next_look:
                    reason = self.stopped = self._look()
                wanted = False
                if reason is None and poller.next_round <= rounds.round < self.limit:
                    wanted, reason, meet = poller.poll(rounds.round, rounds.timing.log_is_long)
                    if meet:
                        self.sampler.measure()
                    progress.show(self._describe)
                    wanted |= reason is not None
                if periodic := rounds.round % every == 0:
                    # Only checkpoints at set rounds serve a crash, or its outcome would depend on the clock.
                    for server in self.servers:
                        server.remember()
                if wanted or (periodic and reason is None and rounds.round < self.limit):
                    self._settle()
                    checkpoint()
                    poller.checkpointed()
            self._settle()
        progress.clear()
        return reason or "rounds"

    def _look(self) -> str | None:
        if not self.ending.stopping:
            return self.ending.look()
        with self.off_the_clock():
            return self.ending.look()

    def _settle(self) -> None:
        self.rounds.switch.settle(self.round)
        self.sampler.measure()

    def _sample(self) -> None:
        sampler, columns = self.sampler, self._columns()
        if self.rounds.service.slack and self.world.size > 1:
            sampler.take(columns)
            if len(sampler.unmeasured) >= min(_SAMPLES_BETWEEN_MEETINGS, sampler.density):
                sampler.measure()
            return
        with self.off_the_clock():
            sampler.take(columns)
            sampler.measure()

    def sample_the_end(self) -> None:
        self.sampler.take(self._columns(), [check.values for check in self.ending.checks])
        self.sampler.measure(last=True)

    def _columns(self) -> dict[str, float]:
        checked = self.ending.checked_error if self.ending.checked_round == self.round else math.nan
        return {"seconds": self.seconds, "checked": checked}

    def _describe(self) -> str:
        words = [f"round {self.round:,}" + (f" of {self.limit:,}" if self.config.rounds or not self.tolerance else "")]
        for name in ("estimate", "error"):
            value = self.sampler.rows.get(name, [math.nan])[-1]
            words += [f"{name} {value:.2e}"] if math.isfinite(value) else []
        return ", ".join(words + [stage for stage in [self.servers[0].stage.name] if stage])

    def total(self, count: int) -> int:
        """Sum a count over the processes."""
        return int(self.world.gather([[count], *[[0]] * (len(self.servers) - 1)]).sum())

    def state(self) -> SolveState:
        """Return what is not one server's. Call it on every process."""
        ending = self.ending
        return SolveState(
            round=self.round,
            seconds=self.seconds,
            control=None if self.stopped else (self.tolerance,),
            next_look=ending.next_look,
            stopping=ending.stopping.state() if ending.stopping else None,
            checked_round=ending.checked_round,
            checked_error=ending.checked_error,
            sampled_round=self.sampler.sampled_round,
            measured_bytes=self.total(self.measured.total()),
            earlier_traffic=self.sampler.earlier_traffic,
            clocks=self.rounds.timing.state(),
        )

    def restore(self, state: SolveState, same_orders: bool) -> None:
        ending = self.ending
        self._zero = perf_counter() - state.seconds
        ending.checked_round, ending.checked_error = state.checked_round, state.checked_error
        self.sampler.sampled_round = state.sampled_round
        self.sampler.earlier_traffic = state.earlier_traffic
        self.measured[""] = state.measured_bytes if self.world.is_root else 0
        if same_orders:
            ending.next_look = state.next_look
            if ending.stopping and state.stopping:
                ending.stopping.restore(state.stopping)
        self.rounds.timing.restore(state.round, state.clocks)
