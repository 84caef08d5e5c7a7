"""Traces: recorded outages of links or of servers, or lists of contacts."""

from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError, quoted
from p2p.faults.scene import Trace

_UNITS = (
    "", "s", "sec", "second", "seconds", "ms", "minute", "minutes", "hour", "hours", "day", "days", "time", "round",
)  # fmt: skip
_START = [word + unit for unit in _UNITS for word in ("start", "begin", "down")]
_END = [word + unit for unit in _UNITS for word in ("end", "stop", "up")]
_TIME = ["time", "round", "t", "timestamp", "seconds", "second", "ms", "minutes", "hours", "days", "day", "times"]
_SOURCE = ["source", "from", "sender"]
_TARGET = ["target", "to", "receiver"]
_LAYOUTS = {
    "links": (_SOURCE, _TARGET, _START, _END),
    "servers": (["server", "node", "host", "rank", "machine"], _START, _END),
    "contacts": (_TIME, ["a", "i", "u", "node1", "id1", *_SOURCE], ["b", "j", "v", "node2", "id2", *_TARGET]),
}


def read_trace(config: Config, servers: int) -> Trace:
    return Trace() if config.faults.trace is None else _Reader(config, config.faults.trace, servers).read()


def fit_to_links(trace: Trace, neighbours: list[tuple[int, ...]], path: str | None) -> list[str]:
    """Refuse contacts that miss every link between servers. Return a warning of links that none touches."""
    links = {(server, other) for server, listed in enumerate(neighbours) for other in listed if server < other}
    if not (len(trace.contacts) and links):
        return []
    never = len(links - set(map(tuple, np.unique(trace.contacts[:, :2], axis=0).tolist())))
    if never == len(links):
        raise InputError(f"{path}: faults.trace: no contact is between two servers whose pages link to each other")
    if never:
        return [f"{never:,} of {len(links):,} linked pairs of servers have no contact in the trace, and never talk"]
    return []


class _Reader:
    def __init__(self, config: Config, path: str, servers: int) -> None:
        from p2p.graph.source import Source

        self.config = config
        self.servers = servers
        self.source = Source(path, config)
        self.notes: list[str] = []
        self.layout, self.table, self.columns = self._find_layout()
        self.rows = self.table.rows()

    def _find_layout(self) -> tuple[str, Any, list[int]]:
        from p2p.graph.tables.opening import open_table

        for layout, wanted in _LAYOUTS.items():
            table = open_table(self.source, wanted)
            if all(table.find(names) is not None for names in wanted):
                return layout, table, table.columns_of(wanted)
        if table.width != 4:
            raise self.source.error(
                table.first_line,
                "faults.trace: needs a header of source,target,start,end (outages of links), server,start,end "
                "(outages of servers) or time,a,b (contacts)",
            )
        table = open_table(self.source, _LAYOUTS["links"])
        return "links", table, table.columns_of(_LAYOUTS["links"])

    def read(self) -> Trace:
        if self.layout == "contacts":
            ends = self._servers(self.columns[1:])
            (rounds,) = self._rounds(self.columns[:1])
            starts = np.maximum(np.floor(rounds), 1)
            spans = np.column_stack([ends, starts, starts + 1]).astype(np.int64)
            trace = Trace(contacts=np.unique(np.vstack([spans, spans[:, [1, 0, 2, 3]]]), axis=0))
        else:
            ends = self._servers(self.columns[:-2])
            start, end = self._rounds(self.columns[-2:])
            self._refuse(end < start, "the interval ends before it starts")
            if empty := np.count_nonzero(end == start):
                self.notes.append(f"{empty:,} outages of the trace have no length, and do nothing")
            # An outage takes every round that it touches.
            last = np.where(end > start, np.ceil(end), np.floor(start))
            trace = Trace(np.column_stack([ends[:, 0], ends[:, -1], np.floor(start), last]).astype(np.int64))
        if self.layout != "servers":
            self._refuse(ends[:, 0] == ends[:, 1], "a link joins two different servers")
        if self.config.faults.trace_repeat:
            trace.period = max(int(np.vstack([trace.outages, trace.contacts])[:, 3].max()) - 1, 1)
        trace.notes = [*self.source.notes, *self.notes]
        return trace

    def _refuse(self, wrong: Any, problem: str) -> None:
        if wrong.any():
            raise self.source.error(self.rows.lines[np.argmax(wrong)], f"faults.trace: {problem}")

    def _rounds(self, columns: list[int]) -> Array:
        """Return each column of times as rounds, with fractions."""
        from p2p.graph.tables.headings import heading
        from p2p.graph.tables.numbers import parse_numbers

        rows, step = self.rows, self.config.faults.trace_step
        times = np.array(
            [parse_numbers(self.source, rows.column(at), rows.lines, "time", self.table.delimiter) for at in columns]
        )
        self._refuse(~((times >= 0) & (times < 2**62)).all(axis=0), "times are finite, and not negative")
        name = self.table.header[columns[0]] if self.table.header else "start"
        if step is None and heading(name) in ("start", "startround", "time", "round", "t"):
            self._refuse(
                (times != times.round()).any(axis=0), "rounds are whole numbers; for times, give faults.trace_step"
            )
            return times
        if step is None:
            gaps = np.diff(np.unique(times))
            step = float(gaps.min()) if self.layout == "contacts" and len(gaps) else 1.0
            self.notes.append(
                f"a round is taken to last {step:g} of the trace's {quoted(name)}; faults.trace_step sets that"
            )
        # Clock times, such as seconds since 1970, start where the trace does.
        if times.min() > max(1e6 * step, np.ptp(times)):
            self.notes.append(f"the trace's first time, {times.min():.15g}, is taken as round 1")
            times = times - times.min() + step
        # So that 0.3 / 0.1 is 3.
        rounds = (times / step).round(9)
        self._refuse((rounds >= 2**62).any(axis=0), "that is too many rounds; give a larger faults.trace_step")
        return rounds

    def _servers(self, columns: list[int]) -> Array:
        """Return the server in each row and column."""
        from p2p.graph.tables.numbers import as_ids

        cells = np.array([as_ids(self.source, self.rows.column(at)).to_pylist() for at in columns], object).T
        self._refuse((cells == "").any(axis=1), "a server's name is missing")
        names, which = np.unique(cells.astype(str), return_inverse=True)
        return self._numbers_of(names.tolist(), which.reshape(cells.shape))[which].reshape(cells.shape)

    def _numbers_of(self, names: list[str], which: Array) -> Array:
        places = [str(place) for place in self.config.network.places]
        servers = self.servers
        numeric = all(name.removeprefix("-").isdecimal() and len(name) < 18 for name in names)
        if numeric and all(0 <= int(name) < servers for name in names):
            return np.array(list(map(int, names)))
        if not numeric and all(places.count(name) == 1 for name in names):
            return np.array(list(map(places.index, names)))
        # Numbers that are not those of our servers are taken for names only if there is one for each.
        if len(names) > servers or (numeric and (len(names) < servers or self.layout == "links")):
            fits = np.array([numeric and 0 <= int(name) < servers for name in names])
            problem = f"no such server; the trace names {len(names):,}, and this run has servers 0 to {servers - 1}"
            self._refuse(~fits[which].all(axis=1), problem)
        order = sorted(names, key=int if numeric else str)
        shown = ", ".join(f"{quoted(name)} is {server}" for server, name in enumerate(order[:3]))
        if len(names) > 3:
            shown += " and so on"
        self.notes.append(f"the trace's {len(names):,} names are servers in sorted order: {shown}")
        server_of = {name: server for server, name in enumerate(order)}
        return np.array([server_of[name] for name in names])
