"""Traces: recorded outages of links or of servers, or contacts."""

from typing import TYPE_CHECKING

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError, quoted, suggest
from p2p.faults.base import FOREVER
from p2p.faults.scene import Trace

if TYPE_CHECKING:
    from p2p.recordings.cells import Cells


def read_trace(config: Config, servers: int) -> Trace:
    return Trace() if config.faults.trace is None else _Reader(config, servers).read()


def fit_to_links(trace: Trace, neighbours: list[tuple[int, ...]], path: str | None) -> list[str]:
    """Work out how long the links of the run are down. Refuse contacts that miss them all, and warn of any missed."""
    if not trace.reading:
        return []
    links = np.array([server << 32 | other for server, listed in enumerate(neighbours) for other in listed], np.int64)
    spans = trace.contacts if len(trace.contacts) else trace.outages
    keys = spans[:, 0] << 32 | spans[:, 1]
    of_servers = trace.reading["of"] == "servers"
    counted = np.full(len(spans), True) if of_servers else np.isin(keys, links)
    whole = trace.reading["rounds"] * (len(neighbours) if of_servers else max(len(links), 1))
    share = _rounds_covered(keys[counted], spans[counted, 2:].clip(1, trace.reading["rounds"] + 1)) / whole
    trace.reading["down_share"] = 1 - share if len(trace.contacts) else share
    if not (len(trace.contacts) and len(links)):
        return []
    never, pairs = int(np.count_nonzero(~np.isin(links, keys))) // 2, len(links) // 2
    if never == pairs:
        raise InputError(f"{path}: faults.trace: no contact is between two servers whose pages link to each other")
    remark = f"{never:,} of {pairs:,} linked pairs of servers have no contact in the trace, and never talk"
    return [remark] if never else []


def _rounds_covered(keys: Array, spans: Array) -> int:
    """Count each round of a key once, however many of its spans cover it."""
    steps = np.tile([1, -1], len(keys))
    order = np.lexsort((spans.ravel(), np.repeat(keys, 2)))
    is_covered = np.cumsum(steps[order])[:-1] > 0
    return int(np.diff(spans.ravel()[order])[is_covered].sum())


class _Reader:
    def __init__(self, config: Config, servers: int) -> None:
        from p2p.graph.source import Source
        from p2p.recordings.cells import Cells
        from p2p.recordings.columns import open_recording
        from p2p.recordings.layout import layout_of

        self.config, self.servers = config, servers
        self.source = Source(config.faults.trace, config)
        table = open_recording(self.source)
        self.layout, self.cells = layout_of(table), Cells(table, "faults.trace")
        self.notes: list[str] = []

    def read(self) -> Trace:
        from p2p.recordings.times import read_times, timeline_of

        cells, layout, faults = self.cells, self.layout, self.config.faults
        of_servers = len(layout.ends) == 1
        names = np.column_stack([cells.names(column.place) for column in (layout.ends[0], layout.ends[-1])])
        if not of_servers:
            cells.refuse(names[:, 0] == names[:, 1], "a link joins two different servers")
        times = read_times(cells, layout)
        timeline, window = timeline_of(cells, times, self.config, self.notes)
        pairs = _servers_of(cells, names, self.config, self.servers, self.notes)
        kind, rows, starts, ends = self._spans(names, times.starts, times.ends)
        latest = timeline.rounds_of(np.append(starts, ends[ends < np.inf]).max(initial=timeline.zero))

        is_instant = times.ends is None and layout.status is None
        is_played = (pairs[rows] >= 0).all(axis=1) & (starts < window[1]) & ((ends > window[0]) | (starts >= window[0]))
        rows, starts, ends = rows[is_played], starts[is_played].clip(window[0]), ends[is_played].clip(max=window[1])
        if not len(rows) and (kind == "contacts" or faults.trace_servers or faults.trace_window):
            raise cells.error(f"none of its {kind} is among faults.trace_servers and in faults.trace_window")
        if not is_instant and (empty := np.count_nonzero(ends == starts)):
            self.notes.append(f"{empty:,} {kind} of the trace have no length, and do nothing")
        # A span takes every round that it touches.
        first = np.floor(timeline.rounds_of(starts))
        after = np.where(ends > starts, np.ceil(timeline.rounds_of(ends)), first + is_instant).clip(max=FOREVER)
        spans = np.column_stack([pairs[rows], first, after]).astype(np.int64)
        last = (
            np.ceil(timeline.rounds_of(np.array(window[1])))
            if window[1] < np.inf
            else after[after < FOREVER].max(initial=2)
        )
        length = max(int(max(last, latest if (after == FOREVER).any() else 0)) - 1, 1)

        trace = Trace(period=length * faults.trace_repeat, notes=[*self.source.notes, *self.notes])
        if kind == "outages":
            trace.outages = spans
        elif of_servers:
            trace.outages = _gaps(spans, length)
        else:
            trace.contacts = np.unique(np.vstack([spans, spans[:, [1, 0, 2, 3]]]), axis=0)
        trace.reading = {"kind": kind, "of": "servers" if of_servers else "links", "unit": timeline.unit}
        trace.reading |= {"step": timeline.step, "rounds": length}
        return trace

    def _spans(self, names: Array, starts: Array, ends: Array | None) -> tuple[str, Array, Array, Array]:
        """Return their kind, and for each its row of the file, its start and its end. An instant has no length."""
        cells, layout, stated = self.cells, self.layout, self.config.faults.trace_kind
        rows = np.arange(len(cells))
        if layout.status and ends is None:
            return _between_events(cells, names, starts, cells.states(layout.status.place), stated)
        if ends is None:
            if stated == "outages":
                raise cells.error("outages need an end or a duration; with a time alone, each row is a contact")
            return "contacts", rows, starts, starts
        if layout.start.role == "down" and (ends <= starts).all() and (ends < starts).any():
            return self._unless_denied("contacts"), rows, ends, starts
        cells.refuse(ends < starts, "the interval ends before it starts")
        if layout.status:
            is_up = cells.states(layout.status.place)
            kind = stated or ("contacts" if is_up.all() else "outages")
            rows = rows[is_up == (kind == "contacts")]
            return kind, rows, starts[rows], ends[rows]
        if not (kind := stated or layout.kind):
            raise cells.error('its spans may be up or down; give faults.trace_kind = "contacts" or "outages"')
        return self._unless_denied(kind, layout.start.kind), rows, starts, ends

    def _unless_denied(self, kind: str, said: str | None = None) -> str:
        if len({kind, said or kind, self.config.faults.trace_kind or kind}) > 1:
            raise self.cells.error("its heading says otherwise than faults.trace_kind; leave that out")
        return kind


