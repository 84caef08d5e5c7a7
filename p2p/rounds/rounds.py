"""The hosted servers, and one round of them all.

In a round a server sends to whom it likes, works, and takes what has come when the round ends. It never reads a
message of a later round than its own: mass would then depend on draws yet to be used, which biases gossip.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from msgspec.structs import asdict

from p2p.arrays import Array
from p2p.faults.scene import Scene
from p2p.faults.slow import Stragglers
from p2p.jit import seconds_at_work
from p2p.link.links import Links
from p2p.link.table import LinkTable
from p2p.loading.carrier import carry
from p2p.loading.shards import Loaded
from p2p.network.grid import Router
from p2p.network.ledger import EARLIER
from p2p.network.network import Network
from p2p.network.timing import Timing
from p2p.protocols.base import StagedProtocol
from p2p.protocols.method import Method
from p2p.rounds.building import build_server, framing_of, pacing_of, postings_of, service_of
from p2p.rounds.effort import Effort
from p2p.rounds.express import Express
from p2p.rounds.mishaps import Mishaps
from p2p.server.fleet import Fleet, can_form_a_fleet
from p2p.store.state import HostedState, LedgerState
from p2p.termination.member import Member
from p2p.transport.world import World


class Rounds:
    """Joins the servers of a process to the network, and moves them on. Places count those servers from 0."""

    def __init__(self, world: World, method: Method, loaded: Loaded, wall_clock: Callable[[], float]) -> None:
        self.world, self.method, config = world, method, method.config
        self.round = 0
        self.staged = issubclass(method.protocol, StagedProtocol)
        self.service = service_of(method, loaded.geography, self.staged)
        self.scene = Scene(config.seed, world.servers, loaded.trace)
        postings = postings_of(loaded, method)
        neighbours = {posting.shard.server: posting.neighbours for posting in postings}
        self._table = table = LinkTable(neighbours, self.service)

        # What this process gave to the loader's exchanges.
        self.handed_over = Counter({"": loaded.slot_list_bytes})
        building = [build_server(posting, method, Links(table, at)) for at, posting in enumerate(postings)]
        built = carry(world, building, self.handed_over)
        self.servers, self.floor = [server for server, _ in built], built[0][1]
        self.controlled = self.servers[0].member is not None
        framing, acknowledges = framing_of(self.servers[0], config, self.staged)
        table.agree_on(framing, acknowledges)

        slowdowns = [config.faults.of_kind(Stragglers).slowdown(number) for number in neighbours]
        # The simulator's asynchronous schedule has virtual speeds instead.
        is_real = config.schedule == "lockstep" or world.transport == "mpi"
        self.effort = Effort(slowdowns if is_real else [1.0] * len(slowdowns))
        self._mishaps = Mishaps(self.servers, config, self.scene, world.first_rank)
        self.pacing = pacing_of(config, self._every_link_speaks())
        wire = self.servers[0].links.wire
        runs_free = method.runs_free() or (wire is not None and wire.any_pace)
        self._catches_up = runs_free and self.pacing == "none" and world.transport == "mpi"
        self._behind_until = 0
        self._router = Router(world.servers, list(neighbours), table.pairs, framing) if config.route == "grid" else None
        wired = self._router or table
        self.timing = Timing(world, config, loaded.geography, self.pacing, wired.pairs, slowdowns, runs_free)
        self.network = Network(world, config, self.scene, wired.pairs, wired.first_links, self.timing)
        self.network.connect(self._links_with_in_slots(), framing, wall_clock)
        self._stages = [server.stage for server in self.servers]
        # The clock must know how long a server computed before it can time its messages.
        self._sends_after_work = config.network.compute > 0
        # Quicker ways to take the same rounds, where they apply.
        self._fleet: Fleet | None = None
        self._express: Express | None = None

    def _every_link_speaks(self) -> bool:
        """The stop lets links rest, and speaks on some that have no slots."""
        is_steady = all(server.links.channel and server.links.channel.is_steady for server in self.servers)
        return not (self.controlled or self.method.conditions.is_live or self.world.maxima([not is_steady])[0])

    def _links_with_in_slots(self) -> Array:
        flags = np.zeros(self._table.first_links[-1], bool)
        for first, server in zip(self._table.first_links, self.servers):
            slots = np.diff(server.links.wire.boundary.in_offsets) if server.links.wire else np.empty(0)
            flags[first : first + len(slots)] = slots > 0
        return flags

    def start(self, round: int, afresh: bool) -> None:
        """Go on after `round`. Starting `afresh` drops all orders."""
        self.round = round
        self._stages = [server.stage for server in self.servers]
        for server in self.servers:
            if server.member and afresh:
                server.member.start(round)
        config, first = self.method.config, self.servers[0]
        if config.schedule == "lockstep" and not (config.faults.slow or self._sends_after_work):
            if can_form_a_fleet(self.servers):
                self._fleet = Fleet(self.servers, self._table)
            # After a death, some ranks host several servers, and all must count their messages alike.
            elif self.pacing == "messages" and 1 < self.world.size == self.world.servers and self._all_are_plain():
                self._express = Express(self.world, first, self._table, self.network)

    def _all_are_plain(self) -> bool:
        return not self.world.maxima([not self.servers[0].is_plain])[0]

    def advance(self) -> None:
        self.round = round = self.round + 1
        table, network, effort = self._table, self.network, self.effort
        up = self._mishaps.strike(round)
        if self._express:
            computing, waiting = self._express.advance(round)
            effort.computing[0] += computing
            effort.waiting[0] += waiting
            return
        self._close_stages(round - 1)
        stepping = self._stepping(round)
        acting = up if stepping is None else stepping if up is None else up & stepping
        table.begin(round, acting, network.known_links(round))
        steps: Any
        if self._fleet and (acting is None or acting.all()) and self._fleet.all_work(round):
            resume, steps = effort.resume_for_all, self._fleet.step(round)
        else:
            resume, steps = effort.resume, self._steps(round, up, acting)  # type: ignore[assignment]
        resume(steps)
        if self._sends_after_work:
            resume(steps)
            worked = [server.links_worked() if step else 0 for server, step in zip(self.servers, steps)]
            self._send(round, worked)
        else:
            self._send(round, None)
            resume(steps)
        start = seconds_at_work()
        arrived = self._pass_on(self._router, round, up) if self._router else network.deliver(round, up)
        if network.remote:
            # Simulated servers take turns, and so never wait.
            effort.waited(seconds_at_work() - start)
        table.open(round, *arrived)
        resume(steps)
        self._close_stages(round)
        self._mishaps.after(round)

    def _send(self, round: int, links_worked: list[float] | None) -> None:
        messages = self._table.seal(round)
        if self._router:
            self.network.send(2 * round - 1, *self._router.along_rows(2 * round - 1, *messages), links_worked)
        else:
            self.network.send(round, *messages, links_worked)

    def _pass_on(self, router: Router, round: int, up: Array | None) -> tuple[Array, Array]:
        """End the first hop, and take the second."""
        network, hop = self.network, 2 * round
        no_work = [0.0] * len(self.servers) if self._sends_after_work else None
        network.send(hop, *router.along_columns(hop, *network.deliver(hop - 1, up)), no_work)
        return router.delivered(*network.deliver(hop, up))

    def _stepping(self, round: int) -> Array | None:
        """Return which asynchronous servers take a step, if some may sit the round out."""
        if self._catches_up:
            # After each step, a rank that is behind its neighbours skips to their round.
            if self._behind_until < round:
                self._behind_until = self.network.newest_stamp() - 1
            return np.full(len(self.servers), round >= self._behind_until)
        return self.timing.driver.stepping(round) if self.timing.driver else None

    def _steps(self, round: int, up: Array | None, acting: Array | None) -> list[Iterator[None] | None]:
        if acting is None:
            return [server.step(round, round) for server in self.servers]
        driver = self.timing.driver
        clocks = driver.now / driver.pace + 1 if driver and driver.pace else np.full(len(acting), round)
        steps: list[Iterator[None] | None] = []
        for place, (server, acts, clock) in enumerate(zip(self.servers, acting.tolist(), clocks.tolist())):
            is_down = up is not None and not up[place]
            steps.append(None if is_down else server.step(round, clock) if acts else server.listen(round))
        return steps

    def _close_stages(self, round: int) -> None:
        for place, server in enumerate(self.servers) if self.staged else ():
            if server.stage is not self._stages[place]:
                self.network.ledger.close_stage(place, self._stages[place].name, round)
                self._stages[place] = server.stage

    def estimate(self) -> Array:
        """Return a copy of the hosted servers' estimates, joined."""
        if self._fleet:
            return self._fleet.estimate().copy()
        return np.concatenate([server.of_right_shape(server.protocol.estimate()) for server in self.servers])

    def reports(self) -> Array:
        """Return the sums of the hosted servers' reports, a row for each."""
        rows = self._fleet.reports() if self._fleet else None
        return np.array([server.report().sums for server in self.servers], np.float64) if rows is None else rows

    def settle(self) -> None:
        """Wait until every message so far is with its receiver, as a checkpoint and the ledger need."""
        self.network.settle(self.round)

    @property
    def root(self) -> Member | None:
        """The member at the root of the tree, if it is hosted here."""
        return next((server.member for server in self.servers if server.member and server.member.leader), None)

    def ledger(self, place: int) -> LedgerState:
        return self.network.ledger.state(place, self.servers[place].stage.name, self.round)

    def state(self, place: int) -> HostedState:
        server = self.servers[place]
        network = self.network.state(place, server.stage.name, self.round)
        computing, waiting = self.effort.seconds_computing(place), self.effort.waiting[place]
        return HostedState(
            **asdict(server.state()), network=network, compute_seconds=computing, waiting_seconds=waiting
        )

    def restore(self, place: int, state: HostedState, same_orders: bool) -> None:
        self.servers[place].restore(state, same_orders)
        self.network.restore(place, state.network)
        self.effort.computing[place], self.effort.waiting[place] = state.compute_seconds, state.waiting_seconds

    def warm_start(self, place: int, round: int, estimate: Array) -> Array | None:
        """Go on from a run on other servers, in whose ledgers the rounds so far are."""
        self.network.ledger.close_stage(place, EARLIER, round)
        return self.servers[place].warm_start(round, estimate)
