"""Finding a text table's layout: its delimiter, any title, and its header."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from p2p.graph.source import Source
from p2p.graph.tables.fields import BLANKS, Rows, all_rows, row_batches, split_text
from p2p.graph.tables.numbers import is_number

_DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": BLANKS}
_SAMPLE_ROWS = 200
_MOST_TITLES = 10


def heading(text: str) -> str:
    """Reduce a column's name to what matters: `Source URL`, `source_url` and `SourceURL` are one."""
    return re.sub(r"[\W_]+", "", text.lower())


@dataclass
class Table:
    source: Source
    delimiter: str
    header: list[str] | None
    first_line: int  # where the data starts
    sample: list[list[str]]  # the first rows of data
    preamble: str  # everything above the data

    @property
    def width(self) -> int:
        return len(self.header) if self.header else max(map(len, self.sample), default=0)

    def find(self, names: Sequence[str]) -> int | None:
        """Return the column that has the earliest of `names`."""
        headings = [heading(name) for name in self.header or []]
        return next((headings.index(name) for name in names if name in headings), None)

    def columns_of(self, wanted: Sequence[Sequence[str]]) -> list[int]:
        """Find columns by name. With no such header, the table must have just these, in this order."""
        found = [column for names in wanted if (column := self.find(names)) is not None]
        if len(found) < len(wanted) and (self.width != len(wanted) or found != sorted(found)):
            raise self.source.error(self.first_line, f"expected the columns {', '.join(n[0] for n in wanted)}")
        return found if len(found) == len(wanted) else list(range(len(wanted)))

    def holds_remarks(self, column: int) -> bool:
        """Whether a named column has text, but no number, in the first rows."""
        cells = [row[column] for row in self.sample if column < len(row) and row[column]]
        ignored = bool(self.header and cells) and not any(map(is_number, cells))
        if ignored and self.header:
            self.source.note(f"column {self.header[column]!r} has no numbers, and was ignored")
        return ignored

    def batches(self) -> Iterator[Rows]:
        for rows in row_batches(self.source, self.delimiter):
            yield self._data(rows)

    def rows(self) -> Rows:
        rows = self._data(all_rows(self.source, self.delimiter))
        if not len(rows):
            raise self.source.error(None, "the file has a header but no rows")
        return rows

    def _data(self, rows: Rows) -> Rows:
        return rows.between(int(rows.lines.searchsorted(self.first_line)))


def open_table(source: Source, known: Sequence[Collection[str]], header: str = "auto") -> Table:
    """Work out the layout from the first rows. A row with a name from each of `known` is a header."""
    head = b""
    for chunk in source.text():
        head += chunk
        if re.search(rb"^[ \t]*[^#%\s]", chunk, re.MULTILINE):
            break
    first_row = re.search(rb"^[ \t]*[^#%\s]", head, re.MULTILINE)
    if first_row is None:
        raise source.error(None, "the file is empty" + (", but for comments" if head.strip() else ""))
    head = head[: head.find(b"\n", first_row.start() + (1 << 18)) + 1 or None]
    delimiter, rows, lines = _choose_delimiter(source, head, known)
    if not rows:
        raise source.error(None, "the file is empty, or a quote never closes")

    named = [at for at, row in enumerate(rows[:_MOST_TITLES]) if _names_columns(row, known)]
    # A title can hold the same words as the header below it.
    named = [at for at in named if at + 1 == len(rows) or _could_head(rows[at], rows[at + 1 :], delimiter)]
    if named and header != "no":
        start, has_header = named[0], True
    else:
        start = _count_titles(rows)
        has_header = header == "yes" or (header == "auto" and _is_header(rows[start], rows[start + 1 :]))
    if start and not has_header and not rows[0][0].startswith("sep="):
        source.note(f"line {lines[0]} was taken as a title")
    data = start + has_header
    first_line = lines[data] if data < len(rows) else lines[-1] + 1
    preamble = b"\n".join(head.split(b"\n", first_line)[: first_line - 1]).decode()
    return Table(source, delimiter, rows[start] if has_header else None, first_line, rows[data:], preamble)