def _between_events(
    cells: "Cells", names: Array, times: Array, is_up: Array, stated: str | None
) -> tuple[str, Array, Array, Array]:
    """Turn events of up and down into spans, as `_Reader._spans` returns them. An event holds both ways."""
    keys = np.unique(np.sort(names, axis=1), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((times, keys))
    keys, times, is_up = keys[order], times[order], is_up[order]
    is_first = np.append(True, keys[1:] != keys[:-1])
    # Those at the very start only say how things stand.
    changes = is_up[is_first & (times > times.min())]
    if (names[:, 0] == names[:, 1]).all():
        kind = "outages"
    elif stated or is_up[is_first].all() or not is_up[is_first].any():
        kind = stated or ("contacts" if is_up[0] else "outages")
    elif changes.all() != (~changes).all():
        kind = "contacts" if changes.all() else "outages"
    else:
        raise cells.error(
            'links that it does not name may be down or up; give faults.trace_kind = "contacts" or "outages"'
        )
    opens = is_up == (kind == "contacts")
    following = np.where(np.append(is_first[1:], True), np.inf, np.roll(times, -1))
    # What is first heard of as it closes was open from the start.
    was_open = is_first & ~opens & (times > times.min())
    rows = np.concatenate([order[opens], order[was_open]])
    starts = np.concatenate([times[opens], np.full(was_open.sum(), times.min())])
    ends = np.concatenate([following[opens], times[was_open]])
    if kind == "outages" and (names[:, 0] != names[:, 1]).any():
        return kind, np.concatenate([rows, rows + len(names)]), np.tile(starts, 2), np.tile(ends, 2)
    return kind, rows, starts, ends


def _gaps(spans: Array, length: int) -> Array:
    """Return the outages of servers that are up only in `spans`, over the `length` rounds of the trace."""
    gaps = []
    for server in np.unique(spans[:, 0]):
        own = spans[spans[:, 0] == server]
        own = own[np.argsort(own[:, 2])]
        starts, ends = np.append(1, np.maximum.accumulate(own[:, 3])), np.append(own[:, 2], length + 1)
        gaps.append(np.column_stack([np.full((len(starts), 2), server), starts, ends])[starts < ends])
    return np.vstack(gaps)


def _servers_of(cells: "Cells", names: Array, config: Config, servers: int, notes: list[str]) -> Array:
    """Return our server for each name, or -1 for one that is not played. Then the same with each row reversed."""
    distinct, which = np.unique(names, return_inverse=True)
    which = which.reshape(names.shape)
    pairs = _numbers_of(cells, distinct.tolist(), which, config, servers, notes)[which]
    return np.vstack([pairs, pairs[:, ::-1]])


def _numbers_of(
    cells: "Cells", names: list[str], which: Array, config: Config, servers: int, notes: list[str]
) -> Array:
    if chosen := config.faults.trace_servers:
        if len(chosen) > servers:
            raise InputError(f"faults.trace_servers: lists {len(chosen):,}, but this run has {servers:,} servers")
        if unknown := [name for name in chosen if name not in names]:
            raise InputError(
                f"faults.trace_servers: {quoted(unknown[0])} is not in the trace: {suggest(unknown[0], names)[:300]}"
            )
        server_of = {name: server for server, name in enumerate(chosen)}
        return np.array([server_of.get(name, -1) for name in names])
    places = [str(place) for place in config.network.places]
    numeric = all(name.removeprefix("-").isdecimal() and len(name) < 18 for name in names)
    if numeric and all(0 <= int(name) < servers for name in names):
        return np.array(list(map(int, names)))
    if not numeric and all(places.count(name) == 1 for name in names):
        return np.array(list(map(places.index, names)))
    is_number = np.array([name.removeprefix("-").isdecimal() for name in names])
    if is_number.any():
        problem = "some servers are numbers, and this row has one that is not; mend it, or list faults.trace_servers"
        cells.refuse(~is_number[which[:, 0]] | ~is_number[which[:, 1]], problem)
    # Numbers that are not those of our servers are taken for names only if there is one for each.
    if len(names) > servers or (numeric and len(names) < servers):
        fits = np.array([numeric and 0 <= int(name) < servers for name in names])
        problem = f"no such server; the trace names {len(names):,}, and this run has servers 0 to {servers - 1}"
        cells.refuse(~fits[which[:, 0]] | ~fits[which[:, 1]], f"{problem}. faults.trace_servers chooses among them")
    order = sorted(names, key=int if numeric else str)
    shown = ", ".join(f"{quoted(name)} is {server}" for server, name in enumerate(order[:3]))
    notes.append(
        f"the trace's {len(names):,} names are servers in sorted order: {shown}{' and so on' * (len(names) > 3)}"
    )
    server_of = {name: server for server, name in enumerate(order)}
    return np.array([server_of[name] for name in names])
