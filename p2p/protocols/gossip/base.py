"""What both kinds of gossip share."""

from p2p.protocols.base import PageRankProtocol
from p2p.protocols.method import Limits, PageRankMethod

DEFAULT_ROUNDS = 10_000


def gossip_teleport(rho: float, damping: float) -> float:
    """Return mh, given that a step uses each link with probability rho.

    The mean of A_k is rho A + (1-rho) I, and this mh alone makes PageRank the mean's fixed point.
    """
    m = 1 - damping
    return rho * m / (damping + rho * m)


class GossipMethod(PageRankMethod):
    def limits(self) -> Limits:
        # An error that falls as 1/sqrt(k) would never meet the usual default tolerance.
        return super().limits() if self.config.tol else Limits(None, self.config.rounds or DEFAULT_ROUNDS)

    def caveats(self) -> list[str]:
        if self.conditions.keeps_forgetting:
            return ["gossip cannot converge while churn keeps erasing its time averages; the bound still holds"]
        return super().caveats()


class Gossip(PageRankProtocol):
    """A server that was down takes the steps it missed: one that took fewer would bias the average."""

    method = GossipMethod
    sends = "mass"
