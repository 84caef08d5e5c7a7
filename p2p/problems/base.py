"""The interface between the engine and a kind of problem."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.problems.exchange import Exchange
from p2p.problems.segments import Hosted

# `--reference auto` solves centrally up to this many links.
_SMALL_GRAPH = 2_000_000


@dataclass
class Inspection:
    """What the loader learns from the whole graph before it is dealt out."""

    # Goes to the servers.
    initial: Array | None = None
    initial_scale: float = 1.0
    link_rows: Array | None = None  # integer rows that start with a source and a target page
    # Goes to the trajectory and the summary, never to a protocol.
    reference: Array | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Check(NamedTuple):
    """What a check found. All but `values` is the same on every server."""

    error: float  # the certified bound, or the spread
    values: Array  # this server's part of the answer that `error` is about
    # What else must be within tolerance before a run may stop.
    excess: float = 0.0
    # The L1 size of the residual, where a stage measures that.
    residual: float = math.nan
    # False if some server has lost what the stage had given it.
    intact: bool = True


def wants_reference(graph: Graph, config: Config, effort: float = 1) -> bool:
    return config.reference == "on" or (config.reference == "auto" and graph.link_count * effort <= _SMALL_GRAPH)


class Problem(ABC):
    """What counts as an answer, and how one is checked and measured, whichever protocol found it.

    A trajectory sample takes two gathers: `totals` from each server, then `deviations`.
    """

    name: str
    error_name: str
    # Whether a sample can tell the error with no reference answer.
    measures_itself = True
    # Whether the pages with the highest values are worth listing.
    ranks_pages = False
    # Whether pages are agents with values of their own, which can be stubborn or noisy.
    has_agents = False

    @abstractmethod
    def inspect(self, graph: Graph, config: Config) -> Inspection: ...

    def flaw(self, graph: Graph) -> str | None:
        """Say why no protocol could solve it on this graph, if none could."""
        return None

    @abstractmethod
    def floor(self, shard: Shard, config: Config) -> Exchange[float]:
        """Return the smallest error that `check` can vouch for in float64."""

    @abstractmethod
    def check(self, shard: Shard, estimate: Array, config: Config, tolerance: float | None) -> Exchange[Check]: ...

    @abstractmethod
    def totals(self, hosted: Hosted, estimate: Array) -> Array:
        """Return a row for each hosted server, given their joined estimates."""

    def answer(self, estimate: Array, totals: Array) -> Array:
        """Return the values that an estimate stands for."""
        return estimate

    @abstractmethod
    def deviations(self, hosted: Hosted, answer: Array, totals: Array) -> Array: ...

    def side_deviations(self, hosted: Hosted, estimate: Array, side_totals: Array) -> Array:
        """Return a number for each hosted server, given the summed totals of its side of a split."""
        return np.zeros(len(side_totals))

    @abstractmethod
    def side_error(self, totals: Array, deviations: Array) -> float:
        """Return the error of one side, from its servers' rows."""

    @abstractmethod
    def measures(self, totals: Array, deviations: Array) -> dict[str, float]:
        """Return one row of the trajectory. It always has `error`."""

    def facts(self, totals: Array, measures: dict[str, float], tolerance: float) -> dict[str, Any]:
        """Return what the last sample adds to the summary."""
        return {}
