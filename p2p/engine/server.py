"""One server: a protocol, its endpoint, and what faults do to the two."""

import os
import signal
from copy import deepcopy
from time import perf_counter
from typing import Literal, NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.shard import Shard
from p2p.network.endpoint import Endpoint
from p2p.network.faults import ServerFaults
from p2p.network.ledger import Totals
from p2p.network.world import World
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Tally, at_once
from p2p.protocols.base import Protocol, StagedProtocol
from p2p.protocols.plan import Stage
from p2p.store.state import ServerState

# How much of a server a trajectory sample needs.
Detail = Literal["traffic", "estimate", "answer"]


class Sample(NamedTuple):
    """What a trajectory sample needs of a server, taken at one moment."""

    answer: Exchange[Array]
    watched_state: Array
    state_total: float
    traffic: Totals


class Server:
    """Takes one shard's protocol through its rounds, and through the crashes that the faults hold for it."""

    def __init__(
        self, world: World, shard: Shard, config: Config, protocol: type[Protocol], trace: Array, watched: Array
    ) -> None:
        self.number, self.shard = shard.server, shard
        self.protocol = protocol(shard, config)
        self.endpoint = Endpoint(world, shard, config, trace)
        faults = config.faults
        self.faults = ServerFaults(faults, config.seed, self.number) if faults.crash or faults.churn else None
        self.running = True
        self.kinds_of_memory = faults.memories
        self.stage = Stage()
        self._checked: Array | None = None
        self.slowdown = float(np.prod([slow.factor for slow in faults.slow if slow.server == self.number]))
        # The simulator's asynchronous schedule has virtual speeds instead.
        self.really_slow = self.slowdown > 1 and (config.schedule == "lockstep" or world.transport == "mpi")
        # A server that was adopted has had its death.
        self.kill_rounds = {kill.round for kill in faults.kill if kill.server == self.number == world.first_rank}
        # The protocol states that a crash can put back, by the kind of memory.
        self.memories: dict[str, State] = {}
        self.compute_seconds = self.waiting_seconds = 0.0
        self.watches = len(watched) > 0
        self.watched_at = np.flatnonzero(np.isin(watched, shard.pages))
        self.watched = shard.pages.searchsorted(watched[self.watched_at])

    def ready(self, stage: Stage) -> None:
        """Called once the protocol is set up."""
        self.stage = stage
        self.follow_wire(1)
        if self.kinds_of_memory - {"kept"}:
            self.memories["lost"] = self.memories["checkpoint"] = deepcopy(self.protocol.state())

    def follow_wire(self, round: int) -> None:
        if self.protocol.wire is not self.endpoint.wire:
            self.endpoint.open(self.protocol.wire, round)

    def begin(self, round: int) -> None:
        """Send, then work while the messages are in flight."""
        start = perf_counter()
        protocol = self.protocol
        if round in self.kill_rounds:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.faults:
            down, memory = self.faults.at(round)
            self.running = not down
            if memory != "kept":
                protocol.restore(deepcopy(self.memories[memory]))
                protocol.restarted(round)
                self.follow_wire(round)
                self.endpoint.forget(round)
        self.endpoint.ledger.stage_rounds[self.stage.name] += 1
        self.endpoint.post(round, protocol.send(round) if self.running else None, self.stage.name, self.running)
        if self.running:
            protocol.work(round)
        self._charge(start)

    def finish(self, round: int, horizon: int | None = None) -> None:
        """Give the protocol this round's messages or, with a `horizon`, whatever has arrived."""
        start = perf_counter()
        endpoint = self.endpoint
        if horizon is None:
            endpoint.take_owed(round)
        else:
            endpoint.take_arrived(round, horizon)
        if self.running and endpoint.channel:
            self.protocol.receive(round, endpoint.channel.inbox)
            endpoint.channel.consumed()
        self._charge(start)

    def _charge(self, start: float) -> None:
        end = perf_counter()
        if self.really_slow:
            end = start + (end - start) * self.slowdown
            while perf_counter() < end:
                os.sched_yield()
        self.compute_seconds += end - start

    def steer(self, round: int, steering: float) -> None:
        self.protocol.steer(round, steering)

    def check_stage(self) -> Exchange[Check]:
        assert isinstance(self.protocol, StagedProtocol)
        self._checked = self.protocol.stage_result(self.stage)
        return self.protocol.check_stage(self.stage, self._checked)

    def enter(self, stage: Stage) -> None:
        assert isinstance(self.protocol, StagedProtocol)
        start, self.stage = perf_counter(), stage
        self.protocol.enter(stage, self._checked)
        self.follow_wire(stage.began + 1)
        self._charge(start)

    def report(self, never_empty: bool = False) -> Tally:
        """Return the protocol's numbers for the stop test, and count them."""
        report = Tally(*(np.array(part, np.float64) for part in self.protocol.report()))
        if never_empty and not len(report.sums) + len(report.maxima):
            report = Tally(np.zeros(1))
        self.count_collective(np.concatenate(report), self.stage.name)
        return report

    def count_collective(self, row: Array, stage: str) -> None:
        if self.shard.servers > 1:
            self.endpoint.ledger.count_collective(row.nbytes, stage)

    def conclude(self) -> Exchange[Array]:
        return self._of_right_shape(self.protocol.conclude())

    def _of_right_shape(self, dialogue: Exchange[Array]) -> Exchange[Array]:
        estimate = yield from dialogue
        expected = (self.shard.size,) if self.shard.initial is None else self.shard.initial.shape
        if estimate.shape != expected:
            raise InputError(f"protocol: estimate() returned shape {estimate.shape}; a row a page makes {expected}")
        return estimate

    def sample(self, detail: Detail) -> Sample:
        protocol, answer = self.protocol, at_once(np.empty(0))
        if detail == "answer":
            answer = self.conclude()
        elif detail == "estimate":
            answer = self._of_right_shape(at_once(np.array(protocol.estimate(), np.float64)))
        state = protocol.current() if self.watches else np.empty(0)
        return Sample(answer, state[self.watched], float(state.sum()), self.endpoint.ledger.totals())

    def remember(self) -> None:
        """Keep the state that a crash with memory "checkpoint" puts back."""
        if "checkpoint" in self.kinds_of_memory:
            self.memories["checkpoint"] = deepcopy(self.protocol.state())

    def state(self) -> ServerState:
        remembered = self.memories["checkpoint"] if "checkpoint" in self.kinds_of_memory else None
        seconds = self.compute_seconds, self.waiting_seconds
        return ServerState(self.protocol.state(), self.endpoint.state(), remembered, *seconds)

    def restore(self, state: ServerState) -> None:
        self.protocol.restore(state.protocol)
        self.endpoint.restore(self.protocol.wire, state.endpoint)
        if state.remembered is not None:
            self.memories["checkpoint"] = state.remembered
        self.compute_seconds, self.waiting_seconds = state.compute_seconds, state.waiting_seconds
