"""Splitting lines into fields.

Arrow's CSV reader cannot split on runs of blanks, skip comments or say which line a row came from.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.graph.names import Names
from p2p.graph.source import LONGEST_LINE, Source
from p2p.graph.tables.quotes import BLANKS, IF_IN_NAMES, QUOTE, STRAY_QUOTE, first_stray_quote
from p2p.jit import kernel

_SPACE, _TAB, _NEWLINE, _QUOTE, _HASH, _PERCENT = b' \t\n"#%'


@dataclass
class Rows:
    """Row i holds `fields[starts[i]:starts[i + 1]]`, trimmed, with no empty fields at its end."""

    fields: Any
    starts: Array
    lines: Array
    comments: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def row(self, at: int) -> list[str]:
        return self.fields[self.starts[at] : self.starts[at + 1]].to_pylist()

    def column(self, at: int) -> Any:
        """Return field `at` of every row, empty where a row is too short."""
        return self.fields.take(pa.array(self.starts[:-1] + at, mask=self.widths <= at)).fill_null("")

    def joined(self, start: int, delimiter: str) -> Any:
        """Return the rest of each row from a field on, delimiters and all."""
        tails = pc.list_slice(pa.LargeListArray.from_arrays(self.starts, self.fields), start)
        return pc.binary_join(tails, pa.scalar(delimiter, pa.large_string()))

    def typed(self, at: int) -> Any:
        """Text has no types. The rows of a frame give numbers here."""
        return self.column(at)

    def between(self, start: int, stop: int | None = None) -> "Rows":
        stop = len(self) if stop is None else stop
        starts = self.starts[start : stop + 1]
        fields = self.fields[starts[0] : starts[-1]]
        return Rows(fields, starts - starts[0], self.lines[start:stop], self.comments)


def split_text(
    text: bytes, delimiter: str, first_line: int = 1, keep_empty: bool = False, name_marks: str = ""
) -> tuple[Rows, int]:
    """Split whole lines. Also return the bytes used, which stop short of a quote left open.

    A line that starts with # or % is a comment. Of `name_marks`, that holds only if a blank follows.
    A quote among `name_marks` encloses nothing.
    """
    starts_names = np.zeros(256, np.bool_)
    starts_names[list(name_marks.encode())] = True
    packed, offsets, starts, lines, comments, used = _split(
        np.frombuffer(text, np.uint8), ord(delimiter), keep_empty, starts_names
    )
    return Rows(Names(packed, offsets).to_arrow(), starts, lines + first_line, comments), used


def row_batches(source: Source, delimiter: str, keep_empty: bool = False, name_marks: str = "") -> Iterator[Rows]:
    line, rest = 1, b""
    name_marks += QUOTE if source.reading.quotes == "text" else ""
    is_in_doubt = delimiter == "\t" and source.reading.quotes == "auto" and QUOTE not in name_marks
    for chunk in source.text():
        chunk = rest + chunk
        if is_in_doubt and (stray := first_stray_quote(chunk, delimiter)) is not None:
            raise source.error(line + stray, STRAY_QUOTE)
        rows, used = split_text(chunk, delimiter, line, keep_empty, name_marks)
        line, rest = line + chunk.count(b"\n", 0, used), chunk[used:]
        if len(rest) > LONGEST_LINE:
            break
        yield rows
    if rest:
        raise source.error(line, f"a quote opens here and never closes; is the file truncated? {IF_IN_NAMES}")


def all_rows(source: Source, delimiter: str = BLANKS, keep_empty: bool = False, name_marks: str = "") -> Rows:
    batches = list(row_batches(source, delimiter, keep_empty, name_marks))
    if not sum(map(len, batches)):
        raise source.error(None, "the file is empty")
    widths = np.concatenate([[0], *(batch.widths for batch in batches)])
    fields = pa.concat_arrays([batch.fields for batch in batches])
    lines = np.concatenate([batch.lines for batch in batches])
    return Rows(fields, np.cumsum(widths), lines, sum(batch.comments for batch in batches))


@kernel()
def _is_padding(byte: int, delimiter: int) -> bool:
    return byte == _SPACE or (byte == _TAB and delimiter != _TAB)


@kernel()
def _copy_field(text: Array, at: int, delimiter: int, encloses: bool, packed: Array, size: int) -> tuple[int, int, int]:
    """Copy one field. Return where it ends (-1 inside an open quote), the new size, and lines crossed."""
    crossed = 0
    if encloses and text[at] == _QUOTE:
        at += 1
        while text[at] != _QUOTE or text[at + 1] == _QUOTE:
            if text[at] == _NEWLINE:
                crossed += 1
                if at + 1 == len(text) or delimiter == _SPACE:
                    return -1, size, 0
            packed[size] = text[at]
            size += 1
            at += 2 if text[at] == _QUOTE else 1
        at += 1
    while text[at] != _NEWLINE and text[at] != delimiter and not (delimiter == _SPACE and text[at] == _TAB):
        packed[size] = text[at]
        size += 1
        at += 1
    return at, size, crossed


@kernel()
def _split(text: Array, delimiter: int, keep_empty: bool, starts_names: Array) -> tuple:
    line_count = np.count_nonzero(text == _NEWLINE)
    most_fields = line_count + np.count_nonzero((text == delimiter) | (text == _TAB))
    packed = np.empty(len(text), np.uint8)
    offsets = np.zeros(most_fields + 1, np.int64)
    starts = np.zeros(line_count + 1, np.int64)
    lines = np.empty(line_count, np.int64)
    at = line = rows = comments = used = 0
    while at < len(text):
        fields = kept = starts[rows]
        lines[rows] = line
        is_comment = False
        while True:
            while _is_padding(text[at], delimiter):
                at += 1
            first = fields == starts[rows]
            remark = delimiter == _SPACE and text[at] == _HASH and text[at + 1] == _SPACE
            marked = first and (text[at] == _HASH or text[at] == _PERCENT)
            if marked and starts_names[text[at]]:
                marked = text[at + 1] == _SPACE or text[at + 1] == _NEWLINE
            if remark or marked:
                is_comment = first
                while text[at] != _NEWLINE:
                    at += 1
                break
            start = offsets[fields]
            at, size, crossed = _copy_field(text, at, delimiter, not starts_names[_QUOTE], packed, start)
            if at < 0:
                return packed, offsets[: starts[rows] + 1], starts[: rows + 1], lines[:rows], comments, used
            line += crossed
            while size > start and (packed[size - 1] == _SPACE or packed[size - 1] == _TAB):
                size -= 1
            fields += 1
            offsets[fields] = size
            if size > start:
                kept = fields
            if text[at] == _NEWLINE:
                break
            at += 1
        comments += is_comment
        if kept > starts[rows] or (keep_empty and not is_comment):
            rows += 1
            starts[rows] = kept
        at += 1
        line += 1
        used = at
    return packed, offsets[: starts[rows] + 1], starts[: rows + 1], lines[:rows], comments, used
