"""A table of changes: its columns, and the round of each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config import Config, seconds_of
from p2p.errors import quoted
from p2p.faults.membership import LATEST_ROUND
from p2p.graph.source import Source
from p2p.graph.tables.headings import END_NAMES, SOURCE_NAMES, TARGET_NAMES, WEIGHT_NAMES, is_time
from p2p.graph.tables.numbers import check_amounts, parse_numbers
from p2p.graph.tables.opening import open_table
from p2p.graph.tables.table import Table
from p2p.recordings.cells import Cells
from p2p.recordings.columns import CHANGE_NAMES, CHANGES, REWEIGHT, SECONDS_IN, Column, columns_of
from p2p.recordings.times import Timeline, look_like_a_clock, read_column, refuse_days_in_one_round

_EXPECTED = "expected the columns round, change, source, target, and perhaps weight"


@dataclass
class ChangeRows:
    """In the order in which they happen."""

    lines: Array
    rounds: Array
    kinds: Array
    sources: Any  # Arrow strings
    targets: Any
    weights: Array  # NaN where none is given
    reading: dict[str, Any]


@dataclass
class _Layout:
    time: Column | None
    change: int
    source: int
    target: int
    weight: int | None


def open_changes(source: Source) -> Table:
    table = open_table(source, [SOURCE_NAMES, TARGET_NAMES])
    if any(cell.strip().lower() in CHANGES for cell in table.header or []) and table.find(SOURCE_NAMES) is None:
        return open_table(source, [], header="no")
    return table


def read_rows(table: Table, config: Config) -> ChangeRows:
    cells = Cells(table, "changes")
    layout = _layout_of(table, cells)
    is_wide = cells.rows.widths > table.width if table.header else cells.rows.widths > layout.target + 2
    cells.refuse(is_wide, "this row has more fields than there are columns; names with blanks need quotes")
    kinds = _kinds(cells, layout.change)
    sources, targets = cells.text(layout.source), cells.text(layout.target)
    for names in (sources, targets):
        cells.refuse(pc.equal(names, "").to_numpy(zero_copy_only=False), "a page is missing")
        cells.refuse(pc.match_substring(names, "\0").to_numpy(zero_copy_only=False), "a name has a NUL; remove it")
    weights = _weights(cells, None if config.unweighted else layout.weight)
    if not config.unweighted:
        cells.refuse((kinds == REWEIGHT) & np.isnan(weights), "a new weight is missing")
    times, rounds, reading = _rounds(cells, layout.time, config)
    order = np.argsort(times, kind="stable")
    names = sources.take(order), targets.take(order)
    return ChangeRows(cells.rows.lines[order], rounds[order], kinds[order], *names, weights[order], reading)


def _layout_of(table: Table, cells: Cells) -> _Layout:
    says_how = [at for at in range(table.width) if (table.cells(at) or [""])[0].strip().lower() in CHANGES]
    if not table.header:
        change = says_how[0] if says_how else 1
        if change > 1 or not change + 3 <= table.width <= change + 4:
            raise cells.error(_EXPECTED)
        return _Layout(Column(0, "", "time") if change else None, change, change + 1, change + 2, change + 3)
    named = table.find(CHANGE_NAMES)
    if named is None and not says_how:
        raise cells.error(f"no column says add or remove; {_EXPECTED}")
    change = says_how[0] if named is None else named
    ends = next(((a, b) for a, b in (map(table.find, names) for names in END_NAMES) if None not in (a, b)), None)
    weight = table.find(WEIGHT_NAMES)
    others = [column for column in columns_of(table) if column.name and column.place not in (change, weight)]
    others = [column for column in others if column.place not in (ends or ())]
    times = [column for column in others if column.role in ("time", "start") or is_time(column.name)]
    others = [column for column in others if column not in times]
    if len(times) > 1:
        raise cells.error(f"both {quoted(times[0].name)} and {quoted(times[1].name)} could be the time; keep one")
    if ends is None and [column.role for column in others] in (["first", "second"], ["source", "target"]):
        ends, others = (others[0].place, others[1].place), []
    if ends is None:
        raise cells.error(f"no columns are called source and target; {_EXPECTED}")
    for column in others:
        if table.is_numeric(column.place) and not (times and weight is not None):
            raise cells.error(f"the column {quoted(column.name)} has numbers; call it round or weight, or remove it")
    return _Layout(times[0] if times else None, change, int(ends[0] or 0), int(ends[1] or 0), weight)


def _kinds(cells: Cells, column: int) -> Array:
    # A spreadsheet keeps + and - from being formulas with an apostrophe.
    words = pc.utf8_ltrim(pc.utf8_lower(cells.text(column)), "'").dictionary_encode()
    kinds = np.array([CHANGES.get(word, -1) for word in words.dictionary.to_pylist()])[words.indices.to_numpy()]
    if (kinds < 0).any():
        row = int(np.argmax(kinds < 0))
        raise cells.error(f"{quoted(cells.text(column)[row].as_py())} is not add, remove or reweight", row)
    return kinds


def _weights(cells: Cells, column: int | None) -> Array:
    weights = np.full(len(cells), np.nan)
    if column is not None:
        source, text = cells.table.source, cells.text(column)
        given = ~pc.is_in(pc.utf8_lower(text), pa.array(["", "na", "n/a", "nan", "-"], text.type)).to_numpy(
            zero_copy_only=False
        )
        lines = cells.rows.lines[given]
        numbers = parse_numbers(source, text.filter(given), lines, "weight", cells.table.delimiter)
        weights[given] = check_amounts(source, numbers, lines, "weight")
    return weights


def _rounds(cells: Cells, column: Column | None, config: Config) -> tuple[Array, Array, dict[str, Any]]:
    """Return the times, their rounds, and how the one became the other."""
    if column is None:
        return np.zeros(len(cells)), np.ones(len(cells), np.int64), {"unit": None, "step": None, "zero": None}
    times, unit, are_dates = read_column(cells, column)
    step = _step(cells, unit, config)
    if step and unit is None:
        refuse_days_in_one_round(cells, times, step)
    if step is None and unit in (None, "rounds") and not look_like_a_clock(times, 1):
        cells.refuse(times != times.round(), "rounds are whole numbers; for times, give --change-step")
        timeline = Timeline(1.0, 1.0, "rounds")
    elif step is None and np.ptp(times):
        raise cells.error("its times are not rounds; give --change-step, such as 1d, for how long a round lasts")
    elif step is None or are_dates or look_like_a_clock(times, step):
        timeline = Timeline(float(times.min()), step or 1.0, unit or "units of its time")
    else:
        # As in a trace: times count from 1 as rounds do, unless they start at 0, or are on the network's clock.
        counts_from_zero = times.min() < step or not config.change_step
        timeline = Timeline(0.0 if counts_from_zero else step, step, unit or "units of its time")
    rounds = np.floor(timeline.rounds_of(times)).clip(1)
    cells.refuse(rounds > LATEST_ROUND, f"this is past round {LATEST_ROUND:,}, the limit; give a larger --change-step")
    return times, rounds.astype(np.int64), {"unit": timeline.unit, "step": timeline.step, "zero": timeline.zero}


def _step(cells: Cells, unit: str | None, config: Config) -> float | None:
    """Return how much of the file's time a round lasts, if the settings say."""
    step = config.change_step
    if isinstance(step, str):
        if unit == "rounds":
            raise cells.error("its times are rounds, so --change-step must be a plain number")
        return seconds_of(step, "change_step") / SECONDS_IN[unit or "s"]
    if step is None and unit in SECONDS_IN and config.network.round:
        return config.network.round / SECONDS_IN[unit]
    return step
