"""What a method may know of the network that it runs on: the kinds of trouble."""

from typing import NamedTuple

from p2p.config.schema import Config
from p2p.faults.base import FOREVER


class Conditions(NamedTuple):
    unreliable: bool  # messages may be lost, repeated or late
    unmended: bool  # some are lost or repeated, and nothing puts that right
    memories: set[str]  # what a server that loses its memory may come back with
    keeps_forgetting: bool  # again and again, with no end
    longest_delay: int  # in rounds
    outages_are_known: bool  # links go down, and their ends know when
    page_links_fail: bool
    recovers: bool  # protocols are to mend what they can
    liars: bool
    lies_end_by: int  # the round after which only those who never stop still lie
    lies_for_ever: bool
    stubborn: bool
    noise: bool
    link_noise: bool
    web_changes: bool
    keeps_roster: bool  # the servers work out who is there
    servers_leave: bool
    # The last round in which the web changes, or a server comes or goes and is to be waited for. Loading finds it.
    horizon: int = 0

    @property
    def is_live(self) -> bool:
        """Whether servers follow the web and each other as the run goes."""
        return self.web_changes or self.keeps_roster

    @property
    def truth_moves(self) -> bool:
        """Whether the right answer depends on the round."""
        return self.is_live or self.servers_leave

    @property
    def forgets(self) -> bool:
        return bool(self.memories)


def conditions_of(config: Config) -> Conditions:
    faults = config.faults
    keeps_roster = bool(faults.join or config.give_up_after)
    return Conditions(
        unreliable=faults.touch_messages or faults.need_recovery or config.network.round is not None or keeps_roster,
        unmended=faults.lose_or_repeat and faults.recovery == "none",
        memories=faults.memories - {"kept"},
        keeps_forgetting=faults.churn is not None and faults.churn.memory != "kept",
        longest_delay=faults.delay[1],
        outages_are_known=bool(faults.known) and faults.take_down,
        page_links_fail=faults.page_links is not None,
        recovers=faults.recovery != "none",
        liars=bool(faults.liar),
        lies_end_by=max((liar.rounds[1] for liar in faults.liar if liar.rounds[1] < FOREVER), default=0),
        lies_for_ever=any(liar.rounds[1] >= FOREVER for liar in faults.liar),
        stubborn=bool(faults.stubborn),
        noise=faults.noise > 0,
        link_noise=faults.link_noise > 0,
        web_changes=config.changes is not None,
        keeps_roster=keeps_roster,
        servers_leave=bool(faults.leave),
    )
