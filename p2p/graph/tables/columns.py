"""Which columns of a table are a link's source, target, weight and kind."""

import itertools
import re
from dataclasses import dataclass

from p2p.config.schema import GraphOptions
from p2p.errors import InputError, quoted, suggest
from p2p.graph.tables.headings import END_NAMES, KIND_NAMES, SOURCE_NAMES, TARGET_NAMES, WEIGHT_NAMES, heading, is_time
from p2p.graph.tables.numbers import is_number
from p2p.graph.tables.quotes import BLANKS
from p2p.graph.tables.table import Table

TUPLES = "looks like Python's tuples or arrays; write a link a line, as `0 1`. For names, give --names text"
# 1990, in seconds from 1970.
_LEAST_CLOCK_TIME = 6.3e8


@dataclass
class Columns:
    source: int
    target: int
    weight: int | None
    kind: int | None
    # No heading and no flag said that the column holds weights.
    weight_is_guessed: bool = False

    def describe(self, table: Table) -> str:
        ends = f"links from column {table.name_of(self.source)} to column {table.name_of(self.target)}"
        return f"{ends}, {'unweighted' if self.weight is None else f'weights from column {table.name_of(self.weight)}'}"


def choose_columns(table: Table, options: GraphOptions) -> Columns:
    source, target, weight, kind = (
        _given(table, options, f"{role}_column") for role in ("source", "target", "weight", "kind")
    )
    is_told = source is not None or target is not None
    if not is_told:
        source, target = _named_pair(table)
    source = _other_than(table.find(SOURCE_NAMES), target) if source is None else source
    target = _other_than(table.find(TARGET_NAMES), source) if target is None else target
    weight = _other_than(table.find(WEIGHT_NAMES), source, target) if weight is None else weight
    kind = _other_than(table.find(KIND_NAMES), source, target) if kind is None else kind
    weight_is_guessed = False
    if source is None or target is None:
        free = _free_columns(table, source, target, weight, kind)
        source = free.pop(0) if source is None else source
        target = free.pop(0) if target is None else target
        if weight is None and free and not is_told and not (table.header and is_time(table.header[free[0]])):
            weight, weight_is_guessed = free[0], True
    if source == target:
        raise table.source.error(None, "--source-column and --target-column name the same column")
    _refuse_split_tuples(table, source, target, options)
    if not is_told:
        _check_ends(table, source, target, options)
    # A named column of words beside the two ends is a remark.
    is_remark = weight_is_guessed and table.header and not any(map(is_number, table.cells(weight or 0)))
    columns = Columns(source, target, None if options.unweighted or is_remark else weight, kind, weight_is_guessed)
    _refuse_pages_as_weights(table, columns)
    _note_unused_numbers(table, columns, options)
    return columns


def _given(table: Table, options: GraphOptions, key: str) -> int | None:
    chosen = getattr(options, key)
    if chosen is None:
        return None
    found = table.header.index(chosen) if table.header and chosen in table.header else table.find([heading(chosen)])
    if found is None and chosen.isdecimal() and 1 <= int(chosen) <= table.width:
        return int(chosen) - 1
    if found is None:
        hint = suggest(chosen, table.header or [str(at + 1) for at in range(table.width)])
        raise table.source.error(None, f"--{key.replace('_', '-')}: no column {quoted(chosen)}; {hint}")
    return found


def _other_than(column: int | None, *taken: int | None) -> int | None:
    return None if column in taken else column


def _named_pair(table: Table) -> tuple[int | None, int | None]:
    pairs = [(table.find(sources), table.find(targets)) for sources, targets in END_NAMES]
    return next((pair for pair in pairs if None not in pair), (None, None))


def _free_columns(table: Table, source: int | None, target: int | None, *others: int | None) -> list[int]:
    """Return the columns that nothing has claimed. An index is among them only if a link would lack an end."""
    if table.width < 2:
        raise table.source.error(
            table.first_line, "one column, but a link needs a source and a target; is it cut short? See --delimiter"
        )
    needed = (source is None) + (target is None)
    free = [at for at in range(table.width) if at not in (source, target, *others)]
    is_numbered = table.find(["id"]) == 0 and table.counts_rows(0)
    skips_index = (table.has_index or is_numbered) and len(free) > needed and free[0] == 0
    free = free[skips_index:]
    if table.header and len(free) > needed and is_time(table.header[free[0]]):
        free.pop(0)
    if len(free) < needed or (table.header and table.width - skips_index > 3):
        raise table.source.error(
            None, f"cannot tell which of {table.header} link pages; give --source-column and --target-column"
        )
    return free


def _flags(table: Table, source: int, target: int) -> str:
    return f"--source-column {_flag_value(table, source)} --target-column {_flag_value(table, target)}"


def _flag_value(table: Table, column: int) -> str:
    """A heading that is a number wins over a position."""
    name = table.header[column] if table.header else ""
    return name if name.isdigit() else table.name_of(column)


def _two_readings(table: Table, chosen: tuple[int, int], other: tuple[int, int], doubt: str) -> InputError:
    return table.source.error(
        None, f"{doubt}. Give {_flags(table, *other)} or, if the links are as first read, {_flags(table, *chosen)}"
    )


