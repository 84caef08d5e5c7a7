"""The hosted servers, and one round of them all.

Both schedules take the same steps. In lockstep a server waits for every message that is due in the round. An
asynchronous one takes what has arrived, and waits only for what was sent `lead` rounds before. Neither reads a
message of a later round than its own: mass would then depend on draws yet to be used, which biases gossip.
"""

from collections import Counter
from time import perf_counter
from types import SimpleNamespace

import numpy as np

from p2p.arrays import NEVER, Array
from p2p.faults.scene import Scene
from p2p.faults.slow import Stragglers
from p2p.loading.carrier import BYTES_A_PAGE_NUMBER, carry
from p2p.loading.shards import Loaded
from p2p.network.endpoint import Service
from p2p.network.switch import Delivery, Switch
from p2p.network.timing import Timing
from p2p.protocols.base import StagedProtocol
from p2p.protocols.method import Method
from p2p.rounds.building import build_server
from p2p.rounds.effort import Effort
from p2p.rounds.mishaps import Mishaps
from p2p.store.state import LedgerState, ServerState
from p2p.termination.member import Member
from p2p.transport.world import World

_NOTHING_SENT = np.empty((0, 3), np.int64)


class Rounds:
    """Joins the servers of a process to the network, and moves them on a round at a time."""

    def __init__(self, world: World, method: Method, loaded: Loaded) -> None:
        self.world, self.method, config = world, method, method.config
        self.staged = issubclass(method.protocol, StagedProtocol)
        self.service = Service.of(config, self.staged)
        self.scene = Scene(config.seed, world.servers, loaded.trace)
        neighbours = {}
        for shard, place in zip(loaded.shards, loaded.places):
            linked = shard.boundary.neighbours
            neighbours[shard.server] = (*linked, *sorted(set(place.tree_neighbours()).difference(linked)))
        self.switch = Switch(world, neighbours, config, self.scene, self.service)
        # What this process gave to the loader's exchanges.
        self.handed_over = Counter({"": BYTES_A_PAGE_NUMBER * sum(shard.out_slots for shard in loaded.shards)})
        parts = zip(loaded.shards, loaded.places, self.switch.endpoints)
        built = carry(world, [build_server(shard, place, method, end) for shard, place, end in parts], self.handed_over)
        self.servers, self.floor = [server for server, _ in built], built[0][1]
        self.controlled = self.servers[0].member is not None
        self.switch.choose_framing(self.controlled, self.staged)
        slowdowns = [config.faults.of_kind(Stragglers).slowdown(number) for number in neighbours]
        # The simulator's asynchronous schedule has virtual speeds instead.
        is_real = config.schedule == "lockstep" or world.transport == "mpi"
        self.effort = Effort(slowdowns if is_real else [1.0] * len(slowdowns))
        self._mishaps = Mishaps(self.servers, config, self.scene, world.first_rank)
        self.timing = Timing(self.switch, list(neighbours), slowdowns, config, loaded.geography)
        self._place_of = {number: place for place, number in enumerate(neighbours)}
        self.round = 0
        # One server alone has no links, and this is all that it ever gets.
        self._nothing: Delivery | None = None

    def start(self, round: int, afresh: bool) -> None:
        """Go on after `round`. Starting `afresh` drops all orders and promises."""
        self.round = round
        if afresh:
            links = self.switch.links
            links["control_next"], links["unwatched_until"], links["rest_until"] = NEVER, NEVER, 0
            for server in self.servers:
                if server.member:
                    server.member.start(round)
            self.switch.wake_links(round)
        self.switch.start()
        self._stages = [server.stage for server in self.servers]
        if self.world.servers == 1:
            self._nothing = self.switch.deliver(round)

    def advance(self) -> None:
        self.round = round = self.round + 1
        up = self._mishaps.strike(round)
        self._close_stages(round - 1)
        mail = SimpleNamespace(bodies=[], frames=[], place_of=self._place_of)
        steps = [server.step(round, is_up, mail) for server, is_up in zip(self.servers, up)]
        self.effort.resume(steps)
        sent = _NOTHING_SENT if self._nothing else self.switch.send(round, mail.bodies, mail.frames)
        self.effort.resume(steps)
        arrivals = self.timing.record(round, sent, self._links_worked)
        mail.delivery = self._nothing or self._deliver(round, arrivals)
        self.effort.resume(steps)
        self._close_stages(round)
        self._mishaps.after(round)

    def _close_stages(self, round: int) -> None:
        for place, server in enumerate(self.servers) if self.staged else ():
            if server.stage is not self._stages[place]:
                server.endpoint.close_stage(self._stages[place].name, round)
                self._stages[place] = server.stage

    def _links_worked(self) -> list[float]:
        return [server.protocol.links_worked() if server.working else 0 for server in self.servers]

    def _deliver(self, round: int, arrivals: Array) -> Delivery:
        switch, start = self.switch, perf_counter()
        switch.collect(round, arrivals)
        if switch.remote:
            # Simulated servers take turns, and so never wait.
            self.effort.waited(perf_counter() - start)
        return switch.deliver(round, self.timing.now)

    def settle(self) -> None:
        """Wait until every message so far is with its receiver, as a checkpoint and the ledger need."""
        self.switch.settle(self.round)

    @property
    def root(self) -> Member | None:
        """The member at the root of the tree, if it is hosted here."""
        return next((server.member for server in self.servers if server.member and server.member.leader), None)

    def ledger(self, place: int) -> LedgerState:
        return self.servers[place].endpoint.ledger(self.servers[place].stage.name, self.round)

    def state(self, place: int) -> ServerState:
        server = self.servers[place]
        return ServerState(
            **server.state(),
            endpoint=server.endpoint.state(self.ledger(place), self.switch.queue_of(place)),
            compute_seconds=self.effort.computing[place],
            waiting_seconds=self.effort.waiting[place],
        )

    def restore(self, place: int, state: ServerState, same_orders: bool) -> None:
        self.servers[place].restore(state, same_orders)
        self.switch.restore_queue(place, state.endpoint.queue)
        self.effort.computing[place], self.effort.waiting[place] = state.compute_seconds, state.waiting_seconds
