"""The links of all servers of a process, in one table. So one compiled call writes all headers, and one reads them."""

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.codec.encoding import NOTHING, append_bytes
from p2p.codec.header import EPOCHS, HEADER, LONGEST_HEADER, STAGES, Framing, read_header, write_header
from p2p.codec.messages import INCOMING, OUTGOING
from p2p.jit import BYTES, INTEGERS, kernel
from p2p.link.retries import (
    check_timers,
    frames_are_unconfirmed,
    hurry,
    note_acknowledgement,
    note_hearing,
    note_sending,
)
from p2p.link.service import Service
from p2p.link.state import BODY, LINK

# The kernels' settings, after the fields of a `Framing`.
_ACKNOWLEDGES, _MENDED, _LONGEST_WAIT, _SEED = range(len(Framing._fields), len(Framing._fields) + 4)


class LinkTable:
    """No row is ever worked out from another server's. Places count the hosted servers from 0."""

    def __init__(self, neighbours: dict[int, tuple[int, ...]], service: Service) -> None:
        """`neighbours` lists them for each hosted server."""
        self.service = service
        self.first_links = offsets_of(np.array([len(listed) for listed in neighbours.values()]))
        self._rows = np.zeros(self.first_links[-1], LINK)
        self._rows["server"] = np.repeat(list(neighbours), np.diff(self.first_links))
        self._rows["neighbour"] = [neighbour for listed in neighbours.values() for neighbour in listed]
        self._rows["open"] = self._rows["reaches"] = self._rows["hears"] = 1
        # What the servers send in this round, in the order of their links.
        self.bodies: list[Array] = []
        self.frames: list[bytes] = []
        # What came in it: all bodies, where each server's start, and by place the links with frames or a restart.
        self.buffer, self.arrived = NOTHING, np.empty(0, BODY)
        self.starts = [0] * len(self.first_links)
        self.arrived_frames: dict[int, list[tuple[int, memoryview]]] = {}
        self.restarted: dict[int, list[int]] = {}

    def agree_on(self, framing: Framing, acknowledges: bool) -> None:
        service, self._acknowledges = self.service, acknowledges
        self._settings = np.array([*framing, acknowledges, service.mended, service.longest_wait, service.seed])

    @property
    def pairs(self) -> Array:
        """A row of server and neighbour for each link."""
        return np.column_stack([self._rows["server"], self._rows["neighbour"]])

    @property
    def rows(self) -> Array:
        return self._rows

    def bodies_by_row(self) -> Array:
        """Return the bodies that have come, with each one's row of the whole table for its link."""
        self.arrived["link"] += np.repeat(self.first_links[:-1], np.diff(self.starts))
        return self.arrived

    def rows_of(self, place: int) -> Array:
        return self._rows[self.first_links[place] : self.first_links[place + 1]]

    def begin(self, round: int, acting: Array | None, known: tuple[Array, Array] | None = None) -> None:
        """Start a round. Links stay shut if their server is not `acting`, or if they are `known` to be down."""
        if known is not None:
            self._rows["reaches"], self._rows["hears"] = known
            self._rows["open"] = known[0]
        if acting is not None:
            self._rows["open"] = self._rows["reaches"] * np.repeat(acting, np.diff(self.first_links))
        if self._acknowledges:
            check_timers(round, self._rows, self.service.longest_wait)

    def seal(self, round: int) -> tuple[Array, Array]:
        """Return the round's messages, and their bytes. A link with nothing to say has none."""
        bodies = self.bodies[0] if len(self.bodies) == 1 else np.concatenate(self.bodies or [NOTHING])
        frames = np.frombuffer(bytearray().join(self.frames), np.uint8) if self.frames else NOTHING
        self.bodies.clear()
        self.frames.clear()
        return _seal(round, self._rows, bodies, frames, self._settings)

    def open(self, round: int, messages: Array, buffer: Array) -> None:
        """Read the headers of what has come, which is sorted by link."""
        self.arrived, starts, framed, restarted = _open(
            round, self._rows, self.first_links, messages, buffer, self._settings
        )
        self.buffer, self.starts = buffer, starts.tolist()
        self.arrived_frames, self.restarted = {}, {}
        for place, link, start, end in framed.tolist():
            self.arrived_frames.setdefault(place, []).append((link, buffer.data[start:end]))
        for place, link in restarted.tolist():
            self.restarted.setdefault(place, []).append(link)


