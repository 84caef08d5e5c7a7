"""The grid route. Servers stand in rows, and a message goes along its sender's row and then its receiver's column.

All messages that take one hop together travel as one, so a server has about twice the root of P neighbours. A round
is two hops. A relay keeps nothing from one round to the next, and adds nothing: what is lost, the two ends mend.
"""

import math
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of, record_type
from p2p.codec.encoding import LONGEST_NUMBER, NOTHING, append_bytes, read_number, write_number
from p2p.codec.header import HEADER, STAMPS, Framing, read_header
from p2p.codec.messages import INCOMING, OUTGOING
from p2p.config import Config
from p2p.config.conditions import Conditions
from p2p.errors import InputError
from p2p.jit import BYTES, INTEGERS, kernel

# A message inside a merged one. `server` is its receiver on the first hop, and its sender on the second.
_PIECE = record_type("link", "server", "start", "end", "frames", "recovery", "is_recovery")


def hops_a_round(config: Config) -> int:
    return 2 if config.route == "grid" else 1


def check_route(config: Config, conditions: Conditions) -> None:
    causes = {
        "--schedule async: a relay passes messages on in the middle of a round": config.schedule == "async",
        "--real-time, which times whole rounds": config.real_time,
        "faults.known: a server cannot know of its relay's link; give known = false": conditions.outages_are_known,
        "servers that leave or join: others need them as relays": conditions.servers_leave or conditions.keeps_roster,
    }
    for cause, holds in causes.items():
        if holds and config.route == "grid":
            raise InputError(f"route: grid excludes {cause}")


class Grid(NamedTuple):
    servers: int
    width: int

    @classmethod
    def of(cls, servers: int) -> "Grid":
        return cls(servers, math.isqrt(servers - 1) + 1)

    def relays(self, senders: Array, receivers: Array) -> Array:
        """Where the last row is too short, the row above stands in."""
        relays = senders - senders % self.width + receivers % self.width
        return np.where(relays < self.servers, relays, relays - self.width)

    def neighbours(self, server: int) -> Array:
        everyone = np.arange(self.servers)
        alone = np.full(self.servers, server)
        is_linked = (everyone % self.width == server % self.width) | (self.relays(everyone, alone) == server)
        is_linked[self.relays(alone, everyone)] = True
        is_linked[server] = False
        return np.flatnonzero(is_linked)


class _Lookup:
    """Finds the row of a server and a neighbour."""

    def __init__(self, pairs: Array) -> None:
        keys = pairs[:, 0] << 32 | pairs[:, 1]
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def __call__(self, servers: Array, neighbours: Array) -> Array:
        return self._order[self._keys.searchsorted(servers << 32 | neighbours)]


