"""The solve: rounds, stop tests and checks, from shards in memory to a checked answer."""

import math
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from time import perf_counter
from typing import Any

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.engine.asynchronous import Asynchronous
from p2p.engine.control import Control, Progress, listening
from p2p.engine.conversation import converse
from p2p.engine.loading import Loaded
from p2p.engine.lockstep import Lockstep
from p2p.engine.sampling import Sampler
from p2p.engine.server import Glimpse, Server
from p2p.engine.stopping import Stopping
from p2p.network.world import World
from p2p.problems.base import Check
from p2p.problems.dialogue import Answer, Dialogue
from p2p.protocols.base import Protocol


class Solve:
    def __init__(self, world: World, config: Config, protocol: type[Protocol], loaded: Loaded) -> None:
        self.world, self.config, self.protocol, self.problem = world, config, protocol, protocol.problem
        world.barrier()
        self._zero = perf_counter()
        self.servers = [Server(world, shard, config, protocol, loaded.trace, loaded.watched) for shard in loaded.shards]
        self.talk(lambda server: server.protocol.setup(), "setup")
        for server in self.servers:
            server.ready()
        self.judge = protocol.judge(config)
        self.tolerance, self.limit = protocol.limits(config)
        self.floor = max(self.talk(lambda server: self.problem.floor(server.shard, config), "setup"))
        self.caveats = protocol.caveats(config)
        self.stopping = (
            Stopping(self.tolerance, self.floor, bool(self.caveats), config.faults.touch_messages)
            if self.tolerance
            else None
        )
        # The gathers of the stop test are also what keeps asynchronous servers near each other.
        self.testing = self.stopping is not None or protocol.steered or config.schedule == "async"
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

    def talk(self, dialogue: Callable[[Server], Dialogue[Answer]], stage: str | None) -> list[Answer]:
        return converse(self.world, self.servers, [dialogue(server) for server in self.servers], stage)

    def run(self, started: float, checkpoint: Callable[[], None]) -> str:
        """Take rounds until there is a reason to stop, and return it."""
        control = Control(self.config, started, self.world.is_root)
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
                if reason is None and control.next_round <= schedule.round < self.limit:
                    wanted, reason = control.poll(schedule.round, schedule.gather, len(self.servers))
                    progress.show(self._describe)
                    wanted |= reason is not None
                if (periodic := schedule.round // every > before // every) or wanted:
                    schedule.settle()
                    if periodic:
                        self._remember()
                    if wanted or (reason is None and schedule.round < self.limit):
                        checkpoint()
                        control.checkpointed()
            schedule.settle()
        progress.clear()
        return reason or "rounds"

    def _remember(self) -> None:
        """Only checkpoints at set rounds serve a crash, or its outcome would depend on the clock."""
        if "checkpoint" in self.config.faults.memories:
            for server in self.servers:
                server.memories["checkpoint"] = deepcopy(server.protocol.state())

    def _observe(self, server: Server, previous: int, round: int) -> tuple[Array, Glimpse | None]:
        due = self.sampler.next_due(previous) <= round
        return server.report(never_empty=True), server.glimpse(self.sampler.detail) if due else None

    def _stop_test(self) -> str | None:
        schedule = self.schedule
        rows = schedule.reports()
        verdict = self.judge.assess(schedule.round, schedule.gather(rows) if len(rows[0]) else rows[0][None])
        if verdict.probe:
            schedule.settle()
            verdict = self.judge.probed(self.talk(lambda server: server.protocol.probe(), "check")[0].error)
        self.estimate = verdict.estimate
        if verdict.order is not None:
            schedule.order(verdict.order)
        if verdict.finished:
            return "finished"
        if self.stopping and self.stopping.wants_check(schedule.round, self.estimate):
            check = self.check()
            # A method that cannot be right is asked only to meet the tolerance.
            error = check.error if self.caveats else max(check.error, check.excess)
            return self.stopping.checked(schedule.round, self.estimate, error)
        return None

    def check(self) -> Check:
        """Check the answer as of this round, unless that is done."""
        self.schedule.settle()
        if not self.checks or self.last_check[0] != self.round:
            self.checks = self.talk(self._conclude_and_check, "check")
            self.last_check = (self.round, self.checks[0].error)
        return self.checks[0]

    def _conclude_and_check(self, server: Server) -> Dialogue[Check]:
        estimate = yield from server.conclude()
        return (yield from self.problem.check(server.shard, estimate, self.config, self.tolerance))

    def _sample(self) -> None:
        def measure() -> None:
            glimpses = self.schedule.glimpses(self.sampler.detail)
            estimates = converse(self.world, self.servers, [glimpse.answer for glimpse in glimpses], None)
            self.sampler.record((self.sampled, self.round), glimpses, estimates, self.schedule.gather, extra)

        extra = self._columns()
        if self.schedule.overlaps:
            measure()
        else:
            with self.off_the_clock():
                measure()
        self.sampled = self.round

    def sample_the_end(self) -> None:
        glimpses = [server.glimpse("traffic") for server in self.servers]
        answers = [check.values for check in self.checks]
        self.sampler.record((self.sampled, self.round), glimpses, answers, self.world.gather, self._columns(), True)

    def _columns(self) -> dict[str, float]:
        checked = self.last_check[1] if self.last_check[0] == self.round else math.nan
        return {"seconds": self.seconds, "estimate": self.estimate, "checked": checked}

    def _describe(self) -> str:
        words = [f"round {self.round:,}" + (f" of {self.limit:,}" if self.config.rounds or not self.tolerance else "")]
        for name, value in (("estimate", self.estimate), ("error", self.sampler.measures.get("error", math.nan))):
            words += [f"{name} {value:.2e}"] if math.isfinite(value) else []
        return ", ".join(words + [stage for stage in [self.servers[0].protocol.stage] if stage])

    def state(self) -> State:
        """Return what every process knows alike."""
        judge = {name: value for name, value in vars(self.judge).items() if name != "config"}
        return {
            "servers": self.world.servers,
            "round": self.round,
            "seconds": self.seconds,
            "judge": judge,
            "stopping": self.stopping and asdict(self.stopping),
            "estimate": self.estimate,
            "last_check": self.last_check,
            "sampled": self.sampled,
            "measured_bytes": self.sampler.measured_bytes,
            "earlier_traffic": self.sampler.earlier_traffic,
        }

    def restore(self, common: State, same_servers: bool) -> None:
        self._zero = perf_counter() - common["seconds"]
        self.estimate, self.sampled, self.last_check = (common["estimate"], common["sampled"], common["last_check"])
        self.sampler.measured_bytes = common["measured_bytes"]
        self.sampler.earlier_traffic = common["earlier_traffic"]
        stopping: Any = common["stopping"]
        if same_servers:
            vars(self.judge).update(common["judge"])
            if stopping and stopping["tolerance"] == self.tolerance:
                self.stopping = Stopping(**stopping)
        self.start_at(common["round"])
