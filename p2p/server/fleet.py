"""Many simulated servers, stepped in one set of compiled calls.

Each server's numbers are worked out just as if it stepped alone, and it keeps a view of them. So the two ways can
take turns, and give the same bits.
"""

from collections.abc import Iterator
from typing import Any

from p2p.arrays import Array
from p2p.graph.union import union_of
from p2p.link.joined import CAN_JOIN, joined_channel
from p2p.link.table import LinkTable
from p2p.protocols.base import Joinable
from p2p.server.server import Server

# With fewer servers the gain is small, and with more links it is not worth a second copy of them.
_FEWEST_SERVERS, _MOST_LINKS_EACH = 4, 20_000


def can_form_a_fleet(servers: list[Server]) -> bool:
    """A subclass may add anything to a round, so only a class that is `Joinable` itself will do."""
    links = sum(len(server.shard.inner.targets) + len(server.shard.outer.targets) for server in servers)
    if len(servers) < _FEWEST_SERVERS or links > _MOST_LINKS_EACH * len(servers):
        return False
    return Joinable in type(servers[0].protocol).__bases__ and all(
        server.is_plain and type(server.links.channel) in CAN_JOIN and server.protocol.can_join()  # type: ignore[attr-defined]
        for server in servers
    )


class Fleet:
    def __init__(self, servers: list[Server], table: LinkTable) -> None:
        self._servers, self._table = servers, table
        self._members = [(place, server.member) for place, server in enumerate(servers) if server.member]
        union = union_of([server.protocol.shard for server in servers], table.first_links)
        protocols: list[Any] = [server.protocol for server in servers]
        self._protocol = whole = protocols[0].joined(protocols, union)
        self._channel = joined_channel(whole.wire, table, [server.links.channel for server in servers], union)

    def reports(self) -> Array | None:
        """Return a row for each server, or None if each must be asked."""
        return self._protocol.reports()

    def estimate(self) -> Array:
        """Return the servers' estimates, joined."""
        return self._protocol.estimate()

    def all_work(self, round: int) -> bool:
        return not any(member.rests(round) for _, member in self._members)

    def step(self, round: int) -> Iterator[None]:
        """Take the round of `Server.step` for all, none of which rests."""
        protocol, channel, table = self._protocol, self._channel, self._table
        framing = [self._servers[place] for place, _ in self._members if self._servers[place].links.frames.waiting]
        for server in () if table.service.punctual else framing:
            assert server.member is not None
            server.member.courier.flood_the_stuck(round)
        blocks = [server.links.frames.pack(round) for server in framing]
        table.bodies.append(channel.pack(round, protocol.send(round)))
        for server, due in zip(framing, blocks):
            server.links.send_frames(due)
        yield
        protocol.work(round)
        yield
        channel.unpack(table.bodies_by_row(), table.buffer)
        protocol.receive(round, channel.inbox)
        channel.consumed()
        for place, member in self._members:
            if (frames := table.arrived_frames.get(place)) or round >= member.next_duty:
                member.step(round, frames or [])
