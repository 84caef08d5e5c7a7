"""Faults in seconds, put into rounds. Round 1 starts at 0 s, and a fault takes every round that it touches."""

import math
from typing import Any

from p2p.errors import InputError

_LONGEST = 1e15


def rounds_in(seconds: float, length: float) -> float:
    # So that 0.3 / 0.1 is 3.
    return round(seconds / length, 9)


def in_rounds(faults: Any, length: float | None) -> Any:
    """Return the plain table `faults`, with `rounds` or `round` in place of each entry's `seconds`."""
    if not isinstance(faults, dict):
        return faults
    return {
        key: [_entry(f"faults.{key}[{at}]", each, length) for at, each in enumerate(value)]
        if isinstance(value, list | tuple)
        else value
        for key, value in faults.items()
    }


def _entry(key: str, entry: Any, length: float | None) -> Any:
    if not isinstance(entry, dict) or "seconds" not in entry:
        return entry
    entry = dict(entry)
    seconds = entry.pop("seconds")
    times = seconds if isinstance(seconds, list | tuple) else [seconds]
    if entry.keys() & {"rounds", "round"}:
        raise InputError(f"{key}: give its time in seconds or in rounds, not both")
    if len(times) not in (1, 2) or not all(map(_is_time, times)) or times[-1] < times[0]:
        raise InputError(f"{key}.seconds: {seconds!r} is not valid; give a start and an end, such as [2.0, 9.5]")
    if length is None:
        raise InputError(f"{key}.seconds: needs network.round, the seconds that a round lasts")
    first = math.floor(rounds_in(times[0], length)) + 1
    if len(times) == 1:
        return entry | {"round": first}
    entry["rounds"] = [first, math.ceil(rounds_in(times[1], length)) + 1 if times[1] > times[0] else first]
    if _is_time(period := entry.get("period")):
        if not rounds_in(period, length).is_integer():
            raise InputError(f"{key}.period: {period:g} s is no whole number of rounds of {length:g} s")
        entry["period"] = int(rounds_in(period, length))
    return entry


def _is_time(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < _LONGEST


def without_seconds(faults: Any) -> Any:
    """Return the table less its entries in seconds, which cannot be checked until the length of a round is known."""
    if not isinstance(faults, dict):
        return faults
    return {
        key: [each for each in value if not (isinstance(each, dict) and "seconds" in each)]
        if isinstance(value, list)
        else value
        for key, value in faults.items()
    }
