"""Deciding once what the input means, and cutting it into pieces."""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from p2p.config.loading import marked_encoding
from p2p.config.schema import GraphOptions
from p2p.graph.bulk.size import unpacked_size
from p2p.graph.formats import detect_format, set_aside, unsuited_settings
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.page_files import open_page_list
from p2p.graph.parts import files_of
from p2p.graph.readers import format_of
from p2p.graph.readers.edges import has_attributes, open_links
from p2p.graph.source import LONGEST_LINE, Source
from p2p.graph.tables.doubts import refuse_links_in_columns
from p2p.graph.tables.links import Meaning, decide
from p2p.graph.tables.matrix import is_matrix
from p2p.graph.tables.table import Table

_PIECES_A_PROCESS = 4
# Of the ends of links, for cutting names into buckets.
_SAMPLES, _BYTES_AN_END = 200_000, 8


class Unsuited(Exception):
    """The input must be read whole. The message says why."""


class Piece(NamedTuple):
    path: str
    span: tuple[int, int] | None  # of bytes, or of row groups
    lists_pages: bool
    size: float


@dataclass
class Shares:
    meaning: Meaning
    first_line: int
    pieces: list[list[Piece]]  # for each process
    sample_every: int
    provenance: Provenance


class Inputs(NamedTuple):
    """The first file of the links, and that of `--pages` with its columns of ids and names."""

    links: Table
    pages: tuple[Table, int, int] | None


def open_link_table(options: GraphOptions, provenance: Provenance) -> Table:
    first, *more_files = files_of(str(options.graph))
    source = Source(first, options, provenance.notes)
    kind = provenance.format = format_of(source, options)
    set_aside(options, unsuited_settings(options, kind), f"{options.graph}, whose format is {kind}", provenance.notes)
    if kind not in ("edges", "parquet") or (kind == "edges" and has_attributes(source)):
        raise Unsuited("it is not a plain list of links")
    return open_links(source, more_files, kind, options)


def with_page_list(table: Table, meaning: Meaning, options: GraphOptions, provenance: Provenance) -> Inputs:
    if not options.pages:
        return Inputs(table, None)
    ends = table.cells(meaning.columns.source) + table.cells(meaning.columns.target)
    sample = Graph.of_pages(LinkList(Names.of_strings(ends), np.empty(0), np.empty(0)), provenance)
    return Inputs(table, open_page_list(options.pages, sample, pa.array(ends, pa.large_string()), options))


def make_plan(options: GraphOptions, processes: int, splits_text: bool) -> Shares:
    provenance = Provenance()
    if options.component != "all":
        raise Unsuited("--component needs all links at once")
    table = open_link_table(options, provenance)
    refuse_links_in_columns(table, options)
    if is_matrix(table, options):
        raise Unsuited("it is a matrix")
    meaning = decide(table, options, provenance)
    inputs = with_page_list(table, meaning, options, provenance)
    files = [(path, False) for path in (table.source.path, *table.more_files)]
    above_data = len(table.preamble)
    if inputs.pages:
        listed = inputs.pages[0]
        if not os.path.isfile(listed.source.path) or listed.source.content is not None:
            raise Unsuited("its --pages can only be read whole")
        files += [(path, True) for path in (listed.source.path, *listed.more_files)]
        above_data += len(listed.preamble)
    total = sum(unpacked_size(path) for path, _ in files)
    size = max(total // (_PIECES_A_PROCESS * processes), 4 * above_data + 1024) if processes > 1 else total
    pieces = []
    for path, lists_pages in files:
        spans = _spans(Source(path, options), size, splits_text)
        pieces += [Piece(path, span, lists_pages, unpacked_size(path) / len(spans)) for span in spans]
    # In order, so that the first process to refuse has the first fault.
    sizes = np.array([piece.size for piece in pieces])
    readers = ((sizes.cumsum() - sizes / 2) * processes // total).astype(int).tolist()
    dealt: list[list[Piece]] = [[] for _ in range(processes)]
    for piece, reader in zip(pieces, readers):
        dealt[reader].append(piece)
    return Shares(meaning, table.first_line, dealt, max(total // (_BYTES_AN_END * _SAMPLES), 1), provenance)


def _spans(source: Source, size: int, splits_text: bool) -> list[tuple[int, int] | None]:
    """A compressed file, or one in a wide encoding, can only be read from its start."""
    stored, head = source.packing.size, source.head(1 << 16)
    if source.packing.layers or unpacked_size(source.path) <= size:
        return [None]
    if head.startswith(b"PAR1") and detect_format(source) == "parquet":
        from pyarrow import parquet

        metadata = parquet.read_metadata(source.path)
        filled = [group for group in range(metadata.num_row_groups) if metadata.row_group(group).num_rows]
        step = max(len(filled) * size // unpacked_size(source.path), 1)
        cuts = [*filled[::step], metadata.num_row_groups]
    elif splits_text and b"\n" in head and not source.reading.encoding and marked_encoding(head) in (None, "utf-8-sig"):
        cuts = [0]
        with open(source.path, "rb") as file:
            while cuts[-1] < stored:
                cuts.append(min(file.seek(cuts[-1] + size) + len(file.readline(LONGEST_LINE)), stored))
    else:
        return [None]
    return list(zip(cuts, cuts[1:]))  # noqa: RUF007
