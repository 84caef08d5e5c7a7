"""The solve: rounds, stop tests and checks, from shards in memory to a checked answer."""

import math
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from p2p.config import Config
from p2p.engine.asynchronous import Asynchronous
from p2p.engine.carrier import carry
from p2p.engine.loading import Loaded
from p2p.engine.lockstep import Lockstep
from p2p.engine.polling import Poller
from p2p.engine.progress import Progress
from p2p.engine.sampling import Sampler
from p2p.engine.server import Sample, Server
from p2p.engine.signals import listening
from p2p.network.world import World
from p2p.problems.base import Check
from p2p.problems.exchange import Answer, Exchange, Tally
from p2p.protocols.base import StagedProtocol
from p2p.protocols.method import Method
from p2p.store.state import SolveState


class Solve:
    """Runs the hosted servers until their method's plan, a limit or the user ends the run."""

    def __init__(self, world: World, config: Config, method: Method, loaded: Loaded) -> None:
        self.world, self.config, self.method, self.problem = world, config, method, method.problem
        world.barrier()
        self._zero = perf_counter()
        self.servers = [
            Server(world, shard, config, method.protocol, loaded.trace, loaded.watched) for shard in loaded.shards
        ]
        self.talk(lambda server: server.protocol.setup(), "setup")
        self.tolerance, self.limit = method.limits()
        self.floor = max(self.talk(lambda server: self.problem.floor(server.shard, config), "setup"))
        self.plan = method.plan(self.floor)
        for server in self.servers:
            server.ready(self.plan.stage)
        # The gathers of the stop test are also what keeps asynchronous servers near each other.
        self.testing = self.plan.needs_reports or config.schedule == "async"
        self.sampler = Sampler(world, self.servers, loaded, self.problem, config)
        self.sampled = -1
        self.estimate = math.nan
        self.checks: list[Check] = []
        self.last_check = (-1, math.nan)
        self.start_at(0)

    def start_at(self, round: int) -> None:
        arguments = (self.world, self.servers, round, self.limit)
        is_async = self.config.schedule == "async"
        self.schedule = Asynchronous(*arguments, self.config, self._observe) if is_async else Lockstep(*arguments)

    @property
    def round(self) -> int:
        return self.schedule.round

    @property
    def seconds(self) -> float:
        return perf_counter() - self._zero

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Leave a measurement out of the time. The wait for the slowest server before it stays in."""
        self.world.barrier()
        start, waited = perf_counter(), [server.waiting_seconds for server in self.servers]
        yield
        self.world.barrier()
        self._zero += perf_counter() - start
        for server, seconds in zip(self.servers, waited):
            server.waiting_seconds = seconds

    def talk(self, exchange: Callable[[Server], Exchange[Answer]], stage: str | None) -> list[Answer]:
        return carry(self.world, self.servers, [exchange(server) for server in self.servers], stage)

    def run(self, started: float, checkpoint: Callable[[], None]) -> str:
        """Take rounds until there is a reason to stop, and return it."""
        poller = Poller(self.config, started, self.world.is_root)
        progress = Progress(self.world.is_root and not self.config.quiet)
        if self.round:
            progress.announce(f"resuming from round {self.round:,}")
        every = self.config.checkpoint_every if isinstance(self.config.checkpoint_every, int) else 2**62
        schedule, reason = self.schedule, None
        next_sample = self.sampler.next_due(self.sampled)
        with listening(signal.SIGUSR1, signal.SIGINT, signal.SIGTERM):
            while reason is None and (before := schedule.round) < self.limit:
                if before >= next_sample:
                    self._sample()
                    next_sample = self.sampler.next_due(before)
                schedule.advance()
                reason = self._stop_test() if self.testing else None
                wanted = False
                if reason is None and poller.next_round <= schedule.round < self.limit:
                    wanted, reason = poller.poll(schedule.round, schedule.gather, len(self.servers))
                    progress.show(self._describe)
                    wanted |= reason is not None
                if (periodic := schedule.round // every > before // every) or wanted:
                    schedule.settle()
                    if periodic:
                        # Only checkpoints at set rounds serve a crash, or its outcome would depend on the clock.
                        for server in self.servers:
                            server.remember()
                    if wanted or (reason is None and schedule.round < self.limit):
                        checkpoint()
                        poller.checkpointed()
            schedule.settle()
        progress.clear()
        return reason or "rounds"

    def _observe(self, server: Server, previous: int, round: int) -> tuple[Tally, Sample | None]:
        due = self.sampler.next_due(previous) <= round
        return server.report(never_empty=True), server.sample(self.sampler.detail) if due else None

    def _stop_test(self) -> str | None:
        schedule, plan = self.schedule, self.plan
        reports = schedule.reports()
        rows = [np.concatenate(report) for report in reports]
        table = schedule.gather(rows) if len(rows[0]) else rows[0][None]
        count = len(reports[0].sums)
        assessment = plan.assess(self.round, Tally(table[:, :count].sum(axis=0).tolist(), table[:, count:].max(axis=0)))
        self.estimate = assessment.estimate
        if assessment.steering is not None:
            schedule.steer(assessment.steering)
        if not assessment.wants_check:
            return None
        check = self._check_stage() if issubclass(self.method.protocol, StagedProtocol) else self.check()
        decision = plan.checked(self.round, check)
        if decision.stage:
            for server in self.servers:
                server.enter(decision.stage)
        return decision.stop

    def _check_stage(self) -> Check:
        self.schedule.settle()
        stage = self.plan.stage
        checks = self.talk(Server.check_stage, "check" if stage.final else stage.name)
        if stage.final and checks[0].intact:
            self.checks, self.last_check = checks, (self.round, checks[0].error)
        return checks[0]

    def check(self) -> Check:
        """Check the answer as of this round, unless that is done."""
        self.schedule.settle()
        if not self.checks or self.last_check[0] != self.round:
            self.checks = self.talk(self._conclude_and_check, "check")
            self.last_check = (self.round, self.checks[0].error)
        return self.checks[0]

    def _conclude_and_check(self, server: Server) -> Exchange[Check]:
        estimate = yield from server.conclude()
        return (yield from self.problem.check(server.shard, estimate, self.config, self.tolerance))

    def _sample(self) -> None:
        def measure() -> None:
            samples = self.schedule.samples(self.sampler.detail)
            estimates = carry(self.world, self.servers, [sample.answer for sample in samples], None)
            self.sampler.record((self.sampled, self.round), samples, estimates, self.schedule.gather, extra)

        extra = self._columns()
        if self.schedule.overlaps:
            measure()
        else:
            with self.off_the_clock():
                measure()
        self.sampled = self.round

    def sample_the_end(self) -> None:
        samples = [server.sample("traffic") for server in self.servers]
        answers = [check.values for check in self.checks]
        self.sampler.record((self.sampled, self.round), samples, answers, self.world.gather, self._columns(), True)

    def _columns(self) -> dict[str, float]:
        checked = self.last_check[1] if self.last_check[0] == self.round else math.nan
        return {"seconds": self.seconds, "estimate": self.estimate, "checked": checked}

    def _describe(self) -> str:
        words = [f"round {self.round:,}" + (f" of {self.limit:,}" if self.config.rounds or not self.tolerance else "")]
        for name, value in (("estimate", self.estimate), ("error", self.sampler.measures.get("error", math.nan))):
            words += [f"{name} {value:.2e}"] if math.isfinite(value) else []
        return ", ".join(words + [stage for stage in [self.plan.stage.name] if stage])

    def state(self) -> SolveState:
        """Return what every process knows alike."""
        return SolveState(
            round=self.round,
            seconds=self.seconds,
            plan=self.plan.state(),
            estimate=self.estimate,
            checked_round=self.last_check[0],
            checked_error=self.last_check[1],
            sampled_round=self.sampled,
            measured_bytes=self.sampler.measured_bytes,
            earlier_traffic=self.sampler.earlier_traffic,
        )

    def restore(self, state: SolveState, same_servers: bool) -> None:
        self._zero = perf_counter() - state.seconds
        self.estimate, self.sampled = state.estimate, state.sampled_round
        self.last_check = (state.checked_round, state.checked_error)
        self.sampler.measured_bytes, self.sampler.earlier_traffic = state.measured_bytes, state.earlier_traffic
        if same_servers:
            self.plan.restore(state.plan)
        for server in self.servers:
            server.stage = self.plan.stage
        self.start_at(state.round)
