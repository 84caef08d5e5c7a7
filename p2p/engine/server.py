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
from p2p.network.faults import ServerFate
from p2p.network.ledger import totals_of
from p2p.network.world import World
from p2p.problems.dialogue import Dialogue, at_once
from p2p.protocols.base import Protocol

# How much of a server a trajectory sample needs.
Detail = Literal["traffic", "estimate", "answer"]


class Glimpse(NamedTuple):
    """What a trajectory sample needs of a server, taken at one moment."""

    answer: Dialogue[Array]
    watched_state: Array
    traffic: tuple[int, int, int]


class Server:
    def __init__(
        self, world: World, shard: Shard, config: Config, protocol: type[Protocol], trace: Array, watched: Array
    ) -> None:
        self.number, self.shard = shard.server, shard
        self.protocol = protocol(shard, config)
        self.endpoint = Endpoint(world, shard, config, trace)
        faults = config.faults
        self.fate = ServerFate(faults, config.seed, self.number) if faults.crash or faults.churn else None
        self.running = True
        self.slowdown = float(np.prod([slow.factor for slow in faults.slow if slow.server == self.number]))
        # The simulator's asynchronous schedule has virtual speeds instead.
        self.really_slow = self.slowdown > 1 and (config.schedule == "lockstep" or world.transport == "mpi")
        # A server that was adopted has had its death.
        self.kill_rounds = {kill.round for kill in faults.kill if kill.server == self.number == world.first_rank}
        # The protocol states that a crash can put back, by the kind of memory.
        self.memories: dict[str, State] = {}
        self.compute_seconds = self.waiting_seconds = 0.0
        self.watched_at = np.flatnonzero(np.isin(watched, shard.pages))
        self.watched = shard.pages.searchsorted(watched[self.watched_at])

    def ready(self) -> None:
        """Called once the protocol is set up."""
        self.follow_wire(1)
        if self.protocol.config.faults.wipe_memory:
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
        if self.fate:
            down, memory = self.fate.at(round)
            self.running = not down
            if memory != "kept":
                protocol.restore(deepcopy(self.memories[memory]))
                protocol.restarted(round)
                self.follow_wire(round)
                self.endpoint.forget(round)
        self.endpoint.ledger.stage_rounds[protocol.stage] += 1
        self.endpoint.post(round, protocol.send(round) if self.running else None, protocol.stage, self.running)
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
            # Mass from a later round depends on draws that this server has yet to use, which biases gossip.
            endpoint.take_arrived(round if endpoint.wire and endpoint.wire.kind == "mass" else horizon)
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

    def obey(self, round: int, order: tuple) -> None:
        start = perf_counter()
        self.protocol.obey(round, order)
        self.follow_wire(round + 1)
        self._charge(start)

    def report(self, never_empty: bool = False) -> Array:
        """Return the protocol's row for the stop test, and count it."""
        row = np.array(self.protocol.report(), np.float64)
        row = np.zeros(1) if never_empty and not len(row) else row
        self.count_collective(row, self.protocol.stage)
        return row

    def count_collective(self, row: Array, stage: str) -> None:
        if self.shard.servers > 1:
            self.endpoint.ledger.count_collective(row.nbytes, stage)

    def conclude(self) -> Dialogue[Array]:
        return self._of_right_shape(self.protocol.conclude())

    def _of_right_shape(self, dialogue: Dialogue[Array]) -> Dialogue[Array]:
        estimate = yield from dialogue
        expected = (self.shard.size,) if self.shard.initial is None else self.shard.initial.shape
        if estimate.shape != expected:
            raise InputError(f"protocol: estimate() returned shape {estimate.shape}; a row a page makes {expected}")
        return estimate

    def glimpse(self, detail: Detail) -> Glimpse:
        protocol, answer = self.protocol, at_once(np.empty(0))
        if detail == "answer":
            answer = self.conclude()
        elif detail == "estimate":
            answer = self._of_right_shape(at_once(np.array(protocol.estimate(), np.float64)))
        watched = protocol.current()[self.watched] if len(self.watched) else np.empty(0)
        return Glimpse(answer, watched, totals_of(vars(self.endpoint.ledger)))

    def state(self) -> State:
        remembers = "checkpoint" in self.protocol.config.faults.memories
        return {
            "protocol": self.protocol.state(),
            "endpoint": self.endpoint.state(),
            "remembered": self.memories["checkpoint"] if remembers else None,
            "seconds": (self.compute_seconds, self.waiting_seconds),
        }

    def restore(self, state: State) -> None:
        self.protocol.restore(state["protocol"])
        self.endpoint.restore(self.protocol.wire, state["endpoint"])
        if state["remembered"] is not None:
            self.memories["checkpoint"] = state["remembered"]
        self.compute_seconds, self.waiting_seconds = state["seconds"]