@kernel("i8", LINK, BYTES, BYTES, INTEGERS)
def _seal(round: int, links: Array, bodies: Array, frames: Array, settings: Array) -> tuple[Array, Array]:
    out = np.empty(len(bodies) + len(frames) + LONGEST_HEADER * len(links), np.uint8)
    messages, headers = np.empty(len(links), OUTGOING), np.zeros(1, HEADER)
    header = headers[0]
    at = body_at = frames_at = count = 0
    for index, link in enumerate(links):
        answers = link.open > 0 and (link.owes > 0 or (link.repeats > 0 and frames_are_unconfirmed(link)))
        if not (link.size or link.frames or answers):
            continue
        if settings[_ACKNOWLEDGES]:
            header.flags = note_sending(link, round, settings[_LONGEST_WAIT], settings[_SEED])
            header.body_heard, header.frames_heard = link.body_heard, link.frames_heard
        header.stamp, header.frames, header.stage = round, link.frames, link.stage
        header.epoch, header.their_epoch = link.epoch, link.their_epoch
        header.grown = link.grown_out if link.size else 0
        message = messages[count]
        message.link, message.start, message.frames = index, at, link.frames
        at = write_header(out, at, header, settings)
        at = append_bytes(out, at, frames[frames_at : frames_at + link.frames])
        at = append_bytes(out, at, bodies[body_at : body_at + link.size])
        message.end = at
        message.recovery = max(at - message.start - link.frames - link.plain, 0) if settings[_MENDED] else 0
        message.is_recovery = settings[_MENDED] and not (link.frames or link.plain)
        frames_at, body_at, count = frames_at + link.frames, body_at + link.size, count + 1
        link.size = link.plain = link.frames = link.asks = 0
    return messages[:count], out[:at]


@kernel("i8", LINK, INTEGERS, INCOMING, BYTES, INTEGERS)
def _open(round: int, links: Array, first_links: Array, messages: Array, buffer: Array, settings: Array) -> tuple:
    """Return the bodies that belong to their receivers' stage and epoch, and where each server's start.

    Then, by place and link on that server: the positions of frames, and the links whose neighbour has restarted.
    """
    bodies, starts = np.empty(len(messages), BODY), np.zeros(len(first_links), np.int64)
    framed, restarted = np.empty((len(messages), 4), np.int64), np.empty((len(messages), 2), np.int64)
    headers = np.zeros(1, HEADER)
    header = headers[0]
    header.stamp = round
    count = framed_count = restarts = place = 0
    for message in messages:
        while message.link >= first_links[place + 1]:
            place += 1
        link, own_link = links[message.link], message.link - first_links[place]
        at = read_header(buffer, message.start, header, settings)
        if header.frames:
            framed[framed_count] = place, own_link, at, at + header.frames
            framed_count += 1
        if settings[_ACKNOWLEDGES] and note_hearing(link, header, at < message.end, round, settings[_LONGEST_WAIT]):
            hurry(links[first_links[place] : first_links[place + 1]], round)
        if header.epoch > link.their_epoch:
            link.their_epoch = header.epoch
            link.body_news = link.body_confirmed = link.body_heard = 0
            restarted[restarts] = place, own_link
            restarts += 1
            # What it sent before it forgot is void, even if that came in this very round.
            while count and starts[place + 1] and bodies[count - 1].link == own_link:
                count, starts[place + 1] = count - 1, starts[place + 1] - 1
        same_epochs = not settings[EPOCHS] or (header.epoch == link.their_epoch and header.their_epoch == link.epoch)
        if not same_epochs or (settings[STAGES] and header.stage != link.stage):
            continue
        if settings[_ACKNOWLEDGES]:
            note_acknowledgement(link, header, round, settings[_LONGEST_WAIT])
        if at + header.frames < message.end and not link.shut:
            body = bodies[count]
            body.link, body.stamp, body.newest = own_link, header.stamp, header.stamp > link.body_heard
            body.start, body.end, body.grown, body.lacks = at + header.frames, message.end, header.grown, 0
            link.body_heard = max(link.body_heard, header.stamp)
            count, starts[place + 1] = count + 1, starts[place + 1] + 1
    return bodies[:count], np.cumsum(starts), framed[:framed_count], restarted[:restarts]
