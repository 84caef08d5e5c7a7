"""How one server keeps up with a web that changes, and with who is there."""

import numpy as np

from p2p.arrays import State
from p2p.codec.frames import ROSTER, SLOTS, Frame, decode_frames, pack_swapped, unpack_swapped
from p2p.graph.live_shard import LiveShard
from p2p.link.links import Links
from p2p.store.state import FollowerState
from p2p.termination.roster import Roster


class Follower:
    """Is told of the changes of its own pages' links, and tells its neighbours of the slots that those need."""

    def __init__(self, live: LiveShard, links: Links, roster: Roster | None) -> None:
        self.live, self.roster, self._links = live, roster, links
        self.round = 0
        self._rosters_heard: list[tuple[int, bytes]] = []
        self._shut_the_gone()

    def _shut_the_gone(self) -> None:
        if self.roster:
            self.live.gone = self.roster.gone

    def take_changes(self, round: int) -> bool:
        """Take those that are due, also from when the server was down. Return whether there were any."""
        self.round = round
        if round < self.live.next_round:
            return False
        for link, first in self.live.apply(round).items():
            self._announce(link, first)
        return True

    def _announce(self, link: int, first: int) -> None:
        pages = self.live.added_out[link][first:]
        (packed,) = pack_swapped(pages, np.array([0, len(pages)]))
        self._links.frames.send(link, (SLOTS, first), Frame(SLOTS, len(pages), first, packed))

    def take_frames(self, arrived: list[tuple[int, memoryview]]) -> bool:
        """Return whether they add slots, which the bodies beside them may need."""
        has_grown = False
        for link, data in arrived:
            for frame in decode_frames(data):
                if frame.kind == SLOTS:
                    pages = unpack_swapped([frame.data], np.array([0, frame.order]), np.empty(0, np.int64))
                    has_grown |= self.live.add_in_slots(link, frame.step, pages)
                elif frame.kind == ROSTER:
                    self._rosters_heard.append((link, frame.data))
        return has_grown

    def call_the_roll(self, round: int) -> bool:
        """Return whether the roster has changed."""
        heard, self._rosters_heard = self._rosters_heard, []
        has_changed = self.roster is not None and self.roster.step(round, heard)
        self._shut_the_gone()
        return has_changed

    def say_again(self, round: int) -> None:
        """The links have lost the frames that were on their way."""
        for link in self.live.added_out:
            self._announce(link, 0)
        if self.roster and self.roster.has_joined:
            self.roster.tell_the_tree(round)

    def unheard_slots(self) -> int:
        """Return its added out-slots less its in-slots. Over all servers that is 0 once every slot is known."""
        live = self.live
        out_slots, in_slots = (
            sum(len(pages) for link, pages in added.items() if not live.gone[link])
            for added in (live.added_out, live.added_in)
        )
        return out_slots - in_slots

    def state(self, first_memory: State | None) -> FollowerState:
        roster = self.roster.state() if self.roster else None
        return FollowerState(self.round, self.live.added_in, self.live.present, roster, first_memory)

    def restore(self, state: FollowerState) -> None:
        self.round, live = state.round, self.live
        live.apply(state.round)
        live.added_in = state.added_in
        live.present[: len(state.present)] = state.present
        if self.roster and state.roster:
            self.roster.restore(state.roster)
        self._shut_the_gone()
