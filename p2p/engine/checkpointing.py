"""Saving a solve, and putting it back: exactly, or on another number of servers."""

from collections import Counter

import numpy as np

from p2p.arrays import Array
from p2p.engine.carrier import carry
from p2p.engine.loading import Catalogue
from p2p.engine.server import Server
from p2p.engine.solve import Solve
from p2p.errors import InputError
from p2p.network.ledger import EARLIER, TOTALS, totals_of
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.store.checkpoints import Checkpoints, Saved, state_trees
from p2p.store.state import Death, Digests, Estimate, LedgerState, RunState
from p2p.store.tree import Trees, flatten


class Checkpointer:
    """Writes a solve's checkpoints and restores it from one. It keeps what the solve ran on, and what came before."""

    def __init__(self, solve: Solve, catalogue: Catalogue, store: Checkpoints | None, notes: list[str]) -> None:
        self.notes = notes
        self.solve, self.world, self.catalogue, self.store = solve, solve.world, catalogue, store
        # On the root: stored trajectory segments with their checksums, and how many of the sampler's they cover.
        self.segments: dict[str, str] = {}
        self.segments_stored = 0
        # The servers' ledgers from before each change in their number.
        self.earlier_ledgers: list[list[LedgerState]] = []
        self.deaths: list[Death] = []
        self.checkpoints, self.can_store = 0, True
        self.checkpoint_seconds = 0.0

    def states(self, with_estimates: bool) -> Trees:
        """Return what this process stores."""
        solve, estimates, run = self.solve, {}, None
        for server in solve.servers if with_estimates else ():
            estimates[server.number] = Estimate(server.shard.pages.astype(np.int32), server.protocol.estimate())
        common, switch = solve.state(), solve.rounds.switch
        if self.world.is_root:
            known = self.world.servers, solve.problem.name, self._digests()
            run = RunState(*known, common, self.earlier_ledgers, self.deaths)
        servers = {
            server.number: server.state(solve.round, switch.queue_of(at)) for at, server in enumerate(solve.servers)
        }
        return state_trees(servers, estimates, run)

    def storable(self, with_estimates: bool) -> Trees:
        """Return `states`, or none if a user's protocol holds what cannot be stored. The run then goes on."""
        states = self.states(with_estimates)
        try:
            self.world.together(lambda: [flatten(state) for state in states.values()])
        except InputError as error:
            if self.can_store:
                self.notes.append(f"this run cannot be resumed or extended: {error}")
            self.can_store = False
        return states if self.can_store else {}

    def _digests(self) -> Digests:
        return Digests(self.catalogue.graph_digest, self.catalogue.input_digest, self.catalogue.partition_digest)

    def checkpoint(self) -> None:
        store, world, start = self.store, self.world, self.solve.seconds
        if store is None:
            return
        states = self.storable(with_estimates=True)
        if not self.can_store:
            return
        name = world.from_root(store.begin)
        part = world.together(lambda: store.write_part(name, world.rank, states))
        parts = world.collect([part] * len(self.solve.servers))
        world.on_root(lambda: self._commit(store, name, parts))
        self.checkpoints += 1
        self.checkpoint_seconds += self.solve.seconds - start

    def _commit(self, store: Checkpoints, name: str, parts: list[tuple[str, str]]) -> None:
        sampler = self.solve.sampler
        store.write_names_once(self.catalogue.names)
        sampler.close_segment()
        if fresh := sampler.segments[self.segments_stored :]:
            self.segments.update([store.write_segment(name, fresh)])
            self.segments_stored = len(sampler.segments)
        store.commit(name, dict(parts), [part for part, _ in parts], self.segments)

    def restore(self, saved: Saved) -> None:
        solve, common = self.solve, saved.common
        same_servers = common.servers == self.world.servers
        self.world.on_root(lambda: self._check_digests(common.digests, same_servers))
        self.earlier_ledgers, self.deaths = common.earlier_ledgers, common.deaths
        solve.sampler.segments = saved.trajectory
        self.segments = saved.segments
        self.segments_stored = len(saved.segments)
        same_orders = same_servers and common.solve.control == (solve.tolerance,)
        solve.restore(common.solve, same_orders)
        if same_servers:
            outflows = self.world.together(lambda: self._restore_servers(saved, same_orders))
        else:
            pages = np.sort(np.concatenate([server.shard.pages for server in solve.servers]))
            values = self.world.together(lambda: saved.estimate(pages))
            self.earlier_ledgers.append(saved.ledgers())
            for ledger in self.earlier_ledgers[-1]:
                solve.sampler.earlier_traffic += [totals_of(ledger)[name] for name in TOTALS]
            outflows = {
                server.number: _warm_start(server, common.solve.round, values[pages.searchsorted(server.shard.pages)])
                for server in solve.servers
            }
        primes = [_prime(server, common.solve.round, outflows[server.number]) for server in solve.servers]
        carry(self.world, primes, Counter())
        solve.rounds.start(common.solve.round, afresh=not same_orders)

    def _restore_servers(self, saved: Saved, same_orders: bool) -> dict[int, Array | None]:
        """Return the outflows that each server must hand over again, if any."""
        outflows = {}
        for place, server in enumerate(self.solve.servers):
            state = saved.server(server.number)
            server.restore(state, same_orders)
            self.solve.rounds.switch.restore_queue(place, state.endpoint.queue)
            outflows[server.number] = state.endpoint.outflow
        return outflows

    def _check_digests(self, stored: Digests, same_servers: bool) -> None:
        config, now = self.solve.config, self._digests()
        changed = {
            "graph": f"the graph has changed since the run began: {config.graph or 'the one given'}",
            "input": "a teleport, initial-value, group, pattern, trace or map file has changed since the run began",
            "partition": "the pages fall to other servers than when the run began" if same_servers else "",
        }
        for key, problem in changed.items():
            if problem and getattr(stored, key) != getattr(now, key):
                raise InputError(f"{config.out}: cannot resume: {problem}")


def _warm_start(server: Server, round: int, estimate: Array) -> Array | None:
    outflow = server.protocol.warm_start(round, estimate)
    server.follow_wire()
    # The rounds before belong to the ledgers of the earlier servers.
    server.endpoint.stage_rounds[EARLIER] = round
    return outflow


def _prime(server: Server, round: int, outflow: Array | None) -> Exchange[None]:
    """Give both ends of each link the same flows to go on from."""
    channel = server.endpoint.channel
    if (yield Tally(maxima=[outflow is None or channel is None])).maxima[0] or outflow is None or channel is None:
        return
    channel.prime(outflow, (yield Swap(channel.wire.boundary, outflow.reshape(channel.out_shape))))
    server.protocol.receive(round, channel.inbox)
    channel.consumed()
