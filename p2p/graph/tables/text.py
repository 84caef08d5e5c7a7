"""Finding a text table's layout: any title, its header, and where its data starts."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from p2p.graph.source import Source
from p2p.graph.tables.delimiters import MOST_TITLES, choose_delimiter, marks_in_names, names_columns
from p2p.graph.tables.fields import BLANKS, Rows, all_rows, row_batches, split_text
from p2p.graph.tables.headings import heading
from p2p.graph.tables.numbers import is_number
from p2p.graph.tables.quotes import IF_IN_NAMES, QUOTE, are_quotes_text
from p2p.graph.tables.table import SAMPLE_ROWS, Table

_SAMPLE_BYTES = 1 << 18
# Headers that say nothing of direction, or that a tool makes up. Reduced, and joined by a blank.
_USUAL_HEADERS = re.compile(
    r"u v|i j|caller callee|parent child|head tail|sender (receiver|recipient)|follower follow(ee|ed)"
    r"|([a-z]+)(0 \3[1]|1 \3[2])|([a-z]{3,})a \5b"
)


@dataclass
class TextTable(Table):
    name_marks: str = ""
    sample_lines: Sequence[int] = ()

    def batches(self, columns: Collection[int] | None = None) -> Iterator[Rows]:
        above = self._comments_above()
        for rows in row_batches(self.source, self.delimiter, name_marks=self.name_marks):
            counted = min(above, rows.comments)
            rows.comments, above = rows.comments - counted, above - counted
            yield self._data(rows)

    def rows(self) -> Rows:
        rows = self._data(all_rows(self.source, self.delimiter, name_marks=self.name_marks))
        if not len(rows):
            raise self.source.error(None, "the file has a header but no rows")
        rows.comments = max(rows.comments - self._comments_above(), 0)
        return rows

    def skip(self, count: int, reason: str) -> None:
        """Take the first rows for something other than data."""
        self.sample = self.sample[count:]
        self.sample_lines = self.sample_lines[count:]
        self.first_line, self.skipped[reason] = self.sample_lines[0], count

    def _comments_above(self) -> int:
        return len(re.findall(r"^[ \t]*[#%]", self.preamble, re.MULTILINE))

    def _data(self, rows: Rows) -> Rows:
        return rows.between(int(rows.lines.searchsorted(self.first_line)))


def head_of(source: Source) -> tuple[bytes, bool]:
    """Return the text up to a good way past its opening comments, and whether that is all of it."""
    head, start = b"", None
    for chunk in source.text():
        if start is None and (first_row := re.search(rb"(?m)^[ \t]*[^#%\s]", chunk)):
            start = len(head) + first_row.start()
        head += chunk
        if start is not None and (end := head.find(b"\n", start + _SAMPLE_BYTES) + 1):
            return head[:end], False
    return head, True


def open_text(source: Source, known: Sequence[Collection[str]], header: str = "auto", marks: str = "") -> TextTable:
    """Work out the layout from the first rows. A row with a name from each of `known` is a header.

    `marks` are those of # and % that names are known to start with.
    """
    head, is_whole = head_of(source)
    marks += marks_in_names(source, head)
    marks += QUOTE if _has_quotes_as_text(source, head, known, marks) else ""
    delimiter, rows, lines = choose_delimiter(source, head, known, marks)
    if not rows:
        if re.search(rb"(?m)^[ \t]*[^#%\s]", head):
            raise source.error(None, f"the file is empty, or a quote never closes. {IF_IN_NAMES}")
        raise source.error(None, "the file is empty, but for comments" if head.strip() else "the file is empty")
    if header != "no" and (numbered := _header_of_row_numbers(head, delimiter, rows, lines, known)):
        at = bisect_left(lines, numbered[0])
        lines.insert(at, numbered[0])
        rows.insert(at, numbered[1])
    named = [at for at, row in enumerate(rows[:MOST_TITLES]) if names_columns(row, known)]
    # A title can hold the same words as the header below it.
    named = [at for at in named if at + 1 == len(rows) or _could_head(rows[at], rows[at + 1 :], delimiter)]
    if named and header != "no":
        start, has_header = named[0], True
    else:
        start = 0 if _lacks_a_corner(rows[0], rows[1:]) else _count_titles(rows)
        has_header = header == "yes" or (header == "auto" and _is_header(rows[start], rows[start + 1 :], known))
    if start and not has_header and not rows[0][0].startswith("sep="):
        source.note(f"line {lines[0]} was taken as a title")
    data = start + has_header
    names = rows[start] if has_header else None
    if names and _lacks_a_corner(names, rows[data:]):
        names = ["", *names]
    first_line = lines[data] if data < len(rows) else lines[-1] + 1
    preamble = b"\n".join(head.split(b"\n", first_line)[: first_line - 1]).decode()
    sample = slice(data, data + SAMPLE_ROWS)
    is_short = is_whole and len(rows) <= sample.stop
    skipped = {"a title": start}
    return TextTable(
        source, names, rows[sample], is_short, delimiter, first_line, preamble, skipped, [], marks, lines[sample]
    )


def _has_quotes_as_text(source: Source, head: bytes, known: Sequence[Collection[str]], marks: str) -> bool:
    if source.reading.quotes != "auto" or QUOTE.encode() not in head:
        return source.reading.quotes == "text"
    delimiters = {choose_delimiter(source, head, known, each)[0] for each in (marks, marks + QUOTE)}
    if is_text := all(are_quotes_text(head, delimiter) for delimiter in delimiters):
        source.note("some quotes enclose no field, so all were read as part of the text; see --quotes")
    return is_text


def _header_of_row_numbers(
    head: bytes, delimiter: str, rows: list[list[str]], lines: list[int], known: Sequence[Collection[str]]
) -> tuple[int, list[str]] | None:
    """A header whose first heading is # looks like a comment. Return its line, and its names as over an index."""
    top = head.split(b"\n", MOST_TITLES)[:MOST_TITLES] if delimiter != BLANKS else []
    for line, text in enumerate(top, 1):
        below, is_quoted = rows[bisect_left(lines, line) :], b"".join(top[: line - 1]).count(b'"') % 2
        if line in lines or is_quoted or not below or not re.match(rb" *# *" + re.escape(delimiter.encode()), text):
            continue
        split, _ = split_text(text.replace(b"#", b"", 1) + b"\n", delimiter)
        names, numbers = split.row(0) if len(split) else [], [row[0] for row in below]
        are_row_numbers = all(map(is_number, numbers)) and len(set(numbers)) == len(numbers)
        if (are_row_numbers or names_columns(names, known)) and _fills(names, below):
            return line, names
    return None


