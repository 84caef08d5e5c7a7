"""Getting one server's control frames to its neighbours, even where a link stays dead."""

from collections.abc import Iterator, Sequence

from p2p.arrays import Array
from p2p.codec.frames import RELAY, SWAP, Frame, Relay, decode_frames, decode_relay, encode
from p2p.link.frames import FrameLane

# The rounds that a frame goes unacknowledged before it tries other ways. A swap is large, so it waits longer.
_PATIENCE, _SWAP_PATIENCE = 14, 66
# No order has this many steps, so a frame's step has room for the digest of its sender's roster.
_STEPS = 256


class Courier:
    """A link has at most one frame of each kind outstanding. With no answer, it is flooded through the others."""

    def __init__(
        self,
        server: int,
        neighbours: list[int],
        lane: FrameLane,
        longest_wait: int,
        floods: Sequence[int] | None = None,
    ) -> None:
        """It `floods` along those links, or along all."""
        self._server, self._neighbours, self._lane, self._longest_wait = server, neighbours, lane, longest_wait
        self.link_of = {neighbour: link for link, neighbour in enumerate(neighbours)}
        self._ways = self._floods = range(len(neighbours)) if floods is None else floods
        self._mark = 0
        # The round in which the newest relay of each origin, target and kind set out.
        self.seen: dict[tuple[int, int, int], int] = {}

    def go_by(self, roster_digest: int, gone: Array) -> None:
        """From now on, take only the frames of servers that agree on who is there."""
        self._mark = roster_digest * _STEPS
        self._floods = [link for link in self._ways if not gone[link]]

    def send(self, link: int, frame: Frame) -> None:
        self._lane.send(link, (frame.kind,), frame._replace(step=self._mark + frame.step) if self._mark else frame)

    def cancel_older(self, order: int) -> None:
        self._lane.withdraw(lambda frame: frame.is_of_the_stop and frame.order < order)

    def flood_the_stuck(self, round: int) -> None:
        """A server on the way may lose a relay with its memory, so a flood is repeated each time the wait doubles."""
        for pending in list(self._lane.unconfirmed()):
            if pending.frame[0] >= RELAY:
                continue
            pending.waits_since = pending.waits_since or round
            frame, waited = Frame(*pending.frame), round - pending.waits_since
            patience = 2 * self._longest_wait + (_SWAP_PATIENCE if frame.kind == SWAP else _PATIENCE)
            if waited >= max(patience, 2 * pending.flooded_after):
                pending.flooded_after = waited
                self._forward(Relay(self._server, self._neighbours[pending.link], round, frame), pending.link)

    def incoming(self, arrived: list[tuple[int, memoryview]]) -> Iterator[tuple[int, Frame]]:
        """Yield each frame for this server, with the link to its sender. A frame may come more than once."""
        for link, data in arrived:
            for frame in decode_frames(data):
                sender = link
                if frame.kind == RELAY and self._forward(relay := decode_relay(frame.data), link):
                    sender, frame = self.link_of[relay.origin], relay.frame
                if frame.kind < RELAY and 0 <= frame.step - self._mark < _STEPS:
                    yield sender, frame._replace(step=frame.step - self._mark) if self._mark else frame

    def _forward(self, relay: Relay, but_for: int) -> bool:
        """Pass a new relay on along all links but one. Return whether it is new, and is for this server."""
        key = (relay.origin, relay.target, relay.frame.kind)
        if relay.sent_in <= self.seen.get(key, -1):
            return False
        self.seen[key] = relay.sent_in
        if relay.target == self._server:
            return True
        frame = Frame(RELAY, relay.frame.order, 0, encode(relay))
        for link in self._floods:
            if link != but_for and self._neighbours[link] != relay.origin:
                self._lane.send(link, (RELAY, *key), frame)
        return False
