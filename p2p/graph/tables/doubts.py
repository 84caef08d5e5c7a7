"""Checks of a reading against all that was read. Each refuses, or leaves a note."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import LinkList
from p2p.graph.tables.columns import Columns
from p2p.graph.tables.numbers import first_true, is_number
from p2p.graph.tables.table import Table
from p2p.graph.tables.text import TextTable, head_of, shape_of

# How R, pandas, Python and databases write that there is no value.
MISSING = ["NA", "N/A", "NaN", "nan", "<NA>", "None", "NULL", "null", "\\N"]
_AS_WRITTEN = "give --names text"
_SECONDS_1990, _SECONDS_2060 = 6.3e8, 2.9e9


def check_names(table: Table, links: LinkList, all_lines: Array, comments: int) -> None:
    """`all_lines` has the line of each link."""
    source, names = table.source, links.names.to_arrow()
    if source.reading.names == "text" or not isinstance(table, TextTable):
        return

    def lines_with(wanted: Any) -> Array:
        is_wanted = np.array(pc.is_in(names, wanted))
        return all_lines[is_wanted[links.sources] | is_wanted[links.targets]]

    missing = names.filter(pc.is_in(names, pa.array(MISSING)))
    # Among the codes of countries, it is Namibia.
    if missing.to_pylist() == ["NA"] and pc.all(pc.match_substring_regex(names, "^[A-Z]{2}$")).as_py():
        source.note("NA was read as a name, like the others of two capitals")
    elif len(missing):
        problem = (
            f"{quoted(missing[0].as_py())} marks a missing value; remove the row or, if it is a page, {_AS_WRITTEN}"
        )
        raise source.error(lines_with(missing[:1])[0], problem)
    words = names.filter(pc.invert(pc.match_substring_regex(names, r"^-?\d+(\.0+)?$")))
    if 0 < len(words) <= 2 < len(names) - len(words) and len(lines := lines_with(words)) == 1:
        way_out = "give --header yes if it is a header, or" if lines[0] == table.first_line else "mend the row, or"
        problem = f"every id is a number but {quoted(words[0].as_py())}; {way_out}, if it is a page, {_AS_WRITTEN}"
        raise source.error(lines[0], problem)
    if len(words):
        _check_comments(table, names, comments)


def _check_comments(table: TextTable, names: Any, comments: int) -> None:
    """A comment in the shape of a link may be one, from a page whose name starts with # or %."""
    way_out = f"if so, {_AS_WRITTEN}; else put a blank after the comment's mark"
    for mark in set("#%") - set(table.name_marks):
        if comments and (marked := first_true(pc.starts_with(names, mark))) is not None:
            problem = f"{quoted(names[marked].as_py())} is a page, so lines that start with {mark} may be links"
            raise table.source.error(None, f"{problem}; {way_out}")
        gap = "[ \t]+" if table.delimiter == " " else re.escape(table.delimiter)
        field = f"[^\n{table.delimiter}\t]+"
        shape = rf"(?m)^{mark}(?![\s#%])({field}){gap}({field})" + f"{gap}{field}" * (table.width - 2) + "$"
        text = head_of(table.source)[0].decode()
        for comment in list(re.finditer(shape, text))[:100]:
            source_is_page, target_is_page = (pc.index(names, name).as_py() >= 0 for name in comment.groups())
            # Inside quotes, a line may start with anything.
            is_quoted = text.count('"', 0, comment.start()) % 2 and '"' not in table.name_marks
            if target_is_page and not source_is_page and not is_quoted:
                line = text.count("\n", 0, comment.start()) + 1
                raise table.source.error(line, f"{quoted(comment[0])} may be a link, and no comment; {way_out}")


def check_first_row(table: Table, links: LinkList, options: GraphOptions) -> None:
    """Two names that no other link has may be the names of the columns."""
    if options.header != "auto" or options.names != "auto" or not len(links.sources):
        return
    if (
        not isinstance(table, TextTable)
        or table.header
        or len(table.sample) < 3
        or any(map(is_number, table.sample[0]))
    ):
        return
    uses = np.bincount(np.concatenate([links.sources, links.targets]))
    is_alone = (uses[links.sources] == 1) & (uses[links.targets] == 1)
    if not is_alone[0]:
        return
    first = quoted(" ".join(table.sample[0]))
    shapes = {shape_of(name) for row in table.sample[1:] for name in row[:2]}
    is_like_the_rest = shape_of(table.sample[0][0]) in shapes or "/" in first or "." in first
    if is_like_the_rest or is_alone[1:].any():
        table.source.note(f"{first} was read as a link; if it names the columns, give --header yes")
    else:
        problem = f"no other link has the pages {first}. If they name the columns, give --header yes; else --header no"
        raise table.source.error(table.first_line, problem)


def refuse_links_in_columns(table: Table, options: GraphOptions) -> None:
    """PyTorch Geometric's `edge_index` is a row of sources and a row of targets, perhaps with one of weights."""
    if options.source_column or options.format == "matrix" or len(table.sample) > 3 or table.width < 4:
        return
    is_unnamed = not table.header or all(map(str.isdigit, table.header[1:]))
    rows = len(table.sample) if table.is_short else sum(map(len, table.batches()))
    is_even = all(len(row) == table.width for row in table.sample)
    are_numbers = all(is_number(cell) for row in table.sample for cell in row[1:])
    names_repeat = any(len(set(row)) < len(row) for row in table.sample) and not any(map(is_number, table.cells(2)))
    if is_unnamed and is_even and (are_numbers or names_repeat) and (rows == 2 or (rows == 3 and table.width > 4)):
        problem = "may be a row of sources and a row of targets; if so, save it transposed, with a link a row"
        raise table.source.error(None, f"{problem}. If it has that, give --source-column 1 --target-column 2")


def note_separate_ends(table: Table, columns: Columns, links: LinkList) -> None:
    # Nearly every graph shows such a page among a few of its links.
    some = slice(None, None, max(len(links.sources) >> 12, 1))
    if len(links.sources) < 3 or len(np.intersect1d(links.sources[some], links.targets[some])):
        return
    is_source = np.zeros(len(links.names), bool)
    is_source[links.sources] = True
    if not is_source[links.targets].any():
        both = f"column {table.name_of(columns.source)} and column {table.name_of(columns.target)}"
        table.source.note(f"no page is in both {both}; if those are not the links, see --source-column")


def note_time_as_weight(table: Table, columns: Columns, weights: Array) -> None:
    if columns.weight is None or not columns.weight_is_guessed or len(weights) < 3:
        return
    steps = np.diff(weights)
    never_falls = (steps >= 0).all() and np.count_nonzero(steps) >= 2
    lowest, highest = weights.min(), weights.max()
    is_a_date = any(_SECONDS_1990 * unit < lowest and highest < _SECONDS_2060 * unit for unit in (1, 1e3, 1e6, 1e9))
    if never_falls or is_a_date:
        sign = "it never falls" if never_falls else "it could count from 1970"
        table.source.note(
            f"column {table.name_of(columns.weight)} is the weight, but looks like time, as {sign}; "
            "if it is, give --unweighted"
        )