class Router:
    """Stands between the links of the hosted servers, which join end to end, and the `pairs` of the grid."""

    def __init__(self, servers: int, hosted: list[int], ends: Array, framing: Framing) -> None:
        """`ends` has a server and a neighbour for each row of the link table."""
        grid = Grid.of(servers)
        neighbours = [grid.neighbours(server) for server in hosted]
        self.first_links = offsets_of(np.array([len(each) for each in neighbours]))
        self.pairs = np.column_stack([np.repeat(hosted, np.diff(self.first_links)), np.concatenate(neighbours)])
        self._hop_of, self._end_of, self._framing = _Lookup(self.pairs), _Lookup(ends), np.array(framing, np.int64)
        self._senders, self._receivers = senders, receivers = ends[:, 0], ends[:, 1]
        relays = grid.relays(senders, receivers)
        self._is_own_relay = relays == senders
        self._first_hops = self._hop_of(senders, np.where(self._is_own_relay, receivers, relays))
        # Within a round: what waits for the second hop, and what has arrived by the first. Each with its bytes.
        self._waiting = self._arrived = np.empty(0, _PIECE), NOTHING

    def along_rows(self, hop: int, messages: Array, buffer: Array) -> tuple[Array, Array]:
        """Take the servers' messages of a round, and return the merged ones of its first hop."""
        pieces, links = np.empty(len(messages), _PIECE), messages["link"]
        for name in ("start", "end", "frames", "recovery", "is_recovery"):
            pieces[name] = messages[name]
        waits = self._is_own_relay[links]
        pieces["link"], pieces["server"] = (
            self._first_hops[links],
            np.where(waits, self._senders[links], self._receivers[links]),
        )
        self._waiting = pieces[waits], buffer
        return self._merged(hop, pieces[~waits], buffer)

    def along_columns(self, hop: int, arrived: Array, buffer: Array) -> tuple[Array, Array]:
        """Take what came by the first hop, and return the merged messages of the second."""
        pieces = _pieces_in(arrived, buffer, self._framing)
        relays, senders = self.pairs[pieces["link"]].T
        receivers, pieces["server"] = pieces["server"].copy(), senders
        is_home = receivers == relays
        self._arrived, onward = (pieces[is_home], buffer), pieces[~is_home]
        onward["link"] = self._hop_of(relays[~is_home], receivers[~is_home])
        return self._merged(hop, *_joined(self._waiting, (onward, buffer)))

    def delivered(self, arrived: Array, buffer: Array) -> tuple[Array, Array]:
        """Take what came by the second hop. Return the round's messages by their links, and their bytes."""
        pieces, buffer = _joined(self._arrived, (_pieces_in(arrived, buffer, self._framing), buffer))
        messages = np.empty(len(pieces), INCOMING)
        messages["link"] = self._end_of(self.pairs[pieces["link"], 0], pieces["server"])
        messages["start"], messages["end"] = pieces["start"], pieces["end"]
        return messages[np.argsort(messages["link"], kind="stable")], buffer

    def _merged(self, hop: int, pieces: Array, buffer: Array) -> tuple[Array, Array]:
        return _merge(hop, pieces[np.argsort(pieces["link"], kind="stable")], buffer, self._framing)


def _joined(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    pieces = np.concatenate([first[0], second[0]], dtype=_PIECE)
    for name in ("start", "end"):
        pieces[name][len(first[0]) :] += len(first[1])
    return pieces, np.concatenate([first[1], second[1]])


@kernel()
def _size_of(parts: Array) -> int:
    """That can be more than their buffer's, as the copies of a message share its bytes."""
    size = 0
    for part in parts:
        size += part.end - part.start
    return size


@kernel("i8", _PIECE, BYTES, INTEGERS)
def _merge(hop: int, pieces: Array, buffer: Array, framing: Array) -> tuple[Array, Array]:
    out = np.empty(_size_of(pieces) + 3 * LONGEST_NUMBER * len(pieces), np.uint8)
    messages = np.zeros(len(pieces), OUTGOING)
    at = count = 0
    for piece in pieces:
        if not count or messages[count - 1].link != piece.link:
            messages[count].link, messages[count].start, messages[count].is_recovery = piece.link, at, 1
            at, count = write_number(out, at, hop) if framing[STAMPS] else at, count + 1
        at = write_number(out, write_number(out, at, piece.server), piece.end - piece.start)
        at = append_bytes(out, at, buffer[piece.start : piece.end])
        message = messages[count - 1]
        message.end, message.frames = at, message.frames + piece.frames
        message.recovery, message.is_recovery = (
            message.recovery + piece.recovery,
            message.is_recovery & piece.is_recovery,
        )
    return messages[:count], out[:at]


@kernel(INCOMING, BYTES, INTEGERS)
def _pieces_in(messages: Array, buffer: Array, framing: Array) -> Array:
    # A piece takes at least 3 bytes. Memory that is never written costs nothing.
    pieces, count, headers = np.empty(_size_of(messages) // 3, _PIECE), 0, np.zeros(1, HEADER)
    for message in messages:
        at = read_number(buffer, message.start)[1] if framing[STAMPS] else message.start
        while at < message.end:
            piece, count = pieces[count], count + 1
            piece.server, at = read_number(buffer, at)
            size, at = read_number(buffer, at)
            read_header(buffer, at, headers[0], framing)
            piece.link, piece.start, piece.end, piece.frames = message.link, at, at + size, headers[0].frames
            piece.recovery = piece.is_recovery = 0
            at += size
    return pieces[:count]
