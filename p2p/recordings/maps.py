"""Maps: measured times between places, and each server's place among them."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.config.network import Network
from p2p.errors import InputError, quoted, suggest
from p2p.network.geography import Geography

if TYPE_CHECKING:
    from p2p.recordings.cells import Cells
    from p2p.recordings.columns import Column

# The usual round trip of a map, in milliseconds: from a rack to a satellite and back.
_PLAUSIBLE = (0.5, 2000)
_NEEDS = "needs the columns source,target,rtt_ms, or a square matrix of round trips"
_TIME_ROLES = ("one way", "round trip", "latency", "time")


@dataclass
class _Map:
    """Its tables have a row and a column for each place. NaN is not measured."""

    names: list[str]
    times: Array  # as written
    own_units: Array  # the seconds in the unit that a cell names
    column: "Column"  # what the heading of the times says
    bandwidth: Array  # bits a second
    notes: list[str] = field(default_factory=list)


def read_geography(config: Config, servers: int) -> Geography:
    network = config.network
    if network.map is None:
        return Geography.uniform(network, servers)
    found = _read_map(network.map, config)
    latency, reading, caveats = _latencies(found, network)
    chosen = _chosen_places(network, found, servers, config.seed)
    used, places = np.unique(chosen, return_inverse=True)
    latency, bandwidth = (_both_ways(table[np.ix_(used, used)]) for table in (latency, found.bandwidth))
    np.fill_diagonal(latency, np.nan_to_num(latency.diagonal(), nan=network.latency))
    if np.isnan(latency).any():
        pair = " and ".join(quoted(found.names[used[end]]) for end in np.argwhere(np.isnan(latency))[0])
        raise InputError(f"{network.map}: network.map: has no round trip between {pair}; add one, or give other places")
    apart = latency[~np.eye(len(used), dtype=bool)] if len(used) > 1 else latency
    reading |= {"least_latency": apart.min(), "greatest_latency": apart.max()}
    names = [found.names[place] for place in chosen]
    return Geography(
        places, latency, np.fmin(bandwidth, network.bandwidth or np.inf), names, reading, found.notes, caveats
    )


def _both_ways(table: Array) -> Array:
    """A pair that is measured one way only is the same the other way."""
    return np.where(np.isnan(table), table.T, table)


def _latencies(found: _Map, network: Network) -> tuple[Array, dict, list[str]]:
    """Return seconds one way, how the times were read, and any doubt about that."""
    from p2p.recordings.columns import SECONDS_IN

    column, times, caveats = found.column, found.times, []
    if column.unit not in (None, *SECONDS_IN) or len({column.unit, network.map_unit} - {None}) > 1:
        raise InputError(
            f"{network.map}: network.map: the heading {quoted(column.name)} has another unit than network.map_unit"
        )
    unit = column.unit or network.map_unit or "ms"
    has_no_unit = np.isnan(found.own_units) & (times > 0)
    if not (column.unit or network.map_unit) and has_no_unit.any():
        usual = float(np.median(times[has_no_unit]))
        if not _PLAUSIBLE[0] <= usual <= _PLAUSIBLE[1]:
            caveats.append(
                f"the map names no unit, and times of about {usual:g} are implausible as ms; network.map_unit sets it"
            )
    if (is_gap := (times == 0) & (times.T > 0)).any():
        found.notes.append(f"{is_gap.sum():,} times of the map are 0 one way only, and were taken as not measured")
        times = np.where(is_gap, np.nan, times)
    if column.role == "latency":
        found.notes.append(f"the map's {quoted(column.name)} was taken for round trips; else name it one_way_{unit}")
    is_one_way = column.role == "one way"
    # Dividing keeps 80 ms at exactly 0.04 s each way.
    per_second = np.rint(1e9 / np.nan_to_num(found.own_units, nan=SECONDS_IN[unit])) / 1e9
    reading = {
        "kind": "one-way times" if is_one_way else "round trips",
        "unit": unit if has_no_unit.any() else "its cells' units",
    }
    return times / (per_second * (1 if is_one_way else 2)), reading, caveats


def _chosen_places(network: Network, found: _Map, servers: int, seed: int) -> Array:
    names = found.names
    if not network.places:
        # Every place gets a server before any gets a second.
        return np.resize(np.random.default_rng([seed, 2]).permutation(len(names)), servers)
    if len(network.places) != servers:
        raise InputError(f"network.places: lists {len(network.places)} places, but this run has {servers} servers")
    # Where places are named by numbers, a number is a name.
    are_names = all(str(place) in names for place in network.places)
    for place in () if are_names else network.places:
        if isinstance(place, int) and place >= len(names):
            raise InputError(f"network.places: there is no row {place}; the map has rows 0 to {len(names) - 1}")
        if isinstance(place, str) and place not in names:
            raise InputError(f"network.places: {quoted(place)} is not on the map: {suggest(place, names)[:300]}")
    if not are_names and any(isinstance(place, int) and str(place) in names for place in network.places):
        found.notes.append("not all of network.places are names on the map, so its numbers were taken for rows, from 0")
    return np.array(
        [names.index(str(place)) if are_names or isinstance(place, str) else place for place in network.places]
    )


def _read_map(path: str, config: Config) -> _Map:
    from p2p.graph.source import Source
    from p2p.recordings.cells import Cells
    from p2p.recordings.columns import columns_of, open_recording

    source = Source(path, config)
    table = open_recording(source)
    cells, columns = Cells(table, "network.map"), columns_of(table)
    # A list names two places in each row, and a matrix at most one.
    has_two_names = any(re.search(r"[^\W\d]", cell) and not _is_amount(cell) for cell in table.cells(1))
    is_list = (
        has_two_names or any(column.role in (*_TIME_ROLES, "source") for column in columns[1:]) or _ends_of(columns)
    )
    found = _read_list(cells, columns) if is_list else _read_matrix(cells)
    found.notes += source.notes
    return found


def _is_amount(cell: str) -> bool:
    return bool(re.fullmatch(r"[\d.,eE+\- ]*\d\.? *(ns|[uµμm]?s)?|x|n/?a|nan|null|none", cell.strip(), re.IGNORECASE))


def _ends_of(columns: list["Column"]) -> list[int]:
    roles = {column.role: column.place for column in reversed(columns)}
    return [roles["source"], roles["target"]] if roles.keys() >= {"source", "target"} else []


def _read_list(cells: "Cells", columns: list["Column"]) -> _Map:
    from p2p.recordings.columns import Column

    if not columns:
        if cells.table.width not in (3, 4):
            raise cells.error(_NEEDS)
        columns = [Column(0, "", "source"), Column(1, "", "target"), Column(2, "", "round trip")]
        columns += [Column(3, "", "bandwidth", bits_a_second=1e6)] * (cells.table.width == 4)
    timed = [column for column in columns if column.role in _TIME_ROLES]
    timed = [column for column in timed if column.role != "time"] or timed
    if len(timed) > 1:
        timed = [column for column in timed if re.search("avg|average|mean|median|p50", column.name.lower())] or timed
    if len(timed) != 1:
        raise cells.error("has several columns of times; keep one" if timed else f"has no column of times; it {_NEEDS}")
    rates = [column for column in columns if column.role == "bandwidth"]
    others = [column.place for column in columns if column not in (*timed, *rates)]
    if len(ends := _ends_of(columns) or others) != 2:
        raise cells.error(_NEEDS)
    if rates and rates[0].bits_a_second is None:
        raise cells.error(f"{quoted(rates[0].name)} names no unit; call it mbit_per_s, or gbit_per_s")

    named = [cells.names(place).tolist() for place in ends]
    row_of = {name: at for at, name in enumerate(dict.fromkeys(named[0] + named[1]))}
    pairs = tuple(np.array([row_of[name] for name in column]) for column in named)
    _, firsts = np.unique(pairs[0] * len(row_of) + pairs[1], return_index=True)
    cells.refuse(~np.isin(np.arange(len(cells)), firsts), "this pair of places is listed twice")
    times, own_units, bandwidth = np.full((3, len(row_of), len(row_of)), np.nan)
    times[pairs], own_units[pairs] = _amounts(cells, timed[0].place, "round trip")
    if rates:
        bandwidth[pairs] = _amounts(cells, rates[0].place, "bandwidth")[0] * rates[0].bits_a_second
        cells.refuse(bandwidth[pairs] == 0, "the bandwidth is 0, but must be above 0")
    found = _Map(list(row_of), times, own_units, timed[0], bandwidth)
    if ignored := [
        quoted(column.name)
        for column in columns
        if column.place not in (*ends, timed[0].place) and column not in rates[:1]
    ]:
        found.notes.append(f"the map's columns {', '.join(ignored)} were ignored")
    return found


def _read_matrix(cells: "Cells") -> _Map:
    from p2p.recordings.columns import meaning_of

    table = cells.table
    width = max(map(len, table.sample))
    labelled = width == len(cells) + 1
    if width != len(cells) + labelled:
        raise cells.error(_NEEDS)
    across = [name.strip() for name in table.header[-len(cells) :]] if table.header else None
    names = cells.names(0).tolist() if labelled else across or list(map(str, range(len(cells))))
    if across and sorted(across) != sorted(names):
        spelt = {name.casefold(): name for name in names}
        across = [spelt.get(name.casefold(), name) for name in across]
    if len(set(names)) < len(names) or sorted(across or names) != sorted(names):
        raise cells.error("the rows and the columns must name each place once")
    read = [_amounts(cells, labelled + (across or names).index(name), "round trip") for name in names]
    times, own_units = (np.column_stack(part) for part in zip(*read))
    corner = meaning_of(0, table.header[0] if table.header and len(table.header) > len(cells) else "")
    corner = corner if corner.role in _TIME_ROLES else meaning_of(0, "")
    return _Map(names, times, own_units, corner, np.full(times.shape, np.nan))


def _amounts(cells: "Cells", column: int, what: str) -> tuple[Array, Array]:
    values, units = cells.amounts(column, what)
    cells.refuse((values < 0) | np.isinf(values), f"the {what} must be finite, and not negative")
    return values, units
