"""Reading a run back: finished, unfinished or still going."""

import io
import os
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from p2p.arrays import Array
from p2p.config.network import TCP_OVERHEAD
from p2p.errors import InputError, optional_module, suggest
from p2p.library.notebook import as_html
from p2p.library.task import Nodes
from p2p.network.ledger import TOTALS, totals_of, traffic_tables, wire_bytes
from p2p.store.checkpoints import Checkpoints, joined_rows
from p2p.store.runfile import read_run

FrameName = Literal["scores", "trajectory", "traffic"]
Backend = Literal["pandas", "polars", "arrow"]


@dataclass(frozen=True, repr=False)
class Result:
    """A run, as the functions that make or load one return it.

    Attributes:
        names: each page's name. `values` and `page_servers` have a row for each too, in the same order.
        values: the PageRank, or the agents' values. NaN for a page that is absent.
        page_servers: the server of each page.
        summary: what `--json` prints.
        config: every setting.
        trajectory: the run file's folder of that name, as a dict of arrays. So are `traffic`, `servers`, `faults`,
            `aggregate` and `graph`.
        reference: the central solve, if there was one.
        ids: each page's id in the input, where that is not its name.

    Example:
        >>> result = p2p.pagerank("six-page", simulate=2)
        >>> result.converged, result.top(1)[0][0], result.error_bound <= 1e-8
        (True, '6', True)
    """

    names: Array
    values: Array
    page_servers: Array
    summary: dict[str, Any]
    config: dict[str, Any]
    # The datasets of the run file's folders of the same names.
    trajectory: dict[str, Array]
    traffic: dict[str, Array]
    servers: dict[str, Array] = field(default_factory=dict)
    faults: dict[str, Array] = field(default_factory=dict)
    aggregate: dict[str, Array] = field(default_factory=dict)
    graph: dict[str, Array] = field(default_factory=dict)
    reference: Array | None = None
    _nodes: Nodes = field(default_factory=Nodes)
    ids: Array | None = None

    @property
    def error_bound(self) -> float | None:
        """The certified L1 error. None for consensus, and for a run read from a checkpoint."""
        return self.summary.get("error_bound")

    @property
    def spread(self) -> float | None:
        """The largest difference between two agents. None for PageRank."""
        return self.summary.get("spread")

    @property
    def converged(self) -> bool:
        """Whether a tolerance was asked for, and met."""
        return self.summary["converged"]

    def as_dict(self) -> dict[str, Any]:
        """Return the values by name. Pages that share a name have their id added to it, as in `Home (7)`."""
        return dict(zip(self._distinct_names(), self.values.tolist()))

    def _distinct_names(self) -> list[str]:
        names = self.names.tolist()
        uses, ids = Counter(names), range(len(names)) if self.ids is None else self.ids
        return [name if uses[name] == 1 else f"{name} ({id_})" for name, id_ in zip(names, ids)]

    def by_node(self) -> dict[Any, Any]:
        """Return the values by the caller's own nodes, for a graph that was in memory. Else they are by name."""
        return dict(zip(map(self._nodes.of, self._distinct_names()), self.values.tolist()))

    def to_frame(self, table: FrameName = "scores", backend: Backend = "pandas") -> Any:
        """Return a data frame: a row for each page, for each sample, or for each pair of servers that talked."""
        makers = {"scores": self._scores, "trajectory": self._samples, "traffic": self._pairs}
        if table not in makers:
            raise InputError(f"table: {table!r} is not valid: {suggest(str(table), makers)}")
        return frame_of(makers[table](), backend)

    def _scores(self) -> dict[str, Array]:
        return {"name": self.names, **_columns("value", self.values), "server": self.page_servers}

    def _samples(self) -> dict[str, Array]:
        """What has no row for each sample, and whole vectors, stay in `trajectory`."""
        samples = len(self.trajectory.get("round", ()))
        tables = {name: rows for name, rows in self.trajectory.items() if not name.startswith("snapshot")}
        tables = {name: rows for name, rows in tables.items() if len(rows) == samples and name != "watched_pages"}
        return {
            key: column
            for name in sorted(tables, key="round".__ne__)
            for key, column in _columns(name, tables[name]).items()
        }

    def _pairs(self) -> dict[str, Array]:
        senders, receivers = np.nonzero(self.traffic["attempted"] + self.traffic["wire_bytes"])
        counts = {name: table[senders, receivers] for name, table in self.traffic.items() if table.ndim == 2}
        return {"sender": senders, "receiver": receivers, **counts}

    def top(self, count: int = 10) -> list[tuple[str, Any]]:
        """Return the `count` highest pages, each as its name and value."""
        order = np.argsort(-self.values.reshape(len(self.values), -1)[:, 0], kind="stable")[:count]
        # An absent page has no rank.
        order = order[~np.isnan(self.values.reshape(len(self.values), -1)[order, 0])]
        return list(zip(self.names[order].tolist(), self.values[order].tolist()))

    def _repr_html_(self) -> str:
        return as_html(self.summary, self.trajectory)

    def __repr__(self) -> str:
        shown = ("protocol", "pages", "servers", "rounds", "converged", "error_bound", "spread", "wire_bytes", "bytes")
        return f"Result({', '.join(f'{key}={self.summary[key]!r}' for key in shown if key in self.summary)})"


