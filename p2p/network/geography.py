"""Where the servers are: a map of measured round trips, and each server's place on it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.network import Network
from p2p.errors import InputError, quoted, suggest

_COLUMNS = (["source", "from", "src"], ["target", "to", "dst", "destination"], ["rttms", "rtt", "roundtripms", "ms"])
_BANDWIDTH = ["mbitpers", "mbps", "mbits", "mbit"]


@dataclass
class Geography:
    """The tables have a row and a column for each place that has a server."""

    places: Array  # each server's row
    latency: Array  # one way, in seconds
    bandwidth: Array  # bits a second
    names: list[str] = field(default_factory=list)  # of each server's place

    @classmethod
    def uniform(cls, network: Network, servers: int) -> "Geography":
        return cls(
            np.zeros(servers, np.int64), np.full((1, 1), network.latency), np.full((1, 1), network.bandwidth or np.inf)
        )


def read_geography(config: Config, servers: int) -> Geography:
    network = config.network
    if network.map is None:
        return Geography.uniform(network, servers)
    names, round_trips, megabits = _read_map(network.map, config)
    chosen = _chosen_places(network, names, servers, config.seed)
    used, places = np.unique(chosen, return_inverse=True)
    round_trips, megabits = (table[np.ix_(used, used)] for table in (round_trips, megabits))
    # A pair that is measured one way only is the same the other way.
    latency = np.where(np.isnan(round_trips), round_trips.T, round_trips) / 2000
    bandwidth = np.fmin(1e6 * np.where(np.isnan(megabits), megabits.T, megabits), network.bandwidth or np.inf)
    np.fill_diagonal(latency, np.nan_to_num(latency.diagonal(), nan=network.latency))
    if np.isnan(latency).any():
        source, target = np.argwhere(np.isnan(latency))[0]
        pair = f"{quoted(names[used[source]])} and {quoted(names[used[target]])}"
        raise InputError(f"{network.map}: network.map: has no round trip between {pair}; add one, or give other places")
    return Geography(places, latency, bandwidth, [names[place] for place in chosen])


def _chosen_places(network: Network, names: list[str], servers: int, seed: int) -> Array:
    if not network.places:
        # Every place gets a server before any gets a second.
        return np.resize(np.random.default_rng([seed, 2]).permutation(len(names)), servers)
    if len(network.places) != servers:
        raise InputError(f"network.places: lists {len(network.places)} places, but this run has {servers} servers")
    for place in network.places:
        if isinstance(place, int) and place >= len(names):
            raise InputError(f"network.places: there is no row {place}; the map has rows 0 to {len(names) - 1}")
        if isinstance(place, str) and place not in names:
            raise InputError(f"network.places: {quoted(place)} is not on the map: {suggest(place, names)[:300]}")
    return np.array([place if isinstance(place, int) else names.index(place) for place in network.places])


def _read_map(path: str, config: Config) -> tuple[list[str], Array, Array]:
    """Return the places in the order of the file, and tables of milliseconds and of Mbit/s. NaN is not measured."""
    from p2p.graph.source import Source
    from p2p.graph.tables.numbers import is_number
    from p2p.graph.tables.opening import open_table

    table = open_table(Source(path, config), _COLUMNS)
    rows = table.rows()
    is_named = all(table.find(names) is not None for names in _COLUMNS[:2])
    if not is_named and all(not row[1:] or not row[1] or is_number(row[1]) for row in table.sample):
        return _read_matrix(table, rows)
    columns = table.columns_of(_COLUMNS) if table.header else [0, 1, 2]
    ends = [rows.column(column).to_pylist() for column in columns[:2]]
    names = list(dict.fromkeys(ends[0] + ends[1]))
    row_of = {name: at for at, name in enumerate(names)}
    pairs = tuple(np.array([row_of[name] for name in column]) for column in ends)
    _, firsts = np.unique(pairs[0] * len(names) + pairs[1], return_index=True)
    if len(repeats := np.setdiff1d(np.arange(len(rows)), firsts)):
        raise table.source.error(rows.lines[repeats[0]], "network.map: this pair of places is listed twice")
    round_trips, megabits = np.full((2, len(names), len(names)), np.nan)
    round_trips[pairs] = _amounts(table, rows, columns[2], "round trip")
    fourth = 3 if table.width > 3 else None
    column = table.find(_BANDWIDTH) if table.header else fourth
    if column is not None:
        megabits[pairs] = _amounts(table, rows, column, "bandwidth", least=1e-9)
    return names, round_trips, megabits


def _read_matrix(table: Any, rows: Any) -> tuple[list[str], Array, Array]:
    width = max(map(len, table.sample))
    labelled = width == len(rows) + 1
    if width != len(rows) + labelled:
        raise table.source.error(
            table.first_line, "network.map: needs the columns source,target,rtt_ms, or a square matrix of round trips"
        )
    across = table.header[-len(rows) :] if table.header else None
    names = rows.column(0).to_pylist() if labelled else across or list(map(str, range(len(rows))))
    if len(set(names)) < len(names) or sorted(across or names) != sorted(names):
        raise table.source.error(table.first_line, "network.map: the rows and the columns must name each place once")
    columns = [labelled + (across or names).index(name) for name in names]
    round_trips = np.column_stack([_amounts(table, rows, column, "round trip") for column in columns])
    return names, round_trips, np.full(round_trips.shape, np.nan)


def _amounts(table: Any, rows: Any, column: int, what: str, least: float = 0.0) -> Array:
    """An empty cell is not measured."""
    import pyarrow.compute as pc

    from p2p.graph.tables.numbers import first_true, parse_numbers

    cells = rows.column(column)
    values = parse_numbers(
        table.source, pc.if_else(pc.equal(cells, ""), "nan", cells), rows.lines, what, table.delimiter
    )
    if (wrong := first_true((values < least) | np.isinf(values))) is not None:
        allowed = "above 0" if least else "not negative"
        problem = f"network.map: the {what} is {values[wrong]:g}, but must be finite and {allowed}"
        raise table.source.error(rows.lines[wrong], problem)
    return values
