"""The times of a trace, and the rounds that they fall in."""

from dataclasses import dataclass

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError, quoted
from p2p.recordings.cells import Cells
from p2p.recordings.columns import SECONDS_IN, Column
from p2p.recordings.layout import Layout

# Times this many rounds from 0, and further from it than from each other, are those of a clock.
_FAR = 1e6
# So are seconds since 1970, however long a round is.
_SECONDS_TO_1973 = 1e8

# A spreadsheet counts days from 1900. These are 1968 and 2064.
_SERIAL_DAYS = (25_000, 60_000)


@dataclass
class Times:
    starts: Array
    ends: Array | None  # None for instants and events
    unit: str | None  # None if the file does not say
    are_dates: bool


def read_times(cells: Cells, layout: Layout) -> Times:
    starts, unit, are_dates = read_column(cells, layout.start)
    later = layout.end or layout.length
    if later is None:
        return Times(starts, None, unit, are_dates)
    values, later_unit, ends_are_dates = read_column(cells, later)
    if layout.end and ends_are_dates != are_dates:
        raise cells.error("one of the start and the end is a date, and the other a number")
    if later_unit != unit and unit in SECONDS_IN and later_unit in SECONDS_IN:
        values = values * SECONDS_IN[later_unit] / SECONDS_IN[unit]
    elif (
        later_unit != unit
        and (are_dates or "rounds" in (unit, later_unit))
        and not (unit == "rounds" and not later_unit)
    ):
        raise cells.error(f"the unit of {quoted(later.name)} is unclear; name it in the heading, as in duration_s")
    return Times(starts, values if layout.end else starts + values, unit or later_unit, are_dates)


def read_column(cells: Cells, column: Column) -> tuple[Array, str | None, bool]:
    if (dates := cells.dates(column.place)) is not None:
        return dates, "s", True
    values, own_units = cells.amounts(column.place, "time")
    cells.refuse(~((values >= 0) & (values < 2**62)), "times are finite, and not negative")
    if np.isnan(own_units).all():
        return values, column.unit, False
    cells.refuse(np.isnan(own_units), "this time has no unit, and others have")
    return values * own_units, "s", False


@dataclass
class Timeline:
    """Time `zero` is the start of round 1."""

    zero: float
    step: float
    unit: str

    def rounds_of(self, times: Array) -> Array:
        """Return rounds with fractions."""
        # So that 0.3 / 0.1 is 3.
        return ((times - self.zero) / self.step).round(9) + 1


def look_like_a_clock(times: Array, step: float) -> bool:
    return bool(times.min() > max(min(_FAR * step, _SECONDS_TO_1973), np.ptp(times)))


def refuse_days_in_one_round(cells: Cells, times: Array, step: float) -> None:
    if _SERIAL_DAYS[0] < times.min() < _SERIAL_DAYS[1] and 0 < np.ptp(times) < step:
        raise cells.error("its times look like a spreadsheet's days, all in one round; write them as 2024-03-05 09:00")


def timeline_of(cells: Cells, times: Times, config: Config, notes: list[str]) -> tuple[Timeline, tuple[float, float]]:
    """Return how times become rounds, and the span of time that is played."""
    every = times.starts if times.ends is None else np.concatenate([times.starts, times.ends])
    step, unit, on_the_clock = config.faults.trace_step, times.unit or "units of its time", False
    if step is None and times.unit in SECONDS_IN and config.network.round:
        step, on_the_clock = config.network.round / SECONDS_IN[times.unit], True
    elif step is None and times.unit in (None, "rounds"):
        cells.refuse(
            (every != every.round()).reshape(-1, len(cells)).any(axis=0),
            "rounds are whole numbers; for times, give faults.trace_step",
        )
        step, unit = 1.0, "rounds"
    elif step is None:
        gaps = np.diff(np.unique(every))
        step = float(gaps.min()) if times.ends is None and len(gaps) else 1.0
        notes.append(
            f"a round is taken to last {step:g} {unit} of the trace; faults.trace_step or network.round sets that"
        )
    first = float(every.min())
    if times.unit is None and step <= 1:
        refuse_days_in_one_round(cells, every, step)
    is_of_a_clock = times.are_dates or look_like_a_clock(every, step)
    start, end = config.faults.trace_window or (0.0, np.inf)
    if is_of_a_clock and (end <= first or not start):
        notes.append(f"the trace's first time, {first:.15g}, is taken as its time 0")
        start, end = start + first, end + first if end <= first else end
    if not start and not on_the_clock and first < step:
        notes.append("the trace starts at time 0, so that is round 1")
    if np.ptp(every) / step >= 2**52 or (first - start) / step >= 2**52:
        raise InputError(
            f"{cells.table.source.path}: faults.trace: that is too many rounds; give a larger faults.trace_step"
        )
    # Else time counts as rounds do, from 1.
    starts_round_1 = start > 0 or on_the_clock or first < step
    return Timeline(start if starts_round_1 else step, step, unit), (start, end)
