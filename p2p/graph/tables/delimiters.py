"""How lines of text fall into fields: the delimiter, and whether # and % start comments or names."""

import re
from collections.abc import Collection, Sequence

from p2p.graph.source import Source
from p2p.graph.tables.fields import BLANKS, split_text
from p2p.graph.tables.headings import heading
from p2p.graph.tables.numbers import is_number
from p2p.graph.tables.table import SAMPLE_ROWS

MOST_TITLES = 10
_DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": BLANKS}


def names_columns(row: list[str], known: Sequence[Collection[str]]) -> bool:
    return all({heading(cell) for cell in row} & set(names) for names in known)


def choose_delimiter(
    source: Source, head: bytes, known: Sequence[Collection[str]], name_marks: str
) -> tuple[str, list[list[str]], list[int]]:
    def sample(delimiter: str) -> tuple[str, list[list[str]], list[int]]:
        rows, _ = split_text(head, delimiter, name_marks=name_marks)
        count = min(len(rows), SAMPLE_ROWS + MOST_TITLES + 1)
        return delimiter, [rows.row(at) for at in range(count)], rows.lines[:count].tolist()

    if source.reading.delimiter != "auto":
        return sample(_DELIMITERS[source.reading.delimiter])
    if declared := re.match(rb"sep=([;,|\t])\n", head):
        return sample(declared[1].decode())
    samples = [sample(delimiter) for delimiter in _DELIMITERS.values()]
    for delimiter, rows, lines in samples[:-1]:
        if rows and len(rows[0]) > 1 < len(rows[-1]) and names_columns(rows[0], known):
            return delimiter, rows, lines
    # Else judge by the later rows: titles come first.
    tails = [rows[min(len(rows) // 2, MOST_TITLES) :] for _, rows, _ in samples]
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


def marks_in_names(source: Source, head: bytes) -> str:
    """Return which of # and % start names, as in hashtags and escaped URLs, to judge by the second field."""
    if source.reading.names == "text":
        return "#%"
    if re.search(rb"(?m)^[ \t]*\d+[\s,;|]+\d+\b", head) and not re.search(rb"(?m)^[^#%\d\s].*\n[^#%\d\s]", head):
        return ""
    second_fields = rb'(?m)^(?![#%%]+\s)[^\s,;|]+[ \t,;|]"?%s[^\s#%%]|^"%s\w'
    return "".join(mark for mark in "#%" if re.search(second_fields % (mark.encode(), mark.encode()), head))
