"""The steps on chunks: spilling them, sorting their names, and giving their links page numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.graph.bulk.plan import Inputs, Piece, Shares
from p2p.graph.bulk.scratch import Scratch
from p2p.graph.matrix import direct, group_by_source
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.page_files import listed_pages
from p2p.graph.source import Source
from p2p.graph.tables import doubts
from p2p.graph.tables.integer_pairs import integer_batches
from p2p.graph.tables.links import COMMENTS, Batch, link_batches
from p2p.graph.tables.numbers import as_ids, is_text, whole_numbers
from p2p.graph.tables.opening import open_part
from p2p.graph.tables.table import Table

# Of names and ids, as they are held before a chunk is spilled.
CHUNK_BYTES = 1 << 24


@dataclass
class Chunk:
    name: str
    piece: Piece
    rows: int
    is_text: bool  # its names were spilled as text
    is_numeric: bool  # they are whole numbers, however spelled
    is_respelled: bool  # and some were spelled as floats
    sample: Any = field(repr=False, default=None)


class NamesPart(NamedTuple):
    """A chunk's names in one bucket. Of a list of pages, also their labels and lines."""

    keys: Any
    labels: Any = None
    lines: Array | None = None


def folder_of(process: int) -> str:
    return f"chunks-{process}"


class _NotPlain(Exception):
    pass


