"""Protocols in which a page hears each in-neighbour's own value, and not only their sum."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.shard import Boundary, Shard
from p2p.problems.exchange import Exchange
from p2p.protocols.base import Protocol
from p2p.protocols.neighbourhood import InLinks, Neighbourhood, OutLinks
from p2p.protocols.quantities import Layout
from p2p.protocols.wire import Inbox, Wire, rows_of

# A row of zeros is not sent. So where links are chosen, a value of 0 travels as the least float32.
_ZERO = 2.0**-149


class Heard:
    """The values that arrived in a round: a row for each link that brought one, by target and then by source."""

    def __init__(self, links: InLinks, arrived: Array, table: Array, rows: Array, layout: Layout | None) -> None:
        """For each of `links`, `arrived` says if it brought a value, and `rows` where that is in `table`."""
        self._links, self.arrived, self.table, self.rows = links, arrived, table, rows
        self._layout = layout

    @cached_property
    def named(self) -> dict[str, Array]:
        """`values`, by the names of the wire's quantities."""
        if self._layout is None:
            raise InputError("protocol: heard.named needs self.wire.quantities; without them, read heard.values")
        return self._layout.split(self.values)

    @cached_property
    def link(self) -> Array:
        """Each row's place in `in_links`."""
        return np.flatnonzero(self.arrived)

    @cached_property
    def values(self) -> Array:
        rows = self.table[self.rows[self.link]]
        return rows[:, :-1] if self._layout else rows

    @cached_property
    def source(self) -> Array:
        return self._links.source[self.link]

    @cached_property
    def target(self) -> Array:
        return self._links.target[self.link]

    @cached_property
    def weight(self) -> Array:
        return self._links.weight[self.link]


class OwnValues(Protocol):
    """Put it before `ConsensusProtocol` or `PageRankProtocol`, and define `say` and `hear` for `send` and `receive`.

    A page's value is sent once to each server that needs it. `in_links` and `out_links` are there from `prepare` on.
    """

    wire: Wire
    hears_each = True
    # `receivers` picks the links that carry a value. Each link then has a slot of its own.
    chooses_receivers: ClassVar[bool] = False

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self._neighbourhood = _Mail(shard, keep_loops=not self.method.problem.has_agents)
        if self.chooses_receivers and config.payload == "changes":
            raise InputError("payload: a protocol that chooses its receivers has no steady values to send changes of")

    def prepare(self) -> None:
        """Called once before the first round, when the links are known."""

    @abstractmethod
    def say(self, round: int) -> Array | None:
        """Return a value, or a row of them, for each of the server's pages. With None, they all keep silent."""

    def receivers(self, round: int) -> Array:
        """With `chooses_receivers`, return for each of `out_links` whether it carries the value in this round."""
        raise NotImplementedError

    @abstractmethod
    def hear(self, round: int, heard: Heard) -> None: ...

    @property
    def in_links(self) -> InLinks:
        return self._neighbourhood.in_links

    @property
    def out_links(self) -> OutLinks:
        return self._neighbourhood.out_links

    @property
    def loop_weights(self) -> Array:
        """The weight of each page's link to itself, or 0. For consensus, such links are not among the others."""
        return self._neighbourhood.loop_weights

    def setup(self) -> Exchange[None]:
        mail = self._neighbourhood
        yield from mail.learn_in_links()
        mail.boundary = mail.route(self.chooses_receivers or self.wire.by_link, self.wire.by_link)
        self.wire = replace(self.wire, kind="values", boundary=mail.boundary, sparse=self.chooses_receivers)
        mail.up = self.hazards.watch(mail.in_links.source, self.shard.pages[mail.in_links.target])
        self.prepare()
        if self.wire.by_link and mail.own_rows != len(mail.out_links.source):
            raise InputError("protocol: set wire.by_link in __init__, as the links are laid out before prepare()")

    def send(self, round: int) -> Array | None:
        mail, wire, said = self._neighbourhood, self.wire, self.say(round)
        mail.table = np.zeros((mail.own_rows + len(mail.boundary.in_pages), *wire.row_shape))
        mail.is_silent = said is None
        if said is None:
            return None
        mail.table[: mail.own_rows] = rows_of(
            said, wire, mail.own_rows, "say", "an out-link" if wire.by_link else "a page"
        )
        rows = mail.table[mail.foreign if wire.by_link else mail.boundary.out_pages]
        if self.chooses_receivers:
            mail.chosen = np.asarray(self.receivers(round), bool)
            if mail.chosen.shape != mail.out_links.source.shape:
                raise InputError(
                    f"protocol: receivers() returned shape {mail.chosen.shape}, not a flag for each out-link"
                )
            if not wire.layout:
                rows[rows == 0] = _ZERO
            rows[~mail.chosen[mail.foreign]] = 0
        return rows

    def receive(self, round: int, inbox: Inbox) -> None:
        mail, links = self._neighbourhood, self.in_links
        table, rows = mail.table, mail.rows
        received = table[mail.own_rows :]
        received[:] = inbox.values
        arrived = np.ones(len(rows), bool)
        arrived[mail.foreign_places] = inbox.heard_from[mail.foreign_neighbours]
        if mail.is_silent or self.chooses_receivers:
            arrived[mail.local_places] = False if mail.is_silent else mail.chosen[mail.local]
        if self.chooses_receivers:
            arrived[mail.foreign_places] &= (received != 0).any(axis=tuple(range(1, received.ndim)))
            received[received == _ZERO] = 0
        if len(mail.up):
            arrived &= mail.up
        if self.hazards.is_noisy:
            noise = self.hazards.link_noise(
                round, links.source, self.shard.pages[links.target], int(np.prod(table.shape[1:]))
            )
            table = table[rows] + noise.reshape(len(rows), *table.shape[1:])
            rows = np.arange(len(rows))
        self.hear(round, Heard(links, arrived, table, rows, self.wire.layout))

    def terms_in(self, rows: Array) -> Array:
        """A row is one agent's value, or is left out."""
        return (rows != 0).any(axis=1, keepdims=True) if self.chooses_receivers else np.ones((len(rows), 1))


class _Mail(Neighbourhood):
    """A neighbourhood, and what `send` leaves for `receive` in the same round."""

    boundary: Boundary
    up: Array
    table: Array
    chosen: Array
    is_silent: bool
