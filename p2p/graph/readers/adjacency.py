"""A line for each page: adjacency lists, and METIS graphs."""

import re

import numpy as np

from p2p.arrays import runs_of
from p2p.config.schema import GraphOptions
from p2p.graph.limits import check_declared
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.delimiters import delimiter_of_lists, marks_in_names
from p2p.graph.tables.fields import all_rows
from p2p.graph.tables.numbering import Numbering
from p2p.graph.tables.numbers import first_true, page_numbers, parse_weights
from p2p.graph.tables.text import head_of


def read_adjlist(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    """A page, then the pages that it links to."""
    head = head_of(source)[0]
    if re.search(rb"(?m)^\S+ \{('.*)?\}$", head):
        problem = "is NetworkX's multiline adjacency list, which we do not read; save it with write_edgelist"
        raise source.error(None, problem)
    lines = re.findall(rb"(?m)^[^#%\s].*", head)
    if (
        lines
        and all(re.match(rb"[^\s:]+ ?:(?!//)", line) for line in lines)
        and not re.match(rb"\S+:\S+\s\S+:", lines[0])
    ):
        source.rewrite = _without_punctuation
    rows = all_rows(source, delimiter_of_lists(source), name_marks=marks_in_names(source, head))
    provenance.reading = "links from the first page of each line to the others"
    provenance.leave_out("comments", rows.comments)
    if (empty := first_true(np.diff(Names.of_arrow(rows.fields).offsets) == 0)) is not None:
        raise source.error(rows.lines[runs_of(rows.starts)[empty]], "a page's name is empty")
    numbering = Numbering(source)
    numbering.add(rows.fields)
    names, (pages,) = numbering.finish()
    return LinkList(names, np.repeat(pages[rows.starts[:-1]], rows.widths - 1), np.delete(pages, rows.starts[:-1]))


def _without_punctuation(text: bytes) -> bytes:
    """Lists are also written `0: 1 2 -1`, with -1 to end them, and `0: [1, 2]`."""
    text = re.sub(rb"(?m)^([^\s:]+) ?:", rb"\1 ", re.sub(rb"(?m)[ \t]-1[ \t]*$", b"", text))
    return text.translate(bytes.maketrans(b"[],", b"   "))


def read_metis(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    """Line i lists the neighbours of vertex i, after its size and weights, which are ignored."""
    rows = all_rows(source, keep_empty=True)
    rows = rows.between(int(np.argmax(rows.widths > 0)))
    header = re.fullmatch(r"(\d{1,18}) (\d{1,18})(?: ([01]{1,3})(?: (\d{1,6}))?)?", " ".join(rows.row(0)), re.ASCII)
    if not header:
        raise source.error(
            rows.lines[0], "a METIS header is `vertices edges [format]`; for another format, see --format"
        )
    pages = int(header[1])
    edges = int(header[2])
    code = (header[3] or "").zfill(3)
    check_declared(pages, f"{source.path}, line {rows.lines[0]}")
    if (extra := first_true(rows.widths[pages + 1 :] > 0)) is not None:
        raise source.error(rows.lines[pages + 1 + extra], f"more than the {pages:,} vertices declared; see --format")
    # Editors drop the empty line of a last vertex with no neighbours.
    if len(rows) < pages:
        raise source.error(rows.lines[-1], f"truncated: {pages:,} vertices are declared, and {len(rows) - 1:,} follow")
    rows = rows.between(1, min(pages + 1, len(rows)))
    skipped = int(code[0]) + int(code[1]) * int(header[4] or 1)
    stride = 1 + int(code[2])
    if (bad := first_true((rows.widths < skipped) | ((rows.widths - skipped) % stride > 0))) is not None:
        raise source.error(rows.lines[bad], f"the line does not fit the header's format {code}; is it cut short?")
    row = runs_of(rows.starts)
    position = np.arange(len(row)) - rows.starts[row] - skipped
    chosen = np.flatnonzero((position >= 0) & (position % stride == 0))
    if len(chosen) != 2 * edges:
        problem = f"the header declares {edges:,} edges, but there are {len(chosen):,} ends; is the file truncated?"
        raise source.error(None, problem)
    lines = rows.lines[row[chosen]]
    targets = page_numbers(source, rows.fields.take(chosen), lines, pages)
    links = LinkList(Names.of_numbers(np.arange(1, pages + 1)), row[chosen], targets, mirrored=True)
    provenance.reading = "links from the vertex of each line to its neighbours"
    if stride == 2 and not options.unweighted:
        links.weights = parse_weights(source, rows.fields.take(chosen + 1), lines)
    return links
