"""The cells of a trace, a map or changes, as people write them: with units, as dates, or as a dash for nothing."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.errors import quoted
from p2p.graph.tables.numbers import as_ids, is_text, parse_numbers
from p2p.graph.tables.table import Table
from p2p.recordings.columns import SECONDS_IN, STATES, UNIT_OF

_NOTHING = ["", "-", "--", "\u2013", "\u2014", "x", "na", "n/a", "nan", "null", "none", "?"]
_WITH_UNIT = r"^(?P<number>.*?[\d.])\s*(?P<unit>[a-zµμ]*)$"
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(.*)")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)\b(.*)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]{{3,9}}, )?(?:(\d\d?)[ -])?({'|'.join(_MONTHS)})[a-z]*\.?[ -](?:(\d\d?),? )?(\d{{4}}),?(.*)",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")


class Cells:
    """All rows of a table. A refusal names the `setting` that gave the file, and the line."""

    def __init__(self, table: Table, setting: str) -> None:
        self.table, self.setting, self.rows = table, setting, table.rows()

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, problem: str, row: int | None = None) -> Exception:
        line = self.table.first_line if row is None else self.rows.lines[row]
        return self.table.source.error(line, f"{self.setting}: {problem}")

    def refuse(self, wrong: Array, problem: str) -> None:
        if wrong.any():
            raise self.error(problem, int(np.argmax(wrong)))

    def text(self, column: int) -> Any:
        cells = self.rows.column(column)
        return pc.utf8_trim_whitespace(cells if is_text(cells) else cells.cast(pa.string()))

    def names(self, column: int) -> Array:
        names = np.array(as_ids(self.table.source, self.text(column)).to_pylist(), str)
        self.refuse(names == "", "a name is missing")
        return names

    def states(self, column: int) -> Array:
        """Return whether each row says up."""
        words, which = np.unique(np.char.lower(self.names(column)), return_inverse=True)
        for at, word in enumerate(words.tolist()):
            if word not in STATES:
                raise self.error(f"the status {quoted(word)} is neither up nor down", int(np.argmax(which == at)))
        return np.array([STATES[word] for word in words.tolist()])[which]

    def amounts(self, column: int, what: str) -> tuple[Array, Array]:
        """Return numbers, with NaN for nothing, and the seconds in each one's own unit, with NaN for none."""
        text = pc.utf8_lower(self.text(column))
        text = pc.if_else(pc.is_in(text, pa.array(_NOTHING, text.type)), "nan", text)
        parts = pc.extract_regex(text, _WITH_UNIT)
        suffixes = pc.struct_field(parts, "unit").fill_null("").dictionary_encode()
        known = [SECONDS_IN.get(UNIT_OF.get(word, ""), np.nan) for word in suffixes.dictionary.to_pylist()]
        units = np.array(known)[suffixes.indices.to_numpy()]
        numbers = pc.if_else(pa.array(np.isnan(units)), text, pc.struct_field(parts, "number"))
        return parse_numbers(self.table.source, numbers, self.rows.lines, what, self.table.delimiter), units

    def dates(self, column: int) -> Array | None:
        """Return seconds, if the column holds dates or times of day. Those with no zone are taken as they stand."""
        encoded = self.text(column).dictionary_encode()
        texts, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if not any(pattern.match(texts[0]) for pattern in (_DATE, _DAY_OR_MONTH_FIRST, _NAMED_MONTH, _TIME_OF_DAY)):
            return None
        seconds = np.array([_seconds_of(text) for text in _with_years_first(texts)])[which]
        if np.isnan(seconds).any():
            row = int(np.argmax(np.isnan(seconds)))
            raise self.error(f"{quoted(texts[which[row]])} is no sure date; write it as 2024-03-05 09:00:00", row)
        return seconds


def _with_years_first(texts: list[str]) -> list[str]:
    """05/03/2024 stays as it is, unless another date of the column shows which part is the day. Dots put it first."""
    found = [match for text in texts if (match := _DAY_OR_MONTH_FIRST.fullmatch(text))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    month_first = any(int(match[3]) > 12 for match in found)

    def rewritten(text: str) -> str:
        if (match := _DAY_OR_MONTH_FIRST.fullmatch(text)) and day_first != month_first and len(match[4]) == 4:
            day, month = match.group(1, 3) if day_first else match.group(3, 1)
            return f"{match[4]}-{month}-{day}{match[5]}"
        if (match := _NAMED_MONTH.fullmatch(text)) and bool(match[1]) != bool(match[3]):
            return f"{match[4]}-{_MONTHS.index(match[2].lower()) + 1}-{match[1] or match[3]}{match[5]}"
        return text

    return [rewritten(text) for text in texts]


def _seconds_of(text: str) -> float:
    if time := _TIME_OF_DAY.fullmatch(text):
        return 3600 * int(time[1]) + 60 * int(time[2]) + float(time[3] or 0)
    if not (date := _DATE.fullmatch(text)):
        return np.nan
    rest = re.sub(r"^([ T])(\d:)", r"\g<1>0\2", date[4]).removesuffix(" UTC").removesuffix(" GMT")
    try:
        moment = datetime.fromisoformat(f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}{rest}")
    except ValueError:
        return np.nan
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
