"""A table, wherever it came from: a header, a sample of rows to judge by, and all rows in batches."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from p2p.graph.source import Source
from p2p.graph.tables.headings import INDEX_NAMES, heading
from p2p.graph.tables.numbers import is_number

SAMPLE_ROWS = 200


@dataclass
class Table:
    """Batches have `lines`, `widths` and `comments`, and give a `column` as text or `typed`."""

    source: Source
    header: list[str] | None
    sample: list[list[str]]  # the first rows of data, as text
    is_short: bool  # the sample is all of it
    delimiter: str = "\t"
    first_line: int = 1  # where the data starts
    preamble: str = ""  # everything above the data
    # The rows above the data that are neither comments nor the header, by what they are.
    skipped: dict[str, int] = field(default_factory=dict)

    # The table's other files, after this one.
    more_files: list[str] = field(default_factory=list)

    def batches(self, columns: Collection[int] | None = None) -> Iterator[Any]:
        """Yield the rows of data. Only `columns` need be read."""
        raise NotImplementedError

    def rows(self) -> Any:
        """Return all rows as one batch."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        return len(self.header) if self.header else max(map(len, self.sample), default=0)

    @property
    def has_index(self) -> bool:
        """Whether the first column is a data frame's row labels."""
        return self.header is not None and self.width > 1 and heading(self.header[0]) in INDEX_NAMES

    def cells(self, column: int) -> list[str]:
        """Return what the sample has in a column."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]

    def is_numeric(self, column: int) -> bool:
        cells = self.cells(column)
        return bool(cells) and all(map(is_number, cells))

    def counts_rows(self, column: int) -> bool:
        """Whether a column goes 0, 1, 2 or 1, 2, 3."""
        return any(self.cells(column) == [str(start + at) for at in range(len(self.sample))] for start in (0, 1))

    def name_of(self, column: int) -> str:
        """Return a column as a message calls it, and as a flag takes it."""
        name = self.header[column] if self.header and column < len(self.header) else ""
        return repr(name[:100]) if name and not name.isdigit() else str(column + 1)

    def find(self, names: Sequence[str]) -> int | None:
        """Return the column that has the earliest of `names`."""
        headings = [heading(name) for name in self.header or []]
        return next((headings.index(name) for name in names if name in headings), None)

    def columns_of(self, wanted: Sequence[Sequence[str]]) -> list[int]:
        """Find columns by name. With no such header, the table must have just these, in this order."""
        found = [column for names in wanted if (column := self.find(names)) is not None]
        if len(found) == len(wanted):
            return found
        if self.width - self.has_index != len(wanted) or found != sorted(found):
            raise self.source.error(self.first_line, f"expected the columns {', '.join(n[0] for n in wanted)}")
        return list(range(self.has_index, self.width))

    def holds_remarks(self, column: int) -> bool:
        """Whether a named column has text, but no number, in the first rows."""
        cells = self.cells(column)
        ignored = bool(self.header and cells) and not any(map(is_number, cells))
        if ignored:
            self.source.note(f"column {self.name_of(column)} has no numbers, and was ignored")
        return ignored
