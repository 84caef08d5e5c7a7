"""The rounds of a rank whose messages pace them.

No message then has a header or a frame, and none can be lost or late. So a body goes straight to the transport, and
what is left of the link table's and the network's work is to count it.
"""

import numpy as np

from p2p.arrays import Array
from p2p.codec.messages import OUTGOING
from p2p.jit import kernel, seconds_at_work
from p2p.link.state import BODY, LINK
from p2p.link.table import LinkTable
from p2p.network.ledger import COUNTS
from p2p.network.network import Network
from p2p.server.server import Server
from p2p.transport.world import World


class Express:
    def __init__(self, world: World, server: Server, table: LinkTable, network: Network) -> None:
        assert server.links.channel is not None
        self._world, self._server, self._channel = world, server, server.links.channel
        self._rows, self._counts, self._timing = table.rows, network.ledger.counts, network.timing
        boundary = self._channel.wire.boundary
        self._receivers = [boundary.neighbours[link] for link in np.flatnonzero(np.diff(boundary.out_offsets))]
        self._mailboxes = [world.mailbox(sender, server.number) for sender in boundary.senders]
        self._bodies = np.zeros(len(self._mailboxes), BODY)
        self._bodies["link"], self._bodies["newest"] = np.flatnonzero(np.diff(boundary.in_offsets)), 1
        self._starts, self._ends = self._bodies["start"], self._bodies["end"]

    def advance(self, round: int) -> tuple[float, float]:
        """Return the seconds of computing, and of waiting."""
        world, server, channel, began = self._world, self._server, self._channel, seconds_at_work()
        sent, messages = server.pack_steadily(round), np.zeros(len(self._receivers), OUTGOING)
        _count(round, self._rows, messages, self._bodies, self._counts, world.message_limit)
        if len(self._receivers) == 1:
            world.send(server.number, self._receivers[0], sent)
        else:
            for receiver, (_, start, end, *_) in zip(self._receivers, messages.tolist()):
                world.send(server.number, receiver, sent[start:end])
        self._timing.record(round, messages, None)
        server.protocol.work(round)
        worked, heard, end = seconds_at_work(), [], 0
        for at, mailbox in enumerate(self._mailboxes):
            world.wait(mailbox.__len__)
            heard.append(mailbox.popleft())
            self._starts[at] = end
            self._ends[at] = end = end + len(heard[-1])
        waited = seconds_at_work() - worked
        if heard:
            channel.unpack(self._bodies, heard[0] if len(heard) == 1 else np.concatenate(heard))
        server.protocol.receive(round, channel.inbox)
        channel.consumed()
        return seconds_at_work() - began - waited, waited


@kernel("i8", LINK, OUTGOING, BODY, COUNTS, "i8")
def _count(round: int, links: Array, messages: Array, coming: Array, counts: Array, longest_piece: int) -> None:
    """List and count the bodies that were packed, and count those that this round will wait for."""
    at = count = 0
    for index in range(len(links)):
        link, tally = links[index], counts[index]
        if link.size:
            message, count = messages[count], count + 1
            message.link, message.start, message.end = index, at, at + link.size
            tally.attempted, tally.sent, tally.bytes = tally.attempted + 1, tally.sent + 1, tally.bytes + link.size
            tally.messages += -(-link.size // longest_piece)
            at, link.size, link.plain = at + link.size, 0, 0
    for body in coming:
        counts[body.link].delivered += 1
        links[body.link].body_heard = round
