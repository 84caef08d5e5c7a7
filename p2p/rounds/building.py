"""Building a server in one call, and working out what all servers of a run must agree on."""

import math
from typing import NamedTuple

from p2p.codec.header import Framing
from p2p.config import Config
from p2p.graph.live_shard import LiveShard, OwnChanges
from p2p.graph.shard import Shard
from p2p.link.links import Links
from p2p.link.service import Service
from p2p.loading.shards import Loaded
from p2p.network.geography import Geography
from p2p.network.grid import hops_a_round
from p2p.problems.certificate import can_do_without_exchange
from p2p.problems.exchange import Exchange
from p2p.protocols.method import Method
from p2p.rounds.meddling import Meddler
from p2p.server.follower import Follower
from p2p.server.server import Server
from p2p.termination.courier import Courier
from p2p.termination.leader import Leader
from p2p.termination.member import Member
from p2p.termination.roster import Roster
from p2p.termination.tree import Place


def service_of(method: Method, geography: Geography, staged: bool) -> Service:
    config, conditions = method.config, method.conditions
    faults, network = config.faults, config.network
    hops, may_overrun = hops_a_round(config), False
    longest_wait = hops * faults.delay[1] + (config.lead if config.schedule == "async" else 0)
    if network.round:
        hops_late = math.ceil(round(hops * (geography.latency.max() + network.jitter) / network.round, 6)) - 1
        longest_wait += hops * math.ceil(max(hops_late, 0) / hops)
        may_overrun = bool(config.real_time or network.compute or geography.bandwidth.min() < math.inf)
    # Recovery that is asked for works as if messages could be lost, so that its price does not jump at the first fault.
    # What comes from a server that was given up is lost too.
    loses = faults.lose_or_repeat or faults.recovery == "sums" or conditions.keeps_roster
    punctual = not (loses or faults.take_down or longest_wait or may_overrun)
    # Unless messages are punctual, servers change stage in different rounds.
    misses_bodies = loses or (staged and not punctual)
    mended = faults.need_recovery or (misses_bodies and not loses) or conditions.keeps_roster
    rests_freely = config.schedule == "async" and method.sends_flows and not (loses or faults.take_down)
    horizon = conditions.horizon if conditions.is_live else None
    # After a loss of memory, the two ends of a link can differ with nothing to show it.
    checks_by_parts = method.sends_flows and not conditions.forgets and method.control == "peers"
    checks_by_parts &= can_do_without_exchange(config.damping, method.limits().tolerance)
    return Service(
        loses, punctual, misses_bodies, mended, longest_wait, config.payload, config.seed, conditions.web_changes,
        horizon, rests_freely, checks_by_parts,
    )  # fmt: skip


class Posting(NamedTuple):
    """What loading gives one server."""

    shard: Shard
    place: Place
    neighbours: tuple[int, ...]  # every server that it may ever talk to,
    first_neighbours: int  # and how many of them it knows from the start
    changes: OwnChanges | None
    parents: list[int]


def postings_of(loaded: Loaded, method: Method) -> list[Posting]:
    """A server's neighbours are those with which it shares slots, those of the stop's tree, and any that may come."""
    postings, conditions = [], method.conditions
    for at, (shard, place) in enumerate(zip(loaded.shards, loaded.places)):
        linked = shard.boundary.neighbours
        others = set(range(shard.servers)) - {shard.server} if method.talks_to_all else set(place.tree_neighbours())
        first = (*linked, *sorted(others.difference(linked)))
        later = loaded.later_neighbours[at] if conditions.is_live else []
        if conditions.keeps_roster:
            later = [server for server in range(shard.servers) if server != shard.server]
        changes = loaded.changes[at] if conditions.is_live else None
        postings.append(
            Posting(shard, place, tuple(dict.fromkeys([*first, *later])), len(first), changes, loaded.parents)
        )
    return postings


def build_server(posting: Posting, method: Method, links: Links) -> Exchange[tuple[Server, float]]:
    """Return a server that is ready for its first round, and the least error that a check can vouch for."""
    config, service = method.config, links.service
    live = LiveShard(posting.shard, posting.changes, links.neighbours) if posting.changes else None
    shard = live.shard() if live else posting.shard
    protocol = method.protocol(shard, config)
    meddler = Meddler(protocol, config)
    yield from protocol.setup()
    floor = yield from method.problem.floor(shard, config)

    def new_leader(tree_height: int) -> Leader:
        return Leader(method.plan(floor), tree_height, service)

    def new_member(server: Server) -> Member | None:
        floods = range(posting.first_neighbours)
        courier = Courier(shard.server, links.neighbours, links.frames, service.longest_wait, floods)
        return Member(server, posting.place, courier, new_leader) if method.plan(floor).needs_reports else None

    roster = None
    if method.conditions.keeps_roster:
        joiners = [moment.server for moment in config.faults.join]
        roster = Roster(shard.server, posting.parents, joiners, config.give_up_after, links)
    follower = Follower(live, links, roster) if live else None
    return Server(shard, method, protocol, links, meddler if meddler.is_needed else None, new_member, follower), floor


def framing_of(server: Server, config: Config, staged: bool) -> tuple[Framing, bool]:
    """Return the fields of the run's headers, and whether they acknowledge. Any of its servers gives the same."""
    service, channel, controlled = server.links.service, server.links.channel, server.member is not None
    epochs = service.mended and config.faults.wipe_memory
    acknowledges = epochs or (controlled and service.loses) or (staged and service.misses_bodies)
    acknowledges |= channel is not None and channel.acknowledges
    is_live = server.follower is not None
    acknowledges |= is_live and service.acknowledges_frames
    # A resume cannot give other headers to messages that are in flight inside merged ones.
    has_flags = controlled or acknowledges or is_live or config.route == "grid"
    return Framing(not service.punctual, has_flags, epochs, staged), acknowledges


def pacing_of(config: Config, every_link_speaks: bool) -> str:
    if config.schedule == "async":
        return "none"
    if config.real_time:
        return "real-time"
    is_certain = every_link_speaks and not (config.faults.touch_messages or config.faults.need_recovery)
    return "messages" if is_certain and not config.network.round and config.route == "direct" else "clock"