def _check_ends(table: Table, source: int, target: int, options: GraphOptions) -> None:
    """Refuse where two other columns suit the ends of links as well as those that were guessed."""
    cells = [set(table.cells(at)) for at in range(min(table.width, 50))]
    chosen = (source, target)
    if max(chosen) >= len(cells) or len(table.sample) < 2:
        return
    pairs = [pair for pair in itertools.combinations(range(len(cells)), 2) if set(pair) != set(chosen)]
    pairs = [pair for pair in pairs if cells[pair[0]] & cells[pair[1]] and not (table.has_index and pair[0] == 0)]
    pairs.sort(key=lambda pair: -len(cells[pair[0]] & cells[pair[1]]))
    names = f"columns {table.name_of(source)} and {table.name_of(target)}"
    apart = [pair for pair in pairs if not set(pair) & set(chosen)]
    if apart and _are_times(table, source, target):
        raise _two_readings(table, chosen, apart[0], f"{names} may be times, and not pages")
    if chosen == (0, 1) != _named_pair(table) and len(cells) > 2 and _starts_with_time(table, cells):
        raise _two_readings(table, chosen, (1, 2), "column 1 may be a time, as columns 2 and 3 share more pages")
    is_plainly_named = chosen == _named_pair(table) and not cells[target] & {"_self", "_blank"}
    if not cells[source] & cells[target] and not is_plainly_named:
        are_alike = table.is_numeric(source) == table.is_numeric(target)
        if any(not (table.is_numeric(pair[0]) and are_alike) for pair in pairs):
            both_ways = " (links marked -- or <-> need --undirected too)" if cells[target] & {"--", "<->"} else ""
            doubt = f"{names} share no page, but two others do{both_ways}"
            if table.delimiter == BLANKS and not table.header and len(pairs) > 1 and not table.is_numeric(source):
                doubt += ". Names with blanks need tabs or quotes, and no flag mends them"
            raise _two_readings(table, chosen, pairs[0], doubt)
    if not table.header and not options.weight_column and (1, 2) in pairs and _may_be_row_numbers(table):
        doubt = "column 1 counts the rows: it may be an index, or the pages of adjacency lists (--format adjlist)"
        raise table.source.error(
            None, f"{doubt}. For an index, give {_flags(table, 1, 2)}; if column 3 holds weights, --weight-column 3"
        )


def _starts_with_time(table: Table, cells: list[set[str]]) -> bool:
    """Numbers that rise, or lie far above the rest, and are mostly no pages, before two columns that share many."""
    first, second, third = cells[:3]
    if len(first) < 2 or not all(re.fullmatch(r"\d+(\.\d*)?(e[+-]?\d+)?", cell) for cell in first):
        return False
    times = list(map(float, table.cells(0)))
    if table.counts_rows(0) or not (times == sorted(times) or min(times) > _LEAST_CLOCK_TIME):
        return False
    shared = len(second & third)
    return 2 * len(first & (second | third)) < len(first) and 3 * shared >= max(len(second), len(third), 4)


def _refuse_pages_as_weights(table: Table, columns: Columns) -> None:
    """Words in a third column are no weights. But to ignore them, as one would a remark, could lose or split pages."""
    if table.header or columns.weight != 2 or not columns.weight_is_guessed:
        return
    words = {cell for cell in table.cells(2) if not is_number(cell)}
    sources, is_ragged = table.cells(0), len(set(map(len, table.sample))) > 1
    are_pages = bool(words & {*sources, *table.cells(1)})
    causes = []
    if are_pages and len(set(sources)) == len(sources):
        causes.append("if each row is a page and all that it links to, give --format adjlist")
    if words and table.delimiter == BLANKS and (are_pages or is_ragged):
        causes.append("names with blanks need tabs or quotes")
    if are_pages or causes:
        causes = causes or ["name the two columns of a link with --source-column and --target-column"]
        problem = f"column 3 has words, such as {quoted(min(words))}, that may be pages"
        raise table.source.error(None, f"{problem}; {'. And '.join(causes)}")


def _refuse_split_tuples(table: Table, source: int, target: int, options: GraphOptions) -> None:
    """Where one end opens a bracket that only the other closes, neither is a page's name."""

    def share_of(pattern: str) -> float:
        cells = [table.cells(source), table.cells(target)]
        return max(sum(bool(re.fullmatch(pattern, cell)) for cell in each) / max(len(each), 1) for each in cells)

    if options.names != "text" and min(share_of(r"[(\[{][^)\]}]*"), share_of(r"[^(\[{]*[)\]}],?")) > 0.5:
        raise table.source.error(None, TUPLES)


def _are_times(table: Table, start: int, end: int) -> bool:
    """Columns called start and end, or from and to, that hold numbers or dates and never run backwards."""
    if not table.header or heading(table.header[start]) not in ("start", "from"):
        return False
    spans = list(zip(table.cells(start), table.cells(end)))
    if not all(first[0].isdigit() and last[0].isdigit() for first, last in spans):
        return False
    return all((len(first), first) <= (len(last), last) for first, last in spans)


def _may_be_row_numbers(table: Table) -> bool:
    """A ring or a path with weights also starts its rows 0, 1, 2, but then no target comes twice."""
    targets, third = table.cells(1), table.cells(2)
    is_plausible = len(set(targets)) < len(targets) and len(set(third)) > 1 and all(map(str.isdigit, third))
    return len(table.sample) > 2 and table.counts_rows(0) and is_plausible


def _note_unused_numbers(table: Table, columns: Columns, options: GraphOptions) -> None:
    if options.unweighted or options.weight_column:
        return
    if columns.weight is not None and columns.weight_is_guessed and table.header:
        table.source.note(f"column {table.name_of(columns.weight)} was taken as weights; see --unweighted")
    unused = [
        at for at in range(table.has_index, table.width) if at not in (columns.source, columns.target, columns.weight)
    ]
    numeric = [at for at in unused if table.is_numeric(at)]
    if numeric and len(unused) <= 2:
        table.source.note(f"column {table.name_of(numeric[0])} was ignored; --weight-column takes weights from it")
