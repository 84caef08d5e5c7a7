"""The hosted servers, and one round of them all.

Both schedules take the same steps. In lockstep a server waits for every message that is due in the round. An
asynchronous one takes what has arrived, and waits only for what was sent `lead` rounds before. Neither reads a
message of a later round than its own: mass would then depend on draws yet to be used, which biases gossip.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.config import Config
from p2p.control.courier import Courier
from p2p.control.leader import Leader
from p2p.control.peer import Peer
from p2p.engine.loading import Loaded
from p2p.engine.server import Server
from p2p.engine.timing import Timing
from p2p.network.endpoint import Service
from p2p.network.switch import Delivery, Switch
from p2p.network.world import World
from p2p.protocols.base import Protocol, StagedProtocol
from p2p.protocols.method import Method
from p2p.protocols.plan import Plan

_NOTHING_SENT = np.empty((0, 3), np.int64)


class Rounds:
    """Joins the servers of a process to its switch, and moves them on a round at a time."""

    def __init__(self, world: World, config: Config, method: Method, loaded: Loaded) -> None:
        self.world, self.config, self.places = world, config, loaded.places
        self.staged = issubclass(method.protocol, StagedProtocol)
        self.service = Service.of(config, self.staged)
        neighbours = {}
        for shard, place in zip(loaded.shards, loaded.places):
            linked = shard.boundary.neighbours
            neighbours[shard.server] = (*linked, *sorted(set(place.tree_neighbours()).difference(linked)))
        self.switch = Switch(world, neighbours, config, loaded.trace, self.service)
        self.servers = [
            Server(world, shard, config, method, endpoint, loaded.trace)
            for shard, endpoint in zip(loaded.shards, self.switch.endpoints)
        ]
        for at, server in enumerate(self.servers):
            server.place = at
        self._workers = self.servers if method.protocol.work is not Protocol.work else []
        self.timing = Timing(self.switch, self.servers, config, loaded.geography)
        self.round = 0
        # One server alone has no links, and this is all that it ever gets.
        self._nothing: Delivery | None = None

    def connect(self, new_plan: Callable[[], Plan]) -> None:
        """Open the wires of protocols that are set up. If the plan needs reports, give each server its peer."""
        self.controlled = new_plan().needs_reports
        service, lossy = self.service, self.config.faults.lose_or_repeat
        punctual = not (service.lossy or service.slack)
        height = self.places[0].tree_height
        for server, place in zip(self.servers, self.places):
            server.ready()
            if self.controlled:
                links = server.endpoint.links
                has_slots = np.zeros(len(links), bool)
                # Where a swap must be acknowledged, it needs both directions of a link.
                has_slots[: len(server.shard.boundary.neighbours)] = lossy | (
                    np.diff(server.shard.boundary.out_offsets) > 0
                )
                courier = Courier(server.number, links["neighbour"].tolist(), lossy, service.longest_wait)
                server.peer = Peer(
                    server, place, links, has_slots, courier, lambda: Leader(new_plan(), height, punctual)
                )
        self.switch.choose_framing(self.controlled, self.staged)

    def start(self, round: int, afresh: bool) -> None:
        """Go on after `round`. Starting `afresh` drops all orders and promises."""
        self.round = round
        if afresh:
            links = self.switch.links
            links["control_next"], links["unwatched_until"], links["rest_until"] = NEVER, NEVER, 0
            for server in self.servers:
                if server.peer:
                    server.peer.start(round)
            self.switch.wake_links(round)
        self.switch.start()
        if self.world.servers == 1:
            self._nothing = self.switch.deliver(round)

    def advance(self) -> None:
        self.round = round = self.round + 1
        bodies: list[Array] = []
        frames: list[bytes] = []
        self._each(self.servers, lambda server: server.send(round, bodies, frames))
        sent = _NOTHING_SENT if self._nothing else self.switch.send(round, bodies, frames)
        self._each(self._workers, lambda server: server.protocol.work(round) if server.working else None)
        arrivals = self.timing.record(round, sent)
        delivery = self._nothing or self._deliver(round, arrivals)
        self._each(self.servers, lambda server: server.receive(round, delivery))

    def _each(self, servers: list[Server], step: Callable[[Server], object]) -> None:
        """Take a step on each server, and add its time to that server's."""
        start = perf_counter()
        for server in servers:
            step(server)
            if server.really_slow:
                server.stretch(start)
            end = perf_counter()
            server.compute_seconds += end - start
            start = end

    def _deliver(self, round: int, arrivals: Array) -> Delivery:
        switch, start = self.switch, perf_counter()
        switch.collect(round, arrivals)
        if switch.remote:
            # Simulated servers take turns, and so never wait.
            waited = perf_counter() - start
            for server in self.servers:
                server.waiting_seconds += waited
        return switch.deliver(round, self.timing.now)

    @property
    def leader(self) -> Peer | None:
        """The peer at the root of the tree, if it is hosted here."""
        return next((server.peer for server in self.servers if server.peer and server.peer.leader), None)
