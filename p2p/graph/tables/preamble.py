"""What the top of an edge list declares: a line of counts, or the comments of SNAP and KONECT."""

import re
from dataclasses import dataclass

from p2p.graph.tables.table import Table
from p2p.graph.tables.text import TextTable

# With fewer rows below it, a link too often counts them by chance.
_FEWEST_COUNTED = 3
_SURELY_COUNTED = 10


@dataclass
class Declared:
    pages: int = 0  # by a line of counts
    links: int = 0
    undirected: bool = False
    has_removals: bool = False


def read_preamble(table: Table, header: str) -> Declared:
    """Return what is declared. A line of counts is taken out of the table's data."""
    konect = re.match(r"% *(sym|asym|bip) (.*)(?:\n% *(\d{1,18}) \d+ \d+ *$)?", table.preamble, re.MULTILINE)
    snap = re.search(r"^# Nodes: \d+,? Edges: (\d{1,18})", table.preamble, re.MULTILINE)
    if konect and konect[1] == "bip":
        raise table.source.error(1, "a bipartite KONECT graph uses each id for two pages; rename one side")
    if konect:
        return Declared(0, int(konect[3] or 0), konect[1] == "sym", "dynamic" in konect[2])
    if table.preamble.lower().startswith("# undirected"):
        table.source.note("its header calls it undirected; if each edge is listed once, give --undirected")
    if snap:
        return Declared(links=int(snap[1]))
    if isinstance(table, TextTable) and header == "auto" and not (table.header or table.more_files):
        return _count_line(table)
    if table.header and header == "yes" and all(map(str.isdigit, table.header)):
        table.header = None if table.header != [str(at) for at in range(table.width)] else table.header
    return Declared()


def _count_line(table: TextTable) -> Declared:
    """Look for the number of pages and of links, or either, on one line or two above the links."""
    sample = table.sample
    used = 2 if len(sample) > 2 and len(sample[0]) == len(sample[1]) == 1 else 1
    cells = [cell for row in sample[:used] for cell in row]
    below = sample[used:]
    if not below or len(cells) > 3 or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells):
        return Declared()
    counts = list(map(int, cells))
    if len(counts) == 3 and counts[0] != counts[1]:
        return Declared()
    names = {cell for row in below for cell in row[:2]}
    ids = [int(name) for name in names if re.fullmatch(r"[0-9]{1,18}", name)]
    # Pages are numbered from 0 or 1, unless their ids are far from any count.
    fewest_pages = (
        len(names) if max(counts) < min(ids, default=0) else max(len(names), max(ids, default=0) + (0 in ids))
    )
    looks_like_a_link = len(sample[0]) == len(below[0]) > 1 and bool(ids)
    if min(counts) < (fewest_pages if not table.is_short else 1) or (
        looks_like_a_link and len(below) < _FEWEST_COUNTED
    ):
        return Declared()
    links = len(below) if table.is_short else sum(map(len, table.batches())) - used
    if len(counts) == 1:
        pages = 0 if counts[0] == links else counts[0]
    elif counts[-1] == links:
        pages = counts[0]
    else:
        pages = counts[-1] if counts[:-1] == [links] else -1
    if pages < fewest_pages and (pages or len(counts) > 1):
        is_cut_short = len(counts) > 1 and counts[0] >= fewest_pages and counts[-1] > max(links, counts[0])
        if is_cut_short and not looks_like_a_link:
            problem = f"truncated: this line declares {counts[-1]:,} links, but {links:,} follow"
            raise table.source.error(table.first_line, problem)
        if is_cut_short and counts[0] <= fewest_pages + 1 and links >= _SURELY_COUNTED and cells[-1] not in names:
            table.source.note(f"line {table.first_line} was read as a link; if it counts the links, some are missing")
        return Declared()
    is_exact = pages == len(names) and not set(cells) <= names
    if looks_like_a_link and not is_exact and (links < _SURELY_COUNTED or (table.is_short and set(cells) <= names)):
        problem = "this may be a link, or the numbers of pages and links. Give --header no or, for counts, --header yes"
        raise table.source.error(table.first_line, problem)
    table.skip(used, "counts of pages and links")
    return Declared(pages, links if len(counts) > 1 else 0)
