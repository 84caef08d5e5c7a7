"""Edge lists: SNAP, KONECT, CSV and TSV, and the exports of crawlers and Gephi."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import quoted, suggest
from p2p.graph.model import LinkList, Provenance
from p2p.graph.source import Source
from p2p.graph.tables.fields import Rows
from p2p.graph.tables.integer_pairs import read_integer_pairs
from p2p.graph.tables.numbering import Numbering, note_lookalikes, number_integers
from p2p.graph.tables.numbers import as_ids, first_true, is_number, parse_weights
from p2p.graph.tables.table import Table, heading, open_table


def _spellings(*stems: str) -> list[str]:
    return [stem + suffix for stem in stems for suffix in ("", "id", "url", "node", "nodeid", "page", "journal")]


SOURCE_NAMES = _spellings("source", "src", "from", "citing", "origin", "referring", "node1", "start")
# A crawler export has both, and its "target" is the HTML attribute.
TARGET_NAMES = _spellings("destination", "target", "dst", "dest", "to", "cited", "node2", "end")
WEIGHT_NAMES = ["weight", "weights", "edgeweight", "w", "count", "citations", "value"]


@dataclass
class Columns:
    source: int
    target: int
    weight: int | None
    kind: int | None


def read_edges(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    known = [
        [heading(chosen)] if chosen and not chosen.isdigit() else usual
        for chosen, usual in ((options.source_column, SOURCE_NAMES), (options.target_column, TARGET_NAMES))
    ]
    table = open_table(source, known, options.header)
    _refuse_a_matrix(table, options)
    columns = choose_columns(table, options)
    pairs = None
    if (columns.source, columns.target, table.width) == (0, 1, 2):
        pairs = read_integer_pairs(source, table.delimiter, table.first_line)
    if pairs is not None and len(pairs[0]):
        links, rows = number_integers(pairs[0], pairs[1]), len(pairs[0])
        provenance.leave_out("comments among the links", pairs[2])
    else:
        links, rows = _read_rows(table, columns, options, provenance)
        _note_doubtful_first_row(table, links, options)
    _follow_preamble(table, links, rows)
    return links


def _refuse_a_matrix(table: Table, options: GraphOptions) -> None:
    """Three rows of zeros and ones could be either, so they only get a note."""
    rows, width = table.sample, table.width
    labelled = bool(table.header) and width > 2 and [row[0] for row in rows[: width - 1]] == (table.header or [])[1:]
    bare = not table.header and width > 2 and all(set(row) <= {"0", "1"} for row in rows)
    if (labelled or bare) and not options.source_column:
        problem = "looks like an adjacency matrix, but must list a link a row; Matrix Market or .npz can hold a matrix"
        if labelled or width > 3:
            raise table.source.error(None, problem)
        if len(rows) == 3:
            table.source.note(problem)


def choose_columns(table: Table, options: GraphOptions) -> Columns:
    def find(chosen: str | None, usual: list[str], flag: str) -> int | None:
        if chosen is None:
            return table.find(usual)
        found = table.find([heading(chosen)])
        if found is None and chosen.isdecimal() and 1 <= int(chosen) <= table.width:
            return int(chosen) - 1
        if found is None:
            hint = suggest(chosen, table.header or [str(at + 1) for at in range(table.width)])
            raise table.source.error(None, f"{flag}: no column {quoted(chosen)}; {hint}")
        return found

    source = find(options.source_column, SOURCE_NAMES, "--source-column")
    target = find(options.target_column, TARGET_NAMES, "--target-column")
    weight = find(options.weight_column, WEIGHT_NAMES, "--weight-column")
    kind = table.find(["type", "linktype"])
    if source is None or target is None:
        free = [at for at in range(max(table.width, 2)) if at not in (source, target, weight, kind)]
        if len(free) < 2 - (source is not None) - (target is not None) or (table.header and table.width > 3):
            raise table.source.error(
                None, f"cannot tell which of {table.header} link pages; give --source-column and --target-column"
            )
        source = free.pop(0) if source is None else source
        target = free.pop(0) if target is None else target
        if weight is None and free and not (options.source_column or options.target_column):
            weight = free.pop(0)
            if table.header and not options.unweighted:
                table.source.note(f"column {quoted(table.header[weight])} was taken as weights; see --unweighted")
        # NetworkX writes an empty attribute table after each link.
        if weight is not None and table.sample and all(row[weight:] == ["{}"] for row in table.sample):
            weight = None
    if source == target:
        raise table.source.error(None, "--source-column and --target-column name the same column")
    unused = [at for at in range(table.width) if at not in (source, target, weight)]
    numeric = [at for at in unused if all(len(row) > at and is_number(row[at]) for row in table.sample)]
    if numeric and table.sample and len(unused) <= 2 and not options.unweighted and not options.weight_column:
        name = table.header[numeric[0]] if table.header else str(numeric[0] + 1)
        table.source.note(f"column {quoted(name)} was ignored; --weight-column takes weights from it")
    return Columns(source, target, None if options.unweighted else weight, kind)


def _read_rows(table: Table, columns: Columns, options: GraphOptions, provenance: Provenance) -> tuple[LinkList, int]:
    numbering, weights, both_ways = Numbering(), [], []
    rows_read, comments = 0, -len(re.findall(r"^[ \t]*[#%]", table.preamble, re.MULTILINE))
    crawler_export = None
    for rows in table.batches():
        rows_read, comments = rows_read + len(rows), comments + rows.comments
        _check_widths(table, rows, options)
        kinds = pa.repeat("", len(rows)) if columns.kind is None else pc.utf8_lower(rows.column(columns.kind))
        if crawler_export is None and len(rows):
            crawler_export = first_true(pc.is_in(kinds, pa.array(["hyperlink", "ahref"]))) is not None
        kept = pc.is_in(kinds, pa.array(["hyperlink", "ahref"])) if crawler_export else pa.repeat(True, len(rows))
        lines = rows.lines[kept.to_numpy(zero_copy_only=False)]
        provenance.leave_out("not a hyperlink", len(rows) - len(lines))
        for role, column in (("source", columns.source), ("target", columns.target)):
            names = rows.column(column).filter(kept)
            if (empty := first_true(pc.equal(names, ""))) is not None:
                raise table.source.error(lines[empty], f"no {role} page; is the line cut short?")
            numbering.add(as_ids(names))
        if columns.weight is not None:
            written = rows.column(columns.weight).filter(kept)
            weights.append(parse_weights(table.source, written, lines, table.delimiter))
        both_ways.append(pc.equal(kinds.filter(kept), "undirected").to_numpy(zero_copy_only=False))
    provenance.leave_out("comments among the links", comments)
    names, ends = numbering.finish()
    if not len(names) and not options.pages:
        raise table.source.error(None, "the file has a header but no links")
    note_lookalikes(table.source, names.to_arrow(), "pages")
    links = LinkList(names, np.concatenate(ends[0::2]), np.concatenate(ends[1::2]))
    links.weights = np.concatenate(weights) if weights else None
    return mirror_some(links, np.concatenate(both_ways), options), rows_read


def mirror_some(links: LinkList, both_ways: Array, options: GraphOptions) -> LinkList:
    """Double the links that a file marks as undirected, unless `--undirected` will double all."""
    return links.mirror(both_ways) if both_ways.any() and not options.undirected else links


def _check_widths(table: Table, rows: Rows, options: GraphOptions) -> None:
    wide = first_true(rows.widths > max(table.width, 2))
    if wide is not None and (table.header or not options.unweighted):
        hint = "a weight on only some rows" if table.width == 2 else "a delimiter inside a name needs quotes"
        raise table.source.error(
            rows.lines[wide], f"{rows.widths[wide]} fields, but {table.width} were expected ({hint}?)"
        )


def _note_doubtful_first_row(table: Table, links: LinkList, options: GraphOptions) -> None:
    if table.header or options.header != "auto" or len(table.sample) < 3 or is_number(table.sample[0][0]):
        return
    ends: Any = np.concatenate([links.sources, links.targets])
    if np.count_nonzero((ends == links.sources[0]) | (ends == links.targets[0])) == 2:
        first = quoted(" ".join(table.sample[0]))
        table.source.note(f"{first} was read as a link; if it names the columns, give --header yes")


def _follow_preamble(table: Table, links: LinkList, rows: int) -> None:
    """Use what the comments of SNAP and KONECT files declare."""
    konect = re.match(r"% *(sym|asym|bip) .*(?:\n% *(\d{1,18}) \d+ \d+ *$)?", table.preamble, re.MULTILINE)
    snap = re.search(r"^# Nodes: \d+,? Edges: (\d{1,18})", table.preamble, re.MULTILINE)
    declared = int((konect and konect[2]) or (snap and snap[1]) or 0)
    if rows < declared:
        raise table.source.error(
            None, f"truncated: its header declares {declared:,} links, but it has {rows:,}; if meant, drop that line"
        )
    if konect and konect[1] == "bip":
        raise table.source.error(1, "a bipartite KONECT graph uses each id for two pages; rename one side")
    if konect and konect[1] == "sym":
        links.mirror()
    elif table.preamble.lower().startswith("# undirected"):
        table.source.note("its header calls it undirected; if each edge is listed once, give --undirected")
