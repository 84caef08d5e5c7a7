"""What a protocol is shown of faults between its pages: which links are up now, and noise."""

from abc import ABC, abstractmethod

from p2p.arrays import Array
from p2p.graph.shard import Shard


class Hazards(ABC):
    """The engine gives one to each protocol before its `setup`. It tells of the current round only."""

    links_fail: bool
    # The share of rounds in which a link between pages is down, and whether one failure makes the next more likely.
    down_share: float
    in_bursts: bool
    is_noisy: bool
    # The protocol is to mend what it can.
    mended: bool

    @abstractmethod
    def watch(self, sources: Array, targets: Array, as_weights: bool = False) -> Array:
        """Return, for links between these pages, flags of being up, which the engine renews before each `send`.

        With `as_weights` they are 1.0 and 0.0. Where links do not fail, there are no entries.
        """

    @abstractmethod
    def link_noise(self, round: int, sources: Array, targets: Array, columns: int) -> Array:
        """Return what is added to the value on each of these links."""

    def watch_shard(self, shard: Shard, as_weights: bool = False) -> Array:
        """Watch a shard's links, in the order of its `link_ends`."""
        sources, targets = shard.link_ends() if self.links_fail else (shard.pages[:0], shard.pages[:0])
        return self.watch(shard.pages[sources], shard.known_pages[targets], as_weights)
