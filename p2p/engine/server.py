"""One server: a protocol, its endpoint, its part in the stop test, and what faults do to the three."""

import math
import os
import signal
from copy import deepcopy
from time import perf_counter

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.control.peer import Peer
from p2p.engine.meddling import Meddler
from p2p.errors import InputError
from p2p.graph.shard import Shard
from p2p.network.endpoint import Endpoint
from p2p.network.faults import ServerFaults
from p2p.network.switch import Delivery
from p2p.network.trace import Trace
from p2p.network.world import World
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Tally
from p2p.protocols.base import Protocol, StagedProtocol
from p2p.protocols.method import Method
from p2p.protocols.plan import Stage
from p2p.store.state import LedgerState, ServerState

_ONLY_STAGE = Stage()


class Server:
    """Takes one shard's protocol through its rounds, and through the crashes that the faults hold for it."""

    def __init__(
        self, world: World, shard: Shard, config: Config, method: Method, endpoint: Endpoint, trace: Trace
    ) -> None:
        self.number, self.shard, self.config, self.endpoint = shard.server, shard, config, endpoint
        self.problem, self.tolerance = method.problem, method.limits().tolerance
        self.protocol: Protocol = method.protocol(shard, config)
        meddler = Meddler(self.protocol, config)
        self.meddler = meddler if meddler.is_needed else None
        self.peer: Peer | None = None
        self.answer_shape = (shard.size,) if shard.initial is None else shard.initial.shape
        self.place = 0  # among the servers of its process
        faults = config.faults
        crashes = ServerFaults(faults, config.seed, trace, self.number) if faults.lose_or_repeat else None
        self.faults = crashes if crashes and crashes.may_fail else None
        # A server that is up but not working still takes part in a check.
        self.up = self.working = True
        self.slowdown = float(math.prod(slow.factor for slow in faults.slow if slow.server == self.number))
        # The simulator's asynchronous schedule has virtual speeds instead.
        self.really_slow = self.slowdown > 1 and (config.schedule == "lockstep" or world.transport == "mpi")
        # A server that was adopted has had its death.
        self.kill_rounds = {kill.round for kill in faults.kill if kill.server == self.number == world.first_rank}
        # The protocol states that a crash can put back, by the kind of memory.
        self.memories: dict[str, State] = {}
        self.compute_seconds = self.waiting_seconds = 0.0

    def ready(self) -> None:
        """Called once the protocol is set up."""
        self.stage = self.protocol.stage if isinstance(self.protocol, StagedProtocol) else _ONLY_STAGE
        self.follow_wire()
        if self.config.faults.wipe_memory:
            self.memories["lost"] = self.memories["checkpoint"] = deepcopy(self.protocol.state())

    def follow_wire(self) -> None:
        if self.protocol.wire is not self.endpoint.wire:
            self.endpoint.open(self.protocol.wire, self.stage.began)

    def send(self, round: int, bodies: list[Array], frames: list[bytes]) -> None:
        """Add what this server sends in the round to that of the process."""
        peer = self.peer
        if round in self.kill_rounds:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.faults:
            down, memory = self.faults.at(round)
            self.up = not down
            if memory != "kept":
                self._lose_memory(round, memory)
        self.working = self.up and not (peer and peer.rests(round))
        if self.working:
            bodies.append(self.endpoint.pack(round, (self.meddler or self.protocol).send(round)))
        if peer and self.up and peer.courier.busy:
            frames += peer.outgoing(round)

    def receive(self, round: int, delivery: Delivery) -> None:
        channel, peer, place = self.endpoint.channel, self.peer, self.place
        if channel:
            channel.unpack(delivery.messages[delivery.starts[place] : delivery.starts[place + 1]], delivery.buffer)
            if self.working:
                self.protocol.receive(round, channel.inbox)
                channel.consumed()
                if self.meddler:
                    self.meddler.after_receiving(round)
        if peer and self.up and (round >= peer.now.wake or place in delivery.frames):
            peer.finish(round, delivery.frames.get(place, []))

    def _lose_memory(self, round: int, memory: str) -> None:
        self.protocol.restore(deepcopy(self.memories[memory]))
        self.protocol.restarted(round)
        self._follow_stage(round - 1)
        self.endpoint.forget(round)
        if self.peer:
            self.peer.forget()

    def _follow_stage(self, round: int) -> None:
        if isinstance(self.protocol, StagedProtocol):
            self.endpoint.close_stage(self.stage.name, round)
            self.stage = self.protocol.stage
        self.follow_wire()

    def stretch(self, start: float) -> None:
        """Make the step that began at `start` take as long as a slow server's would."""
        end = start + (perf_counter() - start) * self.slowdown
        while perf_counter() < end:
            os.sched_yield()

    def report(self) -> Tally:
        return self.protocol.report()

    def steer(self, round: int, steering: float) -> None:
        self.protocol.steer(round, steering)

    def snapshot(self, stage: Stage) -> Array | None:
        if isinstance(self.protocol, StagedProtocol):
            return self.protocol.stage_result(stage)
        return self.of_right_shape(np.array(self.protocol.estimate(), np.float64, order="C"))

    def check(self, stage: Stage, snapshot: Array | None) -> Exchange[Check]:
        if isinstance(self.protocol, StagedProtocol):
            return self.protocol.check_stage(stage, snapshot)
        assert snapshot is not None
        return self.problem.check(self.shard, snapshot, self.config, self.tolerance)

    def enter(self, round: int, stage: Stage, checked: Array | None) -> None:
        assert isinstance(self.protocol, StagedProtocol)
        self.protocol.enter(stage, checked)
        self._follow_stage(round)

    def check_now(self) -> Exchange[Check]:
        """For the observer: check the answer that this server would give if the run ended now."""
        estimate = self.of_right_shape((yield from self.protocol.conclude()))
        return (yield from self.problem.check(self.shard, estimate, self.config, self.tolerance))

    def of_right_shape(self, estimate: Array) -> Array:
        if estimate.shape != (expected := self.answer_shape):
            raise InputError(f"protocol: estimate() returned shape {estimate.shape}; a row a page makes {expected}")
        return estimate

    def remember(self) -> None:
        """Keep the state that a crash with memory "checkpoint" puts back."""
        if "checkpoint" in self.config.faults.memories:
            self.memories["checkpoint"] = deepcopy(self.protocol.state())

    def ledger(self, round: int) -> LedgerState:
        return self.endpoint.ledger(self.stage.name, round)

    def state(self, round: int, queue: dict[str, Array]) -> ServerState:
        leader = self.peer.leader if self.peer else None
        return ServerState(
            protocol=self.protocol.state(),
            endpoint=self.endpoint.state(self.ledger(round), queue),
            peer=self.peer.state() if self.peer else None,
            plan=leader.plan.state() if leader else None,
            remembered=self.memories["checkpoint"] if "checkpoint" in self.config.faults.memories else None,
            compute_seconds=self.compute_seconds,
            waiting_seconds=self.waiting_seconds,
        )

    def restore(self, state: ServerState, same_orders: bool) -> None:
        """Without `same_orders`, the peer is left to start afresh, from what the root's plan had reached."""
        self.protocol.restore(state.protocol)
        self.stage = self.protocol.stage if isinstance(self.protocol, StagedProtocol) else _ONLY_STAGE
        self.endpoint.open(self.protocol.wire, self.stage.began)
        self.endpoint.restore(state.endpoint)
        if self.peer and self.peer.leader and state.plan:
            self.peer.leader.plan.restore(state.plan)
        if self.peer and state.peer and same_orders:
            self.peer.restore(state.peer)
        if state.remembered is not None:
            self.memories["checkpoint"] = state.remembered
        self.compute_seconds, self.waiting_seconds = state.compute_seconds, state.waiting_seconds