def _names_columns(row: list[str], known: Sequence[Collection[str]]) -> bool:
    return all({heading(cell) for cell in row} & set(names) for names in known)


def _choose_delimiter(
    source: Source, head: bytes, known: Sequence[Collection[str]]
) -> tuple[str, list[list[str]], list[int]]:
    def sample(delimiter: str) -> tuple[str, list[list[str]], list[int]]:
        rows, _ = split_text(head, delimiter)
        count = min(len(rows), _SAMPLE_ROWS)
        return delimiter, [rows.row(at) for at in range(count)], rows.lines[:count].tolist()

    if source.reading.delimiter != "auto":
        return sample(_DELIMITERS[source.reading.delimiter])
    if declared := re.match(rb"sep=([;,|\t])\n", head):
        return sample(declared[1].decode())
    samples = [sample(delimiter) for delimiter in _DELIMITERS.values()]
    for delimiter, rows, lines in samples[:-1]:
        if rows and len(rows[0]) > 1 < len(rows[-1]) and _names_columns(rows[0], known):
            return delimiter, rows, lines
    # Else judge by the later rows: titles come first.
    tails = [rows[min(len(rows) // 2, _MOST_TITLES) :] for _, rows, _ in samples]
    by_blanks = tails[-1]
    only_decimal_commas = by_blanks and all(
        len(row) > 1
        and all(re.fullmatch(r"[^,;|]*|[+-]?[\d.]+,\d+([eE][+-]?\d+)?", cell) for cell in row)
        and "," not in row[0]
        for row in by_blanks
    )
    scores = [sum(len(row) > 1 for row in tail) / max(len(tail), 1) for tail in tails]
    if only_decimal_commas and scores[0] < 1 and not _has_commas_only(samples[2][1], samples[-1][1]):
        return samples[-1]
    if scores[0] == 1 and all(row and all(map(is_number, row)) for row in samples[-1][1] or [[]]):
        # Numbers lined up with runs of tabs.
        return samples[-1]
    return samples[scores.index(max(scores)) if max(scores) else 0]


def delimiter_of_lists(source: Source) -> str:
    """Rows of any length give no layout to go by, so take the first delimiter that occurs."""
    if source.reading.delimiter != "auto":
        return _DELIMITERS[source.reading.delimiter]
    head = re.sub(rb"(?m)^[ \t]*[#%].*", b"", next(source.text(), b"")[: 1 << 18])
    blanks = re.search(rb"[^\s,;] +[^\s,;]", head)
    return BLANKS if blanks and b"\t" not in head else next((mark for mark in "\t;," if mark.encode() in head), BLANKS)


def _has_commas_only(by_commas: list[list[str]], by_blanks: list[list[str]]) -> bool:
    """A row that only commas split, such as `name,count` above `Journal 1,49`, settles it."""
    return any(len(commas) > 1 == len(blanks) for commas, blanks in zip(by_commas, by_blanks))


def _could_head(row: list[str], below: list[list[str]], delimiter: str) -> bool:
    return delimiter != BLANKS or len(row) <= max(map(len, below))


def _count_titles(rows: list[list[str]]) -> int:
    """Count the rows of prose on top. A short row that could be data is left, to be refused."""
    usual = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    for count, row in enumerate(rows[: min(_MOST_TITLES, len(rows) - 1)]):
        if len(row) == usual or is_number(row[0]):
            break
        below = [other for other in rows[count + 1 :] if len(other) == usual]
        headed = bool(below) and _is_header(below[0], below[1:])
        numeric = all(is_number(other[0]) for other in below)
        if not (headed or numeric or (len(row) == 1 and re.search(r" |^sep=", row[0]))):
            break
        if count + 1 < len(rows) and len(rows[count + 1]) == usual:
            return count + 1
    return 0


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    """A row of words above a column of numbers, or of URLs, is a header."""
    if not below or any(is_number(cell) or "://" in cell or cell == "{}" for cell in row):
        return False
    columns = [[other[at] for other in below if at < len(other)] for at in range(len(row))]
    if row[0] and any(row[0] in column for column in columns[:2]):
        return False
    return any(column and all(is_number(cell) or "://" in cell for cell in column) for column in columns)