def _fills(names: list[str], rows: list[list[str]]) -> bool:
    """A comment `# from to`, with tabs, has one field more than its rows. A wide export may end in empty columns."""
    widest = max(map(len, rows))
    return len(names) == widest > 1 or len(names) > max(widest, 5)


def _lacks_a_corner(row: list[str], below: list[list[str]]) -> bool:
    """R writes row names, and no heading for them. They count up, or they repeat the header, as in a matrix."""
    if not below or len(row) < 2 or any(len(other) != len(row) + 1 for other in below):
        return False
    side = [other[0] for other in below]
    is_numbered = all(map(str.isdigit, side)) and len(set(side)) == len(side) and not any(map(is_number, row))
    return is_numbered or [name.lower() for name in side[: len(row)]] == [name.lower() for name in row[: len(side)]]


def _could_head(row: list[str], below: list[list[str]], delimiter: str) -> bool:
    return delimiter != BLANKS or len(row) <= max(map(len, below))


def _count_titles(rows: list[list[str]]) -> int:
    """Count the rows of prose on top. A short row that could be data is left, to be refused."""
    usual = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    for count, row in enumerate(rows[: min(MOST_TITLES, len(rows) - 1)]):
        if len(row) == usual or is_number(row[0]):
            break
        below = [other for other in rows[count + 1 :] if len(other) == usual]
        headed = bool(below) and _is_header(below[0], below[1:], [])
        numeric = all(is_number(other[0]) for other in below)
        if not (headed or numeric or (len(row) == 1 and re.search(r" |^sep=", row[0]))):
            break
        if count + 1 < len(rows) and len(rows[count + 1]) == usual:
            return count + 1
    return 0


def _is_header(row: list[str], below: list[list[str]], known: Sequence[Collection[str]]) -> bool:
    if not below:
        return False
    columns = [[other[at] for other in below if at < len(other)] for at in range(len(row))]
    if _lacks_a_corner(row, below) or (not row[0] and len(row) > 1 and all(columns[0])):
        return True
    # Ids above a matrix with no self-loops.
    if (
        len(set(row)) == len(row) >= max(len(below), 3)
        and len(below) >= min(len(row), 20)
        and all(map(str.isdigit, row))
    ):
        diagonal = [other[at] if at < len(other) else "" for at, other in enumerate(below)]
        if all(re.fullmatch(r"0(\.0*)?", cell) for cell in diagonal):
            return True
    # pandas calls its columns 0, 1, 2 until they are given names.
    if row == [str(at) for at in range(len(row))]:
        return not any(cell.isdigit() for column in columns[:2] for cell in column) or (
            not any(map(is_number, columns[0])) and row[0] not in columns[min(1, len(row) - 1)]
        )
    if row[1:] == ["0"] and known and heading(row[0]) in known[0]:
        return True
    if any(is_number(cell) or "://" in cell for cell in row):
        return False
    if any(row[0] in column for column in columns[:2]):
        return False
    # A row of words above a column of numbers, or of URLs.
    if any(column and all(is_number(cell) or "://" in cell for cell in column) for column in columns):
        return True
    names = {cell for column in columns[:2] for cell in column}
    is_usual = bool(_USUAL_HEADERS.fullmatch(" ".join(map(heading, row[:2]))))
    is_numbered_alike = row[0][-1:].isdigit() and shape_of(row[0]) in map(shape_of, names)
    return is_usual and not names & set(row) and not is_numbered_alike


def shape_of(name: str) -> str:
    """Reduce a name to its kind: `p1` and `p27` are of one kind, and so are all single letters."""
    return "" if len(name) == 1 else re.sub(r"\d+", "0", name)
