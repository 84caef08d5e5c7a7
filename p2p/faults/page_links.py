"""Each link between pages goes down and comes up again at random. `p2p.rounds.page_faults` shows protocols which."""

from p2p.faults.base import Chances, Fault


class PageLinks(Fault, frozen=True):
    page_links: Chances | None = None
