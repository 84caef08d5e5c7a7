"""The settings as keywords, for editors and type checkers. A test holds these to `Config`, which has their help."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from p2p.config.schema import Format

PathLike = str | os.PathLike[str]
Metrics = str | Sequence[str | Callable[[Any], float]] | Mapping[str, str | Callable[[Any], float]]


class _Output(TypedDict, total=False):
    json: bool
    quiet: bool


class GraphKeywords(_Output, total=False):
    encoding: str | None
    delimiter: Literal["auto", "tab", "comma", "semicolon", "pipe", "space"]
    decimal: Literal["auto", "point", "comma"]
    quotes: Literal["auto", "csv", "text"]
    names: Literal["auto", "text"]
    format: Format
    header: Literal["auto", "yes", "no"]
    source_column: str | int | None
    target_column: str | int | None
    weight_column: str | int | None
    kind_column: str | int | None
    keep: str | Sequence[str]
    nofollow: Literal["keep", "drop"]
    sheet: str | None
    variable: str | None
    pages: PathLike | None
    teleport: Any
    dangling: Literal["teleport", "back"]
    self_loops: Literal["keep", "drop"]
    duplicates: Literal["sum", "merge"]
    undirected: bool
    unweighted: bool
    transpose: bool
    component: Literal["all", "largest"]
    seed: int
    graph_seed: int | None
    force: bool


class _Limits(_Output, total=False):
    tol: float | None
    rounds: int | None
    ranks: int | None
    simulate: int | None
    checkpoint_every: int | str | None
    walltime: float | str | None
    survive: bool
    change_step: float | str | None


class _Method(GraphKeywords, _Limits, total=False):
    groups: PathLike | None
    partition: PathLike
    whole_components: bool
    mirrors: bool
    route: Literal["direct", "grid"]
    protocol: str | type
    damping: float
    initial: Any
    rule: Literal["send", "exchange", "as-printed"]
    wake: float | Literal["one", "group"]
    window: int
    pattern: PathLike
    pattern_order: Literal["random", "cycle"] | None
    weights: Literal["equal", "metropolis", "given", "matrix"]
    target: Any
    trim: int
    allow_disconnected: bool
    delta: float
    epsilon: float | None
    refine: bool
    global_step: Literal["push", "gossip", "power"]
    parameters: Mapping[str, Any]
    give_up_after: int | None
    control: Literal["peers", "observer"]
    schedule: Literal["lockstep", "async"]
    lead: int
    real_time: bool
    payload: Literal["auto", "float64", "float32", "changes"]
    faults: Mapping[str, Any]
    network: Mapping[str, Any]
    message_limit: int
    reference: Literal["auto", "on", "off"]
    trajectory: bool
    watch: Sequence[str | int]
    metrics: Metrics
    sample_every: int | None
    snapshot_every: int | None


class SolveKeywords(_Method, total=False):
    out: PathLike | None
    changes: Any


class RunKeywords(SolveKeywords, total=False):
    graph: Any


class SweepKeywords(_Method, total=False):
    graph: Any
    changes: Any


class ResumeKeywords(_Limits, total=False):
    graph: Any
    teleport: Any
    initial: Any
    protocol: type
    metrics: Metrics
    changes: Any
