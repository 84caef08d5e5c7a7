"""Agreeing on what the signals and the wall clock ask for."""

import math
from time import monotonic

from p2p.config import seconds_of
from p2p.observer.checkpointing import Checkpointer
from p2p.observer.progress import Progress
from p2p.observer.sampling import Sampler
from p2p.observer.signals import REQUESTS
from p2p.rounds.rounds import Rounds

# Between ranks a poll is traffic, though not the servers'.
_SECONDS_BETWEEN_POLLS, _WHEN_ALONE = 0.5, 0.05
_LONGEST_INTERVAL = 2.0
_MOST_GROWTH = 32
_PAGES_BEFORE_A_POLL, _MOST_ROUNDS_AT_FIRST = 2_000_000, 100
_SURVIVAL_CHECKPOINTS = "30s"
_STOPS = (None, "walltime", "interrupted")


class Poller:
    """Ranks poll together, about twice a second, so that all act in the same round."""

    def __init__(self, rounds: Rounds, sampler: Sampler, checkpointer: Checkpointer, started: float) -> None:
        self.rounds, self.sampler, self.checkpointer = rounds, sampler, checkpointer
        world, config, round, pages = (
            rounds.world,
            rounds.method.config,
            rounds.round,
            rounds.servers[0].shard.total_pages,
        )
        self.progress = Progress(world.is_root and not config.quiet)
        if round:
            self.progress.announce(f"resuming from round {round:,}")
        goes_back = (config.survive or config.faults.kill) and not config.give_up_after
        every = config.checkpoint_every or (_SURVIVAL_CHECKPOINTS if goes_back else None)
        self.period = seconds_of(every, "checkpoint_every") if isinstance(every, str) else math.inf
        self.deadline = started + seconds_of(config.walltime or math.inf, "walltime")
        self.world, self.is_root = world, world.is_root
        self.interval = _SECONDS_BETWEEN_POLLS if world.size > 1 else _WHEN_ALONE
        # Until a poll has timed the rounds, their size stands in for that.
        small_rounds = _PAGES_BEFORE_A_POLL // (pages // world.size + config.window) if world.size > 1 else 0
        self.next_round = round + min(small_rounds, _MOST_ROUNDS_AT_FIRST)
        self.last_round = round
        self.last_poll = self.last_checkpoint = monotonic()

    def watch(self) -> str | None:
        wants_checkpoint, reason, meets = self._poll(self.rounds.round, self.rounds.timing.log_is_long)
        if meets:
            self.sampler.measure()
        self.progress.show(self._describe)
        if wants_checkpoint or reason:
            self.checkpointer.checkpoint()
            self.last_checkpoint = monotonic()
            REQUESTS.checkpoint = False
        return reason

    def _poll(self, round: int, wants_meeting: bool) -> tuple[bool, str | None, bool]:
        """Return whether to checkpoint, any reason to stop, and whether any process wants to meet."""
        now, rounds = monotonic(), round - self.last_round
        if self.is_root:
            REQUESTS.read_file()
        checkpoint = REQUESTS.checkpoint or (self.is_root and now - self.last_checkpoint >= self.period)
        stop = 2 if REQUESTS.stop else int(self.is_root and now >= self.deadline)
        stride = min(_MOST_GROWTH * rounds, rounds * self.interval / max(now - self.last_poll, 1e-9))
        agreed = self.world.maxima([checkpoint, stop, -stride, wants_meeting])
        self.next_round = round + max(1, int(-agreed[2]))
        self.last_round, self.last_poll = round, monotonic()
        if self.world.size > 1:
            # Between distant ranks, a poll holds the rounds up.
            self.interval = min(max(_SECONDS_BETWEEN_POLLS, 30 * (self.last_poll - now)), _LONGEST_INTERVAL)
        return bool(agreed[0]), _STOPS[int(agreed[1])], bool(agreed[3])

    def _describe(self) -> str:
        method = self.rounds.method
        tolerance, limit = method.limits()
        words = [f"round {self.rounds.round:,}" + (f" of {limit:,}" if method.config.rounds or not tolerance else "")]
        for name in ("estimate", "error"):
            value = self.sampler.rows.get(name, [math.nan])[-1]
            words += [f"{name} {value:.2e}"] if math.isfinite(value) else []
        return ", ".join(words + [stage for stage in [self.rounds.servers[0].stage.name] if stage])
