"""One server: its protocol, its links and its part in the stop, behind one step."""

import typing
from collections.abc import Callable, Iterator
from copy import deepcopy

import numpy as np

from p2p.arrays import Array, State
from p2p.errors import InputError
from p2p.graph.live_shard import among_those_present
from p2p.graph.shard import Shard
from p2p.link.links import Links
from p2p.problems.base import Check
from p2p.problems.certificate import Parts, certify_by_parts, parts_of
from p2p.problems.exchange import Exchange, Tally
from p2p.protocols.base import Protocol, StagedProtocol
from p2p.protocols.following import Following
from p2p.protocols.method import Method
from p2p.protocols.plan import Stage
from p2p.server.follower import Follower
from p2p.store.state import ServerState
from p2p.termination.member import Member

_ONLY_STAGE = Stage()


class Meddling(typing.Protocol):
    """What faults do inside a server."""

    def send(self, round: int) -> Array | None: ...
    def after_receiving(self, round: int) -> None: ...


class Server:
    """Takes one shard's protocol, once that is set up, through its rounds."""

    def __init__(
        self, shard: Shard, method: Method, protocol: Protocol, links: Links, meddling: Meddling | None,
        new_member: Callable[["Server"], Member | None], follower: Follower | None,
    ) -> None:  # fmt: skip
        self.number, self.shard, self.protocol, self.links = shard.server, shard, protocol, links
        self._config, self._problem, self._tolerance = method.config, method.problem, method.limits().tolerance
        self._meddling = meddling
        self._answer_shape = (shard.size,) if shard.initial is None else shard.initial.shape
        self._is_working = True
        self.stage = _ONLY_STAGE
        self._follow_protocol()
        # The states of the protocol that a crash can put back, by the kind of memory.
        self._memories = {memory: deepcopy(protocol.state()) for memory in method.conditions.memories}
        self.member, self.follower = new_member(self), follower
        if follower:
            self._follow_roster(follower)
            self._follow_shard(follower)

    def step(self, round: int, clock: float) -> Iterator[None]:
        """Take a round. It pauses for its messages to leave, and again for the round to end.

        `clock` is its own time in rounds of lockstep, which only for an asynchronous server is not `round`.
        """
        protocol, member, meddling, links = self.protocol, self.member, self._meddling, self.links
        if follower := self.follower:
            self._take_changes(follower, round)
        if wire := links.wire:
            wire.elapsed, wire.clock = min(clock - wire.clock, 1.0), clock
        # A server that rests still takes part in a check.
        self._is_working = is_working = not (member and member.rests(round))
        if member and links.frames.waiting and not links.service.punctual:
            member.courier.flood_the_stuck(round)
        links.send(round, (meddling or protocol).send(round) if is_working else None, not is_working)
        yield
        if is_working:
            protocol.work(round)
        yield
        if follower and follower.take_frames(links.arrived_frames()):
            self._follow_shard(follower)
        frames = links.receive()
        if is_working and (channel := links.channel):
            protocol.receive(round, channel.inbox)
            channel.consumed()
            if meddling:
                meddling.after_receiving(round)
        if follower:
            self._call_the_roll(follower, round)
        if member and (frames or round >= member.next_duty):
            member.step(round, frames)

    def pack_steadily(self, round: int) -> Array:
        """Start the round of a plain server with no member, on a steady wire. Return its bodies."""
        assert self.links.wire is not None
        self.links.wire.clock = round
        return self.links.pack(round, self.protocol.send(round))

    def listen(self, round: int) -> Iterator[None]:
        """Sit a round out, as it is still busy with its last step. It only takes in what has come."""
        self._is_working = False
        if follower := self.follower:
            self._take_changes(follower, round)
        yield
        yield
        if follower and follower.take_frames(self.links.arrived_frames()):
            self._follow_shard(follower)
        frames, channel = self.links.receive(), self.links.channel
        if channel and channel.wire.listens and channel.heard.any():
            channel.wire.elapsed = 0.0
            self.protocol.receive(round, channel.inbox)
            channel.consumed()
        if follower:
            self._call_the_roll(follower, round)
        if self.member and (frames or round >= self.member.next_duty):
            self.member.step(round, frames)

    @property
    def is_plain(self) -> bool:
        """Whether its rounds are just its protocol's and its member's: no fault reaches in, and nothing changes."""
        return not (self._meddling or self.follower or self._memories or isinstance(self.protocol, StagedProtocol))

    def links_worked(self) -> float:
        return self.protocol.links_worked() if self._is_working else 0

    def _follow_protocol(self) -> None:
        """Take on its stage and its wire."""
        if isinstance(self.protocol, StagedProtocol):
            self.stage = self.protocol.stage
        if self.protocol.wire is not self.links.wire:
            self.links.open(self.protocol.wire, self.stage.began)

    def _take_changes(self, follower: Follower, round: int) -> None:
        if follower.roster and not follower.roster.has_joined:
            self.protocol.restarted(round)
        reaches_horizon = follower.round < (self.links.service.horizon or 0) <= round
        if follower.take_changes(round):
            self._follow_shard(follower)
        if reaches_horizon and isinstance(self.protocol, Following):
            self.protocol.web_has_settled()

    def _call_the_roll(self, follower: Follower, round: int) -> None:
        if follower.call_the_roll(round):
            self._follow_roster(follower)
            self._follow_shard(follower)
            if self.member:
                self.member.forget()

    def _follow_roster(self, follower: Follower) -> None:
        if self.member and (roster := follower.roster):
            self.member.courier.go_by(roster.digest, roster.gone)
            self.member.take_place(roster.place)

    def _follow_shard(self, follower: Follower) -> None:
        """A protocol that cannot follow hears each neighbour by itself, so one that is gone is merely silent."""
        self.shard, protocol, live = follower.live.shard(), self.protocol, follower.live
        if isinstance(protocol, Following):
            self._memories = {name: protocol.followed(memory, self.shard) for name, memory in self._memories.items()}
            protocol.follow(self.shard)
        self.links.follow(protocol.wire, live.added_out, live.added_in, live.gone)

    def crash(self, round: int, memory: str) -> None:
        """Go back to the memory that is left, at the start of `round`."""
        self.protocol.restore(deepcopy(self._memories[memory]))
        self.protocol.restarted(round)
        self._follow_protocol()
        self.links.forget(round, self.stage.began)
        if self.follower:
            self.follower.say_again(round)
        if self.member:
            self.member.forget()

    def remember(self) -> None:
        """Keep the state that a crash with memory "checkpoint" puts back."""
        if "checkpoint" in self._memories:
            self._memories["checkpoint"] = deepcopy(self.protocol.state())

    def warm_start(self, round: int, estimate: Array) -> Array | None:
        """Start from the estimate of a run on other servers. Return the outflows to hand over, if any."""
        outflow = self.protocol.warm_start(round, estimate)
        self._follow_protocol()
        return outflow

    # What its member asks of it.

    def report_to_the_root(self) -> Tally:
        report = self.protocol.report()
        if self.follower and self.links.service.slots_grow:
            return Tally([*report.sums, self.follower.unheard_slots()], report.maxima)
        return report

    def steer(self, round: int, steering: float) -> None:
        self.protocol.steer(round, steering)

    def snapshot(self, round: int, stage: Stage) -> Array | None:
        if isinstance(self.protocol, StagedProtocol):
            return self.protocol.stage_result(stage)
        estimate = self.of_right_shape(np.array(self.protocol.estimate(), np.float64, order="C"))
        flows = self.links.channel.shared_flows() if self.links.service.checks_by_parts and self.links.channel else None
        if flows is None:
            return estimate
        # What the links hold moves on, so the sums are worked out now, and kept after the vector.
        scale = getattr(self.protocol, "teleport_scale", 1.0)
        estimate *= scale
        parts = parts_of(self.shard, estimate, flows, self._config.damping, scale)
        return np.concatenate([estimate, parts, [round, scale]])

    def check(self, stage: Stage, snapshot: Array | None) -> Exchange[Check]:
        if isinstance(self.protocol, StagedProtocol):
            return self.protocol.check_stage(stage, snapshot)
        assert snapshot is not None
        shard = among_those_present(self.shard)
        if len(snapshot) == shard.size or self._tolerance is None:
            return self._problem.check(shard, snapshot, self._config, self._tolerance)
        estimate, parts, must_agree = np.split(snapshot, [shard.size, -2])
        return certify_by_parts(shard, estimate, Parts(*parts), must_agree, self._config.damping, self._tolerance)

    def enter(self, round: int, stage: Stage, checked: Array | None) -> None:
        assert isinstance(self.protocol, StagedProtocol)
        self.protocol.enter(stage, checked)
        self._follow_protocol()

    # What the observer asks of it.

    def report(self) -> Tally:
        return self.protocol.report()

    def check_now(self) -> Exchange[Check]:
        """Check the answer that this server would give if the run ended now."""
        estimate = self.of_right_shape((yield from self.protocol.conclude()))
        return (yield from self._problem.check(self.shard, estimate, self._config, self._tolerance))

    def of_right_shape(self, estimate: Array) -> Array:
        if estimate.shape != (expected := self._answer_shape):
            raise InputError(f"protocol: estimate() returned shape {estimate.shape}; a row a page makes {expected}")
        return estimate

    def state(self) -> ServerState:
        leader = self.member.leader if self.member else None
        return ServerState(
            protocol=self.protocol.state(),
            links=self.links.state(),
            member=self.member.state() if self.member else None,
            plan=leader.plan.state() if leader else None,
            remembered=self._memories.get("checkpoint"),
            follower=self.follower.state(self._memories.get("lost")) if self.follower else None,
        )

    def restore(self, state: ServerState, same_orders: bool) -> None:
        """Without `same_orders`, the member is left to start afresh, from what the root's plan had reached."""
        follower, protocol = self.follower, self.protocol
        if follower and state.follower:
            follower.restore(state.follower)
            self._follow_roster(follower)
            self._follow_shard(follower)
        stored = {"checkpoint": state.remembered, "lost": state.follower.first_memory if state.follower else None}
        self._memories |= {name: self._for_all_pages(memory) for name, memory in stored.items() if memory is not None}
        protocol.restore(self._for_all_pages(state.protocol))
        self._follow_protocol()
        self.links.restore(state.links)
        if not same_orders:
            self.links.frames.withdraw(lambda frame: frame.is_of_the_stop)
        # What a plan had reached on one web says nothing of the next.
        if self.member and self.member.leader and state.plan and (same_orders or not follower):
            self.member.leader.plan.restore(state.plan)
        if self.member and state.member and same_orders:
            self.member.restore(state.member)

    def _for_all_pages(self, state: State) -> State:
        """Changes that came with a resume may have named new pages."""
        return self.protocol.for_all_pages(state) if self.follower and isinstance(self.protocol, Following) else state
