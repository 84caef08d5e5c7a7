"""Control frames on one server's links. Where messages can be lost, each goes again until it is acknowledged."""

from collections.abc import Callable, Collection, Iterator

from p2p.arrays import Array
from p2p.codec.frames import SLOTS, Frame, encode
from p2p.store.state import Pending

# An acknowledgement is lost as often as a frame. So before this many bytes go again, the link asks what has come.
_LARGE = 600


class FrameLane:
    """A message with frames has all that wait for its link, so one stamp acknowledges them all."""

    def __init__(self, rows: Array, acknowledged: bool) -> None:
        self._acknowledged = acknowledged
        # Picking a field out of records is slow, so these views are kept.
        self._open, self._repeats, self._sizes = rows["open"], rows["repeats"], rows["frames"]
        self._sure, self._asks, self._bodies = rows["sure"], rows["asks"], rows["size"]
        self._news, self._confirmed = rows["frames_news"], rows["frames_confirmed"]
        self.waiting: dict[int, dict[tuple[int, ...], Pending]] = {}

    def send(self, link: int, key: tuple[int, ...], frame: Frame) -> None:
        """Send it in the next round, in place of any of the same `key`."""
        self.waiting.setdefault(link, {})[key] = Pending(link, key, frame)

    def unconfirmed(self) -> Iterator[Pending]:
        for link, frames in self.waiting.items():
            yield from (each for each in frames.values() if not 0 < each.first_sent <= self._confirmed[link])

    def withdraw(self, is_void: Callable[[Frame], bool], links: Collection[int] | None = None) -> None:
        for link in [link for link in self.waiting if links is None or link in links]:
            self._keep(link, lambda each: not is_void(Frame(*each.frame)))

    def _keep(self, link: int, is_wanted: Callable[[Pending], bool]) -> None:
        self.waiting[link] = kept = {key: each for key, each in self.waiting[link].items() if is_wanted(each)}
        self._news[link] = max((each.first_sent for each in kept.values()), default=0)
        if not kept:
            del self.waiting[link]

    def pack(self, round: int) -> dict[int, bytes]:
        """Return the frames that need a message in this round, by link, and note their sizes there."""
        is_open = self._open.tolist()
        due = [
            link
            for link in list(self.waiting)
            if is_open[link] and (not self._acknowledged or self._is_due(round, link))
        ]
        if self._acknowledged:
            self._asks[due] = 1
        return {link: self._block(link) for link in due}

    def ride(self) -> dict[int, bytes]:
        """Return the frames that go again only because a body does: small ones, and slots, which the body needs."""
        riding = [link for link in self.waiting if self._bodies[link] and not self._sizes[link]]
        return {link: self._block(link) for link in riding if self._is_small(link) or self.holds(link, SLOTS)}

    def holds(self, link: int, kind: int) -> bool:
        return any(key[0] == kind for key in self.waiting.get(link, ()))

    def _block(self, link: int) -> bytes:
        frames = self.waiting[link] if self._acknowledged else self.waiting.pop(link)
        block = encode([each.frame for each in frames.values()])
        self._sizes[link] = len(block)
        return block

    def _is_small(self, link: int) -> bool:
        return sum(len(each.frame[3]) for each in self.waiting[link].values()) < _LARGE

    def _is_due(self, round: int, link: int) -> bool:
        confirmed = self._confirmed[link]
        if any(0 < each.first_sent <= confirmed for each in self.waiting[link].values()):
            self._keep(link, lambda each: not 0 < each.first_sent <= confirmed)
        if link not in self.waiting:
            return False
        fresh = [each for each in self.waiting[link].values() if not each.first_sent]
        for each in fresh:
            each.first_sent = self._news[link] = round
        return bool(fresh or (self._repeats[link] and (self._sure[link] or self._is_small(link))))

    def state(self) -> list[Pending]:
        return [each for frames in self.waiting.values() for each in frames.values()]

    def restore(self, state: list[Pending]) -> None:
        self.waiting = {}
        for each in state:
            self.waiting.setdefault(each.link, {})[each.key] = each
