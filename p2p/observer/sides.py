"""Whether the servers that are there have ended together, or in sides that cannot reach each other."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.faults.decisions import LinkFaults
from p2p.faults.scene import Pairs
from p2p.faults.table import Faults
from p2p.rounds.rounds import Rounds
from p2p.server.server import Server


class Side(NamedTuple):
    """Servers that have stopped on one check."""

    servers: tuple[int, ...]  # those that they take to be there
    roster_digest: int
    reason: str
    error: float


def sides_of(rounds: Rounds, absent: Array) -> list[Side]:
    """All that are there have stopped. Return their sides, or none while some side counts on a server that it lacks."""
    own = [None if absent[server.number] else _side_of(server) for server in rounds.servers]
    members, sides = defaultdict(list), {}
    for server, side in enumerate(rounds.world.broadcast(rounds.world.collect(own))):
        if side:
            sides[side.roster_digest] = side
            members[side.roster_digest].append(server)
    return list(sides.values()) if all(tuple(members[key]) == side.servers for key, side in sides.items()) else []


def _side_of(server: Server) -> Side:
    member, roster = server.member, server.follower and server.follower.roster
    assert member and member.order and member.order.stop and member.inquiry and member.inquiry.check
    there = np.flatnonzero(~roster.absent).tolist() if roster else range(server.shard.servers)
    return Side(tuple(there), roster.digest if roster else 0, member.order.stop, member.inquiry.check.error)


def are_cut_for_good(rounds: Rounds, sides: list[Side]) -> bool:
    """Whether outages that outlast the run keep each two sides from talking."""
    config, limit = rounds.method.config, rounds.method.limits().rounds
    lasting = [
        each
        for each in config.faults.outage
        if not each.period and each.holds_in(rounds.round) and each.holds_in(limit)
    ]
    side_of = np.full(rounds.world.servers, -1)
    for at, side in enumerate(sides):
        side_of[list(side.servers)] = at
    across = np.argwhere((side_of[:, None] > side_of) & (side_of >= 0))
    one_way, other_way = (
        LinkFaults(Faults(outage=tuple(lasting)), rounds.scene, Pairs(ends)).are_up(rounds.round)  # type: ignore[call-arg]
        for ends in (across, across[:, ::-1])
    )
    return not (one_way & other_way).any()
