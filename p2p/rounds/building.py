"""Building a server, in one call."""

import numpy as np

from p2p.graph.shard import Shard
from p2p.network.endpoint import Endpoint
from p2p.problems.exchange import Exchange
from p2p.protocols.method import Method
from p2p.rounds.meddling import Meddler
from p2p.server.server import Server
from p2p.termination.courier import Courier
from p2p.termination.leader import Leader
from p2p.termination.member import Member
from p2p.termination.tree import Place


def build_server(shard: Shard, place: Place, method: Method, endpoint: Endpoint) -> Exchange[tuple[Server, float]]:
    """Return a server that is ready for its first round, and the least error that a check can vouch for."""
    protocol = method.protocol(shard, method.config)
    meddler = Meddler(protocol, method.config)
    yield from protocol.setup()
    floor = yield from method.problem.floor(shard, method.config)
    service, lossy = endpoint.service, method.config.faults.lose_or_repeat

    def new_leader() -> Leader:
        return Leader(method.plan(floor), place.tree_height, not (service.lossy or service.slack))

    def new_member(server: Server) -> Member | None:
        if not method.plan(floor).needs_reports:
            return None
        links = endpoint.links
        has_slots = np.zeros(len(links), bool)
        # Where a swap must be acknowledged, it needs both directions of a link.
        has_slots[: len(shard.boundary.neighbours)] = lossy | (np.diff(shard.boundary.out_offsets) > 0)
        courier = Courier(shard.server, links["neighbour"].tolist(), lossy, service.longest_wait)
        return Member(server, place, links, has_slots, courier, new_leader)

    return Server(shard, method, protocol, endpoint, meddler if meddler.is_needed else None, new_member), floor
