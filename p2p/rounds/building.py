"""Building a server in one call, and working out what all servers of a run must agree on."""

import math

from p2p.codec.header import Framing
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.link.links import Links
from p2p.link.service import Service
from p2p.network.geography import Geography
from p2p.problems.exchange import Exchange
from p2p.protocols.method import Method
from p2p.rounds.meddling import Meddler
from p2p.server.server import Server
from p2p.termination.courier import Courier
from p2p.termination.leader import Leader
from p2p.termination.member import Member
from p2p.termination.tree import Place


def service_of(config: Config, geography: Geography, staged: bool) -> Service:
    faults, network = config.faults, config.network
    longest_wait = faults.delay[1] + (config.lead if config.schedule == "async" else 0)
    may_overrun = False
    if network.round:
        longest_wait += max(math.ceil(round((geography.latency.max() + network.jitter) / network.round, 6)) - 1, 0)
        may_overrun = bool(config.real_time or network.compute or geography.bandwidth.min() < math.inf)
    # Recovery that is asked for works as if messages could be lost, so that its price does not jump at the first fault.
    loses = faults.lose_or_repeat or faults.recovery == "sums"
    punctual = not (loses or faults.take_down or longest_wait or may_overrun)
    # Unless messages are punctual, servers change stage in different rounds.
    misses_bodies = loses or (staged and not punctual)
    mended = faults.need_recovery or (misses_bodies and not loses)
    return Service(loses, punctual, misses_bodies, mended, longest_wait, config.payload, config.seed)


def build_server(shard: Shard, place: Place, method: Method, links: Links) -> Exchange[tuple[Server, float]]:
    """Return a server that is ready for its first round, and the least error that a check can vouch for."""
    protocol, service = method.protocol(shard, method.config), links.service
    meddler = Meddler(protocol, method.config)
    yield from protocol.setup()
    floor = yield from method.problem.floor(shard, method.config)

    def new_leader() -> Leader:
        return Leader(method.plan(floor), place.tree_height, service)

    def new_member(server: Server) -> Member | None:
        courier = Courier(shard.server, links.neighbours, links.frames, service.longest_wait)
        return Member(server, place, courier, new_leader) if method.plan(floor).needs_reports else None

    return Server(shard, method, protocol, links, meddler if meddler.is_needed else None, new_member), floor


def framing_of(server: Server, config: Config, staged: bool) -> tuple[Framing, bool]:
    """Return the fields of the run's headers, and whether they acknowledge. Any of its servers gives the same."""
    service, channel, controlled = server.links.service, server.links.channel, server.member is not None
    epochs = service.mended and config.faults.wipe_memory
    acknowledges = epochs or (controlled and service.loses) or (staged and service.misses_bodies)
    acknowledges |= channel is not None and channel.acknowledges
    return Framing(not service.punctual, controlled or acknowledges, epochs, staged), acknowledges


def pacing_of(config: Config, every_link_speaks: bool) -> str:
    if config.schedule == "async":
        return "none"
    if config.real_time:
        return "real-time"
    is_certain = every_link_speaks and not (config.faults.touch_messages or config.faults.need_recovery)
    return "messages" if is_certain and not config.network.round else "clock"
