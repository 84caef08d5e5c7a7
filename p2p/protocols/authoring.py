"""What users subclass to write a protocol.

These classes have only the names that the manual gives, and the engine sees them through `adapter.py`. So every other
name is the author's. Whatever a later release offers goes on `wire`, and never here.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.shard import Shard
from p2p.protocols.neighbourhood import InLinks, OutLinks
from p2p.protocols.own_values import Heard
from p2p.protocols.wire import Inbox, Kind, Wire
from p2p.randomness import OWN_STREAMS, step_key, uniforms


class Authored(ABC):
    """One server's logic. In each round the engine calls `send`, `work`, then `receive`."""

    sends: ClassVar[Kind] = "values"
    # The attributes that a checkpoint holds. None is all of them.
    saved: ClassVar[tuple[str, ...] | None] = None

    def __init__(self, shard: Shard, config: Config) -> None:
        self.shard = shard
        self.config = config
        self.wire = Wire(self.sends, shard.boundary)

    @abstractmethod
    def send(self, round: int) -> Any:
        """Return a row for each out-slot, or a dict of `wire.quantities`. None sends nothing."""

    def work(self, round: int) -> None:  # noqa: B027
        """Do what needs no message, while this round's are in flight."""

    @abstractmethod
    def receive(self, round: int, inbox: Inbox) -> None:
        """Take what has come: `inbox.values` has a row for each in-slot."""

    @abstractmethod
    def estimate(self) -> Array:
        """Return this server's part of the answer so far. It must change nothing."""

    def current(self) -> Array:
        """Return the state x, where the estimate is something else, such as its time average."""
        return self.estimate()

    def links_worked(self) -> float:
        """Return how many links this round's work went over, for the network's clock."""
        return len(self.shard.inner.targets) + len(self.shard.outer.targets)

    def error_estimate(self) -> float:
        """Return a cheap guess at this server's part of the error. All are added up, and time the checks."""
        raise NotImplementedError

    def draws(self, round: int, pages: Array | None = None, stream: int = 0) -> Array:
        """Return a number in [0, 1) for each of `pages`, by default the server's own.

        It depends on the seed, the round, the page and the stream alone, so any server can work it out.
        """
        pages = self.shard.pages if pages is None else np.ascontiguousarray(pages, np.int64)
        return uniforms(step_key(self.config.seed, OWN_STREAMS + stream, round), pages)

    def restarted(self, round: int) -> None:  # noqa: B027
        """Called when a crash has put the state back to an earlier one."""

    def warm_start(self, round: int, estimate: Array) -> Array | None:
        """Start from the estimate of a run on other servers. Return what `send` would."""
        raise NotImplementedError


class PageRankProtocol(Authored):
    """Base of your own PageRank protocol. The engine normalises the estimate, so dangling mass may vanish.

    Args:
        shard: this server's pages and links. The engine gives it.
        config: the run's settings, with your own in `config.parameters`.

    Example:
        >>> class Jacobi(p2p.PageRankProtocol):
        ...     def __init__(self, shard, config):
        ...         super().__init__(shard, config)
        ...         self.x = self.start_vector()
        ...
        ...     def send(self, round):
        ...         return self.shard.to_other_servers(self.x * self.shard.scale)
        ...
        ...     def receive(self, round, inbox):
        ...         shard = self.shard
        ...         arriving = shard.to_own_pages(self.x * shard.scale) + shard.from_other_servers(inbox.values)
        ...         self.x = 0.85 * arriving + 0.15 * shard.teleport
        ...
        ...     def estimate(self):
        ...         return self.x
        >>> round(p2p.pagerank("six-page", protocol=Jacobi, simulate=2).as_dict()["6"], 4)
        0.3024
    """

    def start_vector(self) -> Array:
        """Return a copy of the initial values of this server's pages."""
        return (self.shard.teleport if self.shard.initial is None else self.shard.initial).copy()


class ConsensusProtocol(Authored):
    """Base of your own consensus protocol. Values have a row for each agent, and one or more columns.

    Args:
        shard: this server's agents and links, with no weights, repeats or self-loops. The engine gives it.
        config: the run's settings, with your own in `config.parameters`.

    Example:
        >>> class Thirds(p2p.ConsensusProtocol):
        ...     def __init__(self, shard, config):
        ...         super().__init__(shard, config)
        ...         self.x = self.start_vector()
        ...
        ...     def send(self, round):
        ...         return self.shard.to_other_servers(self.x)
        ...
        ...     def receive(self, round, inbox):
        ...         shard = self.shard
        ...         self.x = (self.x + shard.to_own_pages(self.x) + shard.from_other_servers(inbox.values)) / 3
        ...
        ...     def estimate(self):
        ...         return self.x
        >>> p2p.consensus("ring:6", protocol=Thirds, simulate=2, target="mean").converged
        True
    """

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard.plain(), config)
        self.wire = Wire(self.sends, shard.boundary, self.start_vector().shape[1:])

    def start_vector(self) -> Array:
        """Return a copy of the initial values of this server's agents."""
        return np.array(self.shard.initial, np.float64, order="C")

    def set_values(self, values: Array) -> None:
        """Give the agents other values. Stubborn agents and noise need this."""
        self.estimate()[:] = values
        if not np.array_equal(self.estimate(), values, equal_nan=True):
            raise InputError(
                "protocol: estimate() returns a copy, so stubborn agents and noise need set_values(values)"
            )


class OwnValues(Authored):
    """Put it before `ConsensusProtocol` or `PageRankProtocol`, and a page hears each in-neighbour's own value.

    Define `say` and `hear` in place of `send` and `receive`. A value is sent once to each server that needs it.
    `in_links`, `out_links` and `loop_weights` are there from `prepare` on.

    Args:
        shard: this server's pages and links. The engine gives it.
        config: the run's settings, with your own in `config.parameters`.

    Example:
        >>> class Largest(p2p.OwnValues, p2p.ConsensusProtocol):
        ...     def prepare(self):
        ...         self.x = self.start_vector()
        ...
        ...     def say(self, round):
        ...         return self.x
        ...
        ...     def hear(self, round, heard):
        ...         np.maximum.at(self.x, heard.target, heard.values)
        ...
        ...     def estimate(self):
        ...         return self.x
        >>> p2p.consensus("ring:6", protocol=Largest, simulate=3, target=6).summary["rounds"]
        3
    """

    # `receivers` picks the links that carry a value. Each link then has a slot of its own.
    chooses_receivers: ClassVar[bool] = False
    in_links: InLinks
    out_links: OutLinks
    loop_weights: Array

    def prepare(self) -> None:
        """Called once before the first round, when the links are known."""

    @abstractmethod
    def say(self, round: int) -> Any:
        """Return a row for each of the server's pages, or a dict of `wire.quantities`. With None, all keep silent."""

    def receivers(self, round: int) -> Array:
        """With `chooses_receivers`, return for each of `out_links` whether it carries the value in this round."""
        raise NotImplementedError

    @abstractmethod
    def hear(self, round: int, heard: Heard) -> None:
        """Take what has come: `heard.values` has a row for each link that brought a value."""

    def links_up(self) -> Array:
        """Return, for each of `out_links`, whether it is up in this round as far as the server knows."""
        boundary = self.shard.boundary
        out_of_reach = boundary.out_pages[~np.repeat(self.wire.reaches, np.diff(boundary.out_offsets))]
        return ~np.isin(self.out_links.target, out_of_reach)

    def send(self, round: int) -> None:
        """Not called: `say` stands in for it."""

    def receive(self, round: int, inbox: Inbox) -> None:
        """Not called: `hear` stands in for it."""