def _columns(name: str, rows: Array) -> dict[str, Array]:
    if rows.ndim == 1:
        return {name: rows}
    return {f"{name}_{at + 1}": column for at, column in enumerate(rows.reshape(len(rows), -1).T)}


def frame_of(columns: dict[str, Any], backend: Backend) -> Any:
    import pyarrow as pa

    if backend not in get_args(Backend):
        raise InputError(f"backend: {backend!r} is not valid: {suggest(str(backend), get_args(Backend))}")
    if backend == "pandas":
        return optional_module("pandas", "to_frame").DataFrame(columns)
    table = pa.table(columns)
    return table if backend == "arrow" else optional_module("polars", "to_frame").from_arrow(table)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a run file or, where the run is unfinished or still going, its newest checkpoint.

    Args:
        path: the `out` of the run.

    Example:
        >>> _ = p2p.consensus("ring:4", rounds=3, out="ring.h5")
        >>> p2p.load("ring.h5").trajectory["round"].tolist()
        [0, 1, 2, 3]
    """
    path = os.fspath(path)
    store = Checkpoints(path)
    # A job that is still going removes old checkpoints, perhaps while they are being read.
    for attempts_left in reversed(range(5)):
        try:
            unfinished = _from_checkpoint(store)
            return unfinished or result_in(path)
        except InputError:
            if not attempts_left or not (store.folder.exists() or os.path.exists(path)):
                raise
            time.sleep(0.05)
    raise AssertionError("the last attempt returns or raises")


def result_in(source: str | bytes) -> Result:
    return Result(**read_run(io.BytesIO(source) if isinstance(source, bytes) else source))


def _ended_since_start(store: Checkpoints) -> bool:
    try:
        return os.path.getmtime(store.out) >= os.path.getmtime(store.folder / "start.json")
    except OSError:
        return os.path.exists(store.out)


def _from_checkpoint(store: Checkpoints) -> Result | None:
    record = store.read_start()
    notes = ["the run is unfinished: this is its newest checkpoint, with no bound"]
    saved = store.newest(notes) if record else None
    if record is None or saved is None:
        # A file from before --force is not this run.
        if record and not record["extends"] and not _ended_since_start(store):
            raise InputError(f"{store.out}: the run has no checkpoint yet; SIGUSR1 asks a running job for one")
        return None
    values = saved.estimate()
    ledgers = saved.ledgers()
    common = saved.common
    if common.problem == "pagerank":
        values = values / (np.nansum(values) or 1)
    page_servers = np.empty(len(values), np.int32)
    for server, part in enumerate(saved.estimates()):
        page_servers[part.pages] = server
    names = store.read_names()
    overhead = record["config"].get("network", {}).get("overhead", TCP_OVERHEAD)
    earlier = dict(zip(TOTALS, common.solve.earlier_traffic.tolist()))
    totals = {name: earlier[name] + sum(totals_of(ledger)[name] for ledger in ledgers) for name in TOTALS}
    summary = {"protocol": record["config"]["protocol"], "problem": common.problem, "servers": len(ledgers)}
    summary |= {"pages": len(values), "rounds": common.solve.round, "converged": False, "stopped": None}
    summary |= totals | {"wire_bytes": wire_bytes(totals, overhead)}
    summary |= {"solve_seconds": common.solve.seconds, "notes": notes, "out": store.out}
    values = values[:, 0] if values.shape[1:] == (1,) else values
    trajectory = joined_rows(saved.trajectory)
    return Result(names, values, page_servers, summary, record["config"], trajectory, traffic_tables(ledgers, overhead))
