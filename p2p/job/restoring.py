"""Putting a saved run back: exactly, or on another number of servers."""

from collections import Counter

import numpy as np
from msgspec.structs import replace

from p2p.arrays import Array
from p2p.errors import InputError
from p2p.loading.carrier import carry
from p2p.network.ledger import TOTALS, totals_of
from p2p.observer.observer import Observer
from p2p.problems.exchange import Exchange, Swap, Tally
from p2p.rounds.rounds import Rounds
from p2p.server.server import Server
from p2p.store.checkpoints import Saved


def restore(observer: Observer, saved: Saved) -> None:
    rounds, world, common = observer.rounds, observer.world, saved.common
    round = common.solve.round
    same_servers = common.servers == world.servers
    world.on_root(lambda: _check_digests(observer, saved))
    same_orders = same_servers and common.solve.control == (observer.tolerance,)
    same_orders &= common.horizon == rounds.method.conditions.horizon
    observer.checkpointer.go_on_from(saved)
    observer.sampler.segments = saved.trajectory
    observer.restore(common.solve, same_orders)
    if same_servers:
        outflows = world.together(lambda: _restore_servers(rounds, saved, same_orders))
    else:
        outflows = _warm_start(rounds, saved)
        observer.checkpointer.earlier_ledgers.append(ledgers := saved.ledgers())
        for ledger in ledgers:
            observer.sampler.earlier_traffic += [totals_of(ledger)[name] for name in TOTALS]
    carry(world, [_prime(server, round, outflow) for server, outflow in zip(rounds.servers, outflows)], Counter())
    rounds.start(round, afresh=not same_orders)


def _restore_servers(rounds: Rounds, saved: Saved, same_orders: bool) -> list[Array | None]:
    """Return the outflows that each server must hand over again, if any."""
    outflows = []
    for place, server in enumerate(rounds.servers):
        state = saved.server(server.number)
        rounds.restore(place, state, same_orders)
        outflows.append(state.links.outflow)
    return outflows


def _warm_start(rounds: Rounds, saved: Saved) -> list[Array | None]:
    round = saved.common.solve.round
    pages = np.sort(np.concatenate([server.shard.pages for server in rounds.servers]))
    values = rounds.world.together(lambda: saved.estimate(pages))
    return [
        rounds.warm_start(place, round, values[pages.searchsorted(server.shard.pages)])
        for place, server in enumerate(rounds.servers)
    ]


def _check_digests(observer: Observer, saved: Saved) -> None:
    config, stored, now = observer.rounds.method.config, saved.common.digests, observer.checkpointer.catalogue.digests
    same_servers = saved.common.servers == observer.world.servers
    if saved.format_version < 3 and config.faults.trace and stored.input != now.input:
        # The digest is of the trace as it was read, and some were misread.
        observer.checkpointer.notes.append("the trace, or another input, reads otherwise than when the run began")
        stored = replace(stored, input=now.input)
    if stored.code and now.code and stored.code != now.code:
        observer.checkpointer.notes.append(
            f"the file of {config.protocol} has changed since round {saved.common.solve.round:,}, so both versions ran"
        )
    changed = {
        "graph": f"the graph has changed since the run began: {config.graph or 'the one given'}",
        "input": "a teleport, initial-value, group, pattern, trace or map file has changed since the run began; "
        "if a teleport or initial values were in memory, give p2p.resume the same again",
        "partition": "the pages fall to other servers than when the run began" if same_servers else "",
    }
    for key, problem in changed.items():
        if problem and getattr(stored, key) != getattr(now, key):
            raise InputError(f"{config.out}: cannot resume: {problem}")


def _prime(server: Server, round: int, outflow: Array | None) -> Exchange[None]:
    """Give both ends of each link the same flows to go on from."""
    channel = server.links.channel
    if (yield Tally(maxima=[outflow is None or channel is None])).maxima[0] or outflow is None or channel is None:
        return
    channel.prime(outflow, (yield Swap(channel.wire.boundary, outflow.reshape(channel.out_shape))))
    server.protocol.receive(round, channel.inbox)
    channel.consumed()
