"""Getting one server's control frames to its neighbours, whatever happens to messages."""

from collections.abc import Iterator

from p2p.network.endpoint import HEARTBEAT
from p2p.store.state import CourierState, Forwarded, Pending
from p2p.termination.frames import ACKNOWLEDGED, ALARM, RELAY, SWAP, Frame, Relay, decode_frames, decode_relay, encode

# The rounds that a frame goes unacknowledged before it tries other ways. A swap is large, so it waits longer.
_PATIENCE, _SWAP_PATIENCE = 12, 64
# A relayed frame goes into this many messages on each link.
_RELAY_COPIES = 3
EAGER_ROUNDS = 8


def next_try(round: int, waited: int) -> int:
    """Try in every round at first, and less often as the wait grows."""
    return round + min(1 + max(waited, 0) // EAGER_ROUNDS, HEARTBEAT)


class Courier:
    """Repeats a frame until it is acknowledged. If its link stays dead, it floods the frame through the others.

    A link has at most one frame of each kind outstanding: a newer one replaces it.
    """

    def __init__(self, server: int, neighbours: list[int], lossy: bool, longest_wait: int) -> None:
        self.server = server
        self.neighbours = neighbours
        self.lossy = lossy
        self.round_trip = 2 + 2 * longest_wait
        self.link_of = {neighbour: link for link, neighbour in enumerate(neighbours)}
        self.restore(CourierState())

    def state(self) -> CourierState:
        return CourierState(list(self.pending.values()), list(self.forwarded.values()), self.seen)

    def restore(self, state: CourierState) -> None:
        self.pending = {(entry.link, entry.frame[0]): entry for entry in state.pending}
        self.forwarded = {entry.key: entry for entry in state.forwarded}
        # The round in which the newest relay of each origin, target and kind set out.
        self.seen = state.seen

    @property
    def busy(self) -> bool:
        return bool(self.pending or self.forwarded)

    def send(self, link: int, frame: Frame, by: int) -> None:
        """Send `frame` in the next message on `link`, and ask for one by round `by`."""
        self.pending[link, frame.kind] = Pending(link, frame, by)

    def waiting(self) -> list[int]:
        """Return the link of each pending frame, followed by the round in which it wants a message."""
        return [number for entry in self.pending.values() for number in (entry.link, entry.wanted_in)]

    def cancel_older(self, order: int) -> None:
        self.pending = {
            (link, kind): entry
            for (link, kind), entry in self.pending.items()
            if entry.frame[1] >= order or kind == ALARM or kind >= ACKNOWLEDGED
        }

    def outgoing(self, round: int, opens_in: list[int]) -> dict[int, bytes]:
        """Return the frames for each link that is open in this round."""
        frames: dict[int, list] = {}
        for (link, kind), entry in list(self.pending.items()):
            if round < opens_in[link] or (entry.first_sent and round < entry.wanted_in):
                continue
            frames.setdefault(link, []).append(entry.frame)
            if not self.lossy or kind >= ACKNOWLEDGED:
                del self.pending[link, kind]
                continue
            entry.first_sent = entry.first_sent or round
            waited = round - entry.first_sent
            entry.wanted_in = next_try(round, waited) + (kind == SWAP)
            patience = self.round_trip + (_SWAP_PATIENCE if kind == SWAP else _PATIENCE)
            if waited >= max(patience, entry.flooded_after + max(patience, entry.flooded_after // 4)):
                entry.flooded_after = waited
                self._forward(Relay(self.server, self.neighbours[link], round, Frame(*entry.frame)))
        for key, relayed in list(self.forwarded.items()):
            frame = Frame(RELAY, 0, 0, relayed.data)
            for link, copies in enumerate(relayed.copies):
                if copies and round >= opens_in[link]:
                    frames.setdefault(link, []).append(frame)
                    relayed.copies[link] -= 1
            if not any(relayed.copies):
                del self.forwarded[key]
        return {link: encode(frames[link]) for link in sorted(frames)}

    def incoming(self, round: int, arrived: list[tuple[int, memoryview]]) -> Iterator[tuple[int, Frame]]:
        """Yield each frame for this server, with the link to its sender. A frame may come more than once."""
        for link, data in arrived:
            for frame in decode_frames(data):
                sender, relayed = link, frame.kind == RELAY
                if relayed:
                    relay = decode_relay(frame.data)
                    if not self._forward(relay):
                        continue
                    sender, frame = self.link_of[relay.origin], relay.frame
                if frame.kind >= ACKNOWLEDGED:
                    key = (sender, frame.kind - ACKNOWLEDGED)
                    if key in self.pending and self.pending[key].frame[1:3] == frame[1:3]:
                        del self.pending[key]
                    continue
                if self.lossy:
                    receipt = Frame(frame.kind + ACKNOWLEDGED, frame.order, frame.step)
                    self.send(sender, receipt, round + 1)
                    if relayed:
                        self._forward(Relay(self.server, relay.origin, round, receipt))
                yield sender, frame

    def _forward(self, relay: Relay) -> bool:
        """Pass a relay on, unless it is known. Return whether it is new, and for this server."""
        key = (relay.origin, relay.target, relay.frame.kind)
        if relay.sent_in <= self.seen.get(key, -1):
            return False
        self.seen[key] = relay.sent_in
        if relay.target != self.server:
            copies = [0 if neighbour == relay.origin else _RELAY_COPIES for neighbour in self.neighbours]
            self.forwarded[key] = Forwarded(key, encode(relay), copies)
        return relay.target == self.server
