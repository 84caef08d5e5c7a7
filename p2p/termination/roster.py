"""Who is there, as one server sees it. Nobody is told of a departure: it is found by silence.

Each server has a standing, which only grows: even while it is there, and odd while it is not. A server that gives
another up adds one, and a server that hears that it is absent adds one to its own. Two rosters merge by the larger of
each standing, so all who can reach each other come to agree, in whatever order they hear.
"""

import zlib

import numpy as np
from msgspec import msgpack

from p2p.arrays import Array
from p2p.codec.frames import ROSTER, SLOTS, Frame, encode
from p2p.link.links import Links
from p2p.store.state import RosterState
from p2p.termination.tree import Place, mended_place

_NOT_YET_JOINED = -1
# A silent neighbour in the tree is asked for a sign of life after this share of the patience.
_ASKS_AFTER = 0.25
_MOST_DOUBLINGS = 30

_decode = msgpack.Decoder(dict[int, int]).decode


class Roster:
    """Tells its neighbours in the tree of each change. Once any is given up, the root keeps calling the absent."""

    def __init__(self, server: int, parents: list[int], joiners: list[int], patience: int | None, links: Links) -> None:
        """`links` reach every other server. With no `patience`, nobody is ever given up."""
        self._server, self._parents, self._patience, self._links = server, parents, patience, links
        self._neighbours = np.array(links.neighbours, np.int64)
        self._at_first = np.zeros(len(parents), np.int64)
        self._at_first[joiners] = _NOT_YET_JOINED
        self._now = RosterState(self._at_first.copy(), [], 0)
        self._work_out()

    def _work_out(self) -> None:
        standings = self._now.standings
        self.absent: Array = standings % 2 == 1
        self.gone: Array = self.absent[self._neighbours]
        self.place: Place = mended_place(self._server, self._parents, self.absent)
        changed = np.flatnonzero(standings != self._at_first)
        self._told = encode(dict(zip(changed.tolist(), standings[changed].tolist())))
        # The same on two servers only if they agree.
        self.digest = zlib.crc32(self._told) if len(changed) else 0
        self._in_tree = np.isin(self._neighbours, self.place.tree_neighbours())
        # A server may have joined unheard, if it told only those that were then given up.
        has_given_up = bool((self.absent & (standings > 0)).any())
        self._watched = self._in_tree | (self.gone & (has_given_up and self.place.parent is None))
        # Each time that a server comes back, it is given twice as long.
        returns = (standings[self._neighbours] // 2).clip(0, _MOST_DOUBLINGS)
        self._patiences = (self._patience or 0) * 2.0**returns

    @property
    def has_joined(self) -> bool:
        return bool(self._now.standings[self._server] != _NOT_YET_JOINED)

    @property
    def history(self) -> list[tuple[int, int, int]]:
        """What this server decided itself: rows of the round, a server, and its new standing."""
        return self._now.history

    def step(self, round: int, heard: list[tuple[int, bytes]]) -> bool:
        """At the end of a round, take the rosters that came on each link. Return whether its own has changed."""
        now, links = self._now, self._links
        if round > now.stepped_in + 1:
            # It was down, and so has tried nothing.
            links.try_afresh(slice(None))
        now.stepped_in, before = round, now.standings.copy()
        for _, told in heard:
            theirs = _decode(told)
            now.standings[list(theirs)] = np.maximum(now.standings[list(theirs)], list(theirs.values()))
        if now.standings[self._server] % 2:
            self._decide(round, self._server)
        idle, unanswered = links.silences(round)
        if self._patience:
            is_as_it_was = now.standings[self._neighbours] == before[self._neighbours]
            for server in self._neighbours[is_as_it_was & ~self.gone & (unanswered >= self._patiences)].tolist():
                self._decide(round, server)
        changed = now.standings != before
        if changed.any():
            self._work_out()
            links.try_afresh(changed[self._neighbours] & ~self.gone)
            links.frames.withdraw(lambda frame: frame.kind != SLOTS, np.flatnonzero(self.gone).tolist())
            self.tell_the_tree(round)
        for link, told in heard:
            if told != self._told:
                self._tell(link, round)
        self._ask_the_silent(round, idle, unanswered)
        return bool(changed.any())

    def _decide(self, round: int, server: int) -> None:
        self._now.standings[server] += 1
        self._now.history.append((round, server, int(self._now.standings[server])))

    def _ask_the_silent(self, round: int, idle: Array, unanswered: Array) -> None:
        # One that is heard, though it was given up, must learn of that.
        asked = self.gone & (idle == 0)
        if self._patience:
            waits = _ASKS_AFTER * self._patiences
            # What a link last asked about may have been withdrawn, and then it would not try again.
            asked |= (self._watched & (idle >= waits)) | (~self.gone & (unanswered >= waits))
        for link in np.flatnonzero(asked).tolist():
            if not self._links.frames.holds(link, ROSTER):
                self._tell(link, round)

    def tell_the_tree(self, round: int) -> None:
        for link in np.flatnonzero(self._in_tree).tolist():
            self._tell(link, round)

    def _tell(self, link: int, round: int) -> None:
        self._links.frames.send(link, (ROSTER,), Frame(ROSTER, 0, 0, self._told))
        self._links.await_answer(link, round + 1)

    def state(self) -> RosterState:
        return self._now

    def restore(self, state: RosterState) -> None:
        self._now = state
        self._work_out()