class Spiller:
    """Reads one process's pieces into chunks."""

    def __init__(self, inputs: Inputs, plan: Shares, options: GraphOptions, scratch: Scratch, process: int) -> None:
        self.inputs = inputs
        self.plan = plan
        self.options = options
        self.scratch = scratch
        self.process = process
        self.chunks: list[Chunk] = []
        self.provenance, self.rows_read = Provenance(), 0

    def spill_all(self) -> None:
        for piece in self.plan.pieces[self.process]:
            if piece.lists_pages and self.inputs.pages:
                first, *columns = self.inputs.pages
                for ids, labels, lines in listed_pages(open_part(first, piece.path, piece.span), *columns):
                    self._spill_pages(piece, ids, labels, lines)
                continue
            table = open_part(self.inputs.links, piece.path, piece.span)
            done = len(self.chunks)
            try:
                self._spill_links(piece, table, self._plain_batches(table))
            except _NotPlain:
                del self.chunks[done:]
                self._spill_links(piece, table, link_batches(table, self.plan.meaning, self.options, self.provenance))

    def _plain_batches(self, table: Table) -> Iterator[Batch]:
        if not self.plan.meaning.is_plain_pairs(table):
            raise _NotPlain
        all_comments = 0
        for sources, targets, comments in integer_batches(table, 1):
            if comments < 0:
                raise _NotPlain
            all_comments += comments
            nothing = np.empty(0, bool)
            yield Batch(pa.array(sources.copy()), pa.array(targets.copy()), None, nothing, nothing, len(sources))
        self.provenance.leave_out(COMMENTS, all_comments)

    def _spill_links(self, piece: Piece, table: Table, batches: Iterator[Batch]) -> None:
        held: list[Batch] = []
        rows_read = 0
        for batch in batches:
            rows_read += batch.rows_read
            if len(batch.sources):
                held.append(batch)
            if sum(each.sources.nbytes + each.targets.nbytes for each in held) >= CHUNK_BYTES:
                self._spill_batches(piece, table, held)
                held = []
        if held:
            self._spill_batches(piece, table, held)
        self.rows_read += rows_read

    def _spill_batches(self, piece: Piece, table: Table, batches: list[Batch]) -> None:
        ends = [batch.sources for batch in batches] + [batch.targets for batch in batches]
        if len({column.type for column in ends}) > 1:
            ends = [column.cast(pa.large_string()) for column in ends]
        encoded = pc.dictionary_encode(pa.concat_arrays(ends))
        names, codes = encoded.dictionary, encoded.indices.to_numpy()
        is_first = piece.path == self.inputs.links.source.path and not (self.chunks or (piece.span and piece.span[0]))
        if is_text(names):
            links = LinkList(Names.of_arrow(names), codes[: len(codes) // 2], codes[len(codes) // 2 :])
            lines = np.concatenate([batch.lines for batch in batches])
            doubts.check_names(table, links, lines, self.provenance.left_out.get(COMMENTS, 0))
            if is_first:
                doubts.check_first_row(table, links, self.options)
            if not links.names.text.all():
                raise table.source.error(None, "a name has a NUL, which a run file cannot hold; remove it")
        name = self._add(piece, names, len(codes) // 2, names.take(codes[:: self.plan.sample_every]))
        self.scratch.write(f"{name}.codes", codes)
        both_ways = np.concatenate([batch.both_ways for batch in batches])
        self.scratch.write(f"{name}.both_ways", both_ways if both_ways.any() else both_ways[:0])
        if self.plan.meaning.columns.weight is not None:
            weights = np.concatenate([batch.weights for batch in batches if batch.weights is not None])
            self.scratch.write(f"{name}.weights", weights)
            if is_first:
                doubts.note_time_as_weight(table, self.plan.meaning.columns, weights)

    def _spill_pages(self, piece: Piece, ids: Any, labels: Any, lines: Array) -> None:
        if len(ids):
            name = self._add(piece, ids, len(ids), ids.take(np.arange(0, len(ids), self.plan.sample_every)))
            self.scratch.write_names(f"{name}.labels", Names.of_arrow(labels))
            self.scratch.write(f"{name}.lines", lines)

    def _add(self, piece: Piece, names: Any, rows: int, sample: Any) -> str:
        chunk = Chunk(
            f"{folder_of(self.process)}/chunk-{len(self.chunks)}", piece, rows, is_text(names), True, False, sample
        )
        if chunk.is_text:
            plain = as_ids(Source(piece.path, self.options), names)
            chunk.is_numeric = whole_numbers(plain) is not None
            chunk.is_respelled = plain is not names
            self.scratch.write_names(f"{chunk.name}.names", Names.of_arrow(names))
        else:
            self.scratch.write(f"{chunk.name}.names", names.cast(pa.int64()).to_numpy())
        self.chunks.append(chunk)
        return chunk.name


def as_keys(names: Any, numeric: bool, options: GraphOptions) -> Any:
    """Return names as what they are sorted by: all as whole numbers, or all as text."""
    if numeric and is_text(names):
        names = as_ids(Source("", options), names)
    return names.cast(pa.int64() if numeric else pa.large_string())


def write_keys(scratch: Scratch, name: str, keys: Any) -> None:
    if is_text(keys):
        scratch.write_names(name, Names.of_arrow(keys))
    else:
        scratch.write(name, keys.to_numpy())


def read_keys(scratch: Scratch, name: str, numeric: bool) -> Any:
    return pa.array(scratch.read(name, np.int64)) if numeric else scratch.read_names(name).to_arrow()


def sort_names(chunk: Chunk, splitters: Any, options: GraphOptions, scratch: Scratch) -> None:
    """Sort a chunk's names, and note where each bucket starts among them."""
    name, numeric = chunk.name, not is_text(splitters)
    keys = as_keys(read_keys(scratch, f"{name}.names", not chunk.is_text), numeric, options)
    # A sort that keeps the order of equals puts each splitter before the names that equal it.
    joined = pa.concat_arrays([splitters, keys])
    order = np.argsort(joined.to_numpy(), kind="stable") if numeric else pc.sort_indices(joined).to_numpy()
    is_splitter = order < len(splitters)
    cuts = np.flatnonzero(is_splitter) - np.arange(len(splitters))
    order = (order[~is_splitter] - len(splitters)).astype(np.int32)
    write_keys(scratch, f"{name}.names", keys.take(order))
    scratch.write(f"{name}.name_cuts", np.concatenate([[0], cuts, [len(keys)]]))
    if chunk.piece.lists_pages:
        scratch.write_names(f"{name}.labels", scratch.read_names(f"{name}.labels").take(order))
        scratch.write(f"{name}.lines", scratch.read(f"{name}.lines", np.int64)[order])
    else:
        scratch.write(f"{name}.order", order)
        scratch.write(f"{name}.places")


def names_for(chunk: Chunk, buckets: list[int], numeric: bool, scratch: Scratch) -> list[NamesPart]:
    name, spans = chunk.name, scratch.spans_in(f"{chunk.name}.name_cuts", buckets)
    if numeric:
        keys = list(map(pa.array, scratch.read_spans(f"{name}.names", np.int64, spans)))
    else:
        keys = [names.to_arrow() for names in scratch.read_spans_of_names(f"{name}.names", spans)]
    if not chunk.piece.lists_pages:
        return list(map(NamesPart, keys))
    labels = [names.to_arrow() for names in scratch.read_spans_of_names(f"{name}.labels", spans)]
    return list(map(NamesPart, keys, labels, scratch.read_spans(f"{name}.lines", np.int64, spans)))


def keep_places(chunk: Chunk, places: dict[int, Array], scratch: Scratch) -> None:
    """`places` has, by bucket, where the chunk's names are among all of that bucket."""
    spans = scratch.spans_in(f"{chunk.name}.name_cuts", list(places))
    scratch.write_at(f"{chunk.name}.places", {start: part for (start, _), part in zip(spans, places.values())})


def links_for(
    chunk: Chunk, buckets: list[int], weighted: bool, options: GraphOptions, scratch: Scratch
) -> list[dict[str, Array]]:
    """Return, for each bucket, the columns of the links that start in it."""
    kinds: dict[str, dict[str, Any]] = {"links": {"sources": np.int32, "targets": np.int32}}
    kinds |= {"back": dict(kinds["links"])} if options.dangling == "back" else {}
    kinds["links"] |= {"weights": np.float64} if weighted else {}
    columns = {}
    for kind, dtypes in kinds.items():
        spans = scratch.spans_in(f"{chunk.name}.{kind}.cuts", buckets)
        for part, dtype in dtypes.items():
            columns[f"{kind}.{part}"] = scratch.read_spans(f"{chunk.name}.{kind}.{part}", dtype, spans)
    return [dict(zip(columns, parts)) for parts in zip(*columns.values())]


def number_links(chunk: Chunk, firsts: Array, plan: Shares, options: GraphOptions, scratch: Scratch) -> Provenance:
    """`firsts` has each bucket's first page. Return what became of the chunk's links."""
    name, provenance = chunk.name, Provenance()
    found = scratch.take(f"{name}.places", np.int32)
    found += np.repeat(firsts[:-1].astype(np.int32), np.diff(scratch.read(f"{name}.name_cuts", np.int64)))
    order = scratch.take(f"{name}.order", np.int32)
    pages = np.empty(len(order), np.int32)
    pages[order] = found
    sources, targets = np.split(pages[scratch.take(f"{name}.codes", np.int32)], 2)
    links = LinkList(Names.of_strings([]), sources, targets)
    if plan.meaning.columns.weight is not None:
        links.weights = scratch.take(f"{name}.weights", np.float64)
    links.mirror_some(scratch.take(f"{name}.both_ways", bool), options.undirected)
    if plan.meaning.declared.undirected:
        links.mirror()
    direct(links, options, provenance)
    provenance.counts["links"] = len(links.sources)
    _write_by_bucket(scratch, f"{name}.links", links.sources, links.targets, links.weights, firsts)
    if options.dangling == "back":
        _write_by_bucket(scratch, f"{name}.back", links.targets, links.sources, None, firsts)
    scratch.remove(f"{name}.names", f"{name}.names.text", f"{name}.names.offsets")
    return provenance


def _write_by_bucket(
    scratch: Scratch, name: str, sources: Array, targets: Array, weights: Array | None, firsts: Array
) -> None:
    buckets = (firsts.astype(np.int32).searchsorted(sources, "right") - 1).astype(np.int32)
    cuts, order, _ = group_by_source(buckets, np.arange(len(sources), dtype=np.int32), np.empty(0), len(firsts) - 1)
    scratch.write(f"{name}.cuts", cuts)
    for part, values in (("sources", sources), ("targets", targets), ("weights", weights)):
        if values is not None:
            scratch.write(f"{name}.{part}", values[order])
