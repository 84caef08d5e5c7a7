"""What both kinds of gossip share."""

from abc import abstractmethod

import numpy as np

from p2p.arrays import Array, sum_by
from p2p.graph.shard import Shard
from p2p.protocols.base import PageRankProtocol
from p2p.protocols.following import Following
from p2p.protocols.method import Limits, PageRankMethod

DEFAULT_ROUNDS = 10_000


def gossip_teleport(rho: float, damping: float) -> float:
    """Return mh, given that a step uses each link with probability rho.

    The mean of A_k is rho A + (1-rho) I, and this mh alone makes PageRank the mean's fixed point.
    """
    m = 1 - damping
    return rho * m / (damping + rho * m)


class GossipMethod(PageRankMethod):
    takes_page_links = True

    def limits(self) -> Limits:
        # An error that falls as 1/sqrt(k) would never meet the usual default tolerance.
        if self.config.tol:
            return super().limits()
        return Limits(None, self.config.rounds or self.conditions.horizon + DEFAULT_ROUNDS)

    def runs_free(self) -> bool:
        """A server that took more steps would put more teleport mass into the average."""
        return False

    def caveats(self) -> list[str]:
        conditions, caveats = self.conditions, super().caveats()
        if conditions.keeps_forgetting:
            caveats.append("gossip cannot converge while churn keeps erasing its time averages; the bound still holds")
        if self.config.rule == "as-printed":
            caveats.append("as-printed pairs one rule's matrices with another's constant, and so misses PageRank")
        if conditions.page_links_fail and not conditions.recovers:
            caveats.append('with recovery = "none", links between pages that fail bias the average')
        return caveats


class Gossip(Following, PageRankProtocol):
    """A server that was down takes the steps it missed: one that took fewer would bias the average."""

    method = GossipMethod
    sends = "mass"
    # Where links between pages fail: whether each is up, and the mass that waits for it, if any does.
    up, held = np.empty(0, bool), np.empty(0)

    def follow(self, shard: Shard) -> None:
        """The state x forgets the old web by itself. Its time average would not, so that starts again."""
        self.restart_average()
        self.move_to(shard)
        self.lay_out()

    def web_has_settled(self) -> None:
        self.restart_average()

    @abstractmethod
    def restart_average(self) -> None: ...

    @abstractmethod
    def lay_out(self) -> None:
        """Work out all that depends on the links."""

    def watch_links(self, may_keep_share: bool) -> bool:
        """Return whether a page keeps the share of a link that is down, and mh must allow for that.

        That is exact only if failures are independent. Else the share waits for its link, which is a mere delay.
        """
        hazards = self.hazards
        self.up = hazards.watch_shard(self.shard)
        keeps_share = may_keep_share and not hazards.in_bursts and hazards.down_share < 1
        self.held = np.zeros(len(self.up) if hazards.mended and not keeps_share else 0)
        self.link_targets = self.shard.link_ends()[1] if len(self.held) else np.empty(0, np.int64)
        return hazards.links_fail and hazards.mended and keeps_share

    def released(self) -> Array:
        """Return the mass that waited for links that are now up, by page and then by out-slot."""
        released = sum_by(self.link_targets[self.up], self.held[self.up], self.shard.size + self.shard.out_slots)
        self.held[self.up] = 0
        return released
