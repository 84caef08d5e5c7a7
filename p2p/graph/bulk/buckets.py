"""The steps on buckets: choosing them, numbering their names, and building their rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array, offsets_of
from p2p.config.schema import GraphOptions
from p2p.errors import InputError, quoted
from p2p.graph.bulk.chunks import Chunk, NamesPart, as_keys
from p2p.graph.bulk.plan import Unsuited
from p2p.graph.bulk.scratch import JoinedFiles, Scratch
from p2p.graph.matrix import resolved_rows, scale_rows, with_back_links
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.page_files import labels_or_ids
from p2p.graph.source import Source
from p2p.graph.tables.numbers import first_true, is_text

# A bucket has about this many ends of links, and a quarter as many if they are text.
BUCKET_ENDS = 1 << 22


@dataclass
class Bucket:
    """The sizes of what a bucket has written."""

    pages: int
    name_bytes: int
    id_bytes: int
    links: int = 0
    has_weights: bool = False


def choose_splitters(chunks: list[Chunk], processes: int, options: GraphOptions) -> Any:
    """Return the name that starts each bucket but the first, so that all have about as many links."""
    numeric = all(chunk.is_numeric for chunk in chunks)
    listed = [chunk for chunk in chunks if chunk.piece.lists_pages]
    if not numeric and any(chunk.is_respelled for chunk in chunks):
        raise Unsuited("only some of its ids are whole numbers written as floats")
    if not numeric and listed and all(chunk.is_numeric for chunk in listed):
        raise Unsuited("its links do not use the ids of --pages")
    sample = pa.concat_arrays([as_keys(chunk.sample, numeric, options) for chunk in chunks])
    ends = 2 * sum(chunk.rows for chunk in chunks) * (1 if numeric else 4)
    count = processes * -(-ends // (BUCKET_ENDS * processes))
    return pc.unique(sample.take(pc.sort_indices(sample)).take(np.arange(1, count) * len(sample) // count))


def number_names(
    bucket: int, chunks: list[Chunk], parts: list[NamesPart], options: GraphOptions, scratch: Scratch
) -> tuple[Bucket, list[Array]]:
    """Write the bucket's names in order. Return, for each chunk, the places of its own among them."""
    numeric = not is_text(parts[0].keys)
    cuts = offsets_of(np.array([len(part.keys) for part in parts]))
    encoded = pc.dictionary_encode(pa.concat_arrays([part.keys for part in parts]))
    order = np.argsort(encoded.dictionary.to_numpy()) if numeric else pc.sort_indices(encoded.dictionary).to_numpy()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    found = np.split(places[encoded.indices.to_numpy()], cuts[1:-1])
    ids = encoded.dictionary.take(order).cast(pa.large_string())
    names = ids
    if options.pages:
        names = _labels(ids, [each for each in zip(chunks, parts, found) if each[0].piece.lists_pages], options)
        scratch.write_names(f"bucket-{bucket}.ids", Names.of_arrow(ids))
    scratch.write_names(f"bucket-{bucket}.names", Names.of_arrow(names))
    return Bucket(len(ids), len(Names.of_arrow(names).text), len(Names.of_arrow(ids).text)), found


def _labels(ids: Any, listed: list[tuple[Chunk, Any, Array]], options: GraphOptions) -> Any:
    """`listed` has each chunk of the list of pages, its part in this bucket, and the places of those pages."""
    is_listed = np.zeros(len(ids), bool)
    for chunk, part, places in listed:
        if (twice := first_true(is_listed[places] | (np.diff(places, prepend=-1) == 0))) is not None:
            source = Source(chunk.piece.path)
            source.span = None if source.head(4) == b"PAR1" else chunk.piece.span
            raise source.error(part.lines[twice], f"page {quoted(ids[places[twice]].as_py())} is listed twice")
        is_listed[places] = True
    if (missing := first_true(~is_listed)) is not None:
        raise InputError(f"{options.pages}: page {quoted(ids[missing].as_py())} of the graph is not listed")
    labels = [part.labels for _, part, _ in listed]
    order = np.argsort(np.concatenate([np.empty(0, np.int32), *(places for _, _, places in listed)]))
    return labels_or_ids(pa.concat_arrays([ids[:0], *labels]).take(order), ids)


def build_rows(
    number: int,
    first: int,
    bucket: Bucket,
    parts: list[dict[str, Array]],
    weighted: bool,
    options: GraphOptions,
    scratch: Scratch,
) -> Provenance:
    """Write the rows of the bucket whose first page is `first`, and enter their size in `bucket`."""
    provenance = Provenance()

    def gathered(column: str) -> Array:
        """The parts let go of it, to spare memory."""
        return np.concatenate([part.pop(column) for part in parts])

    sources, targets = gathered("links.sources"), gathered("links.targets")
    links = LinkList(Names.of_strings([]), np.subtract(sources, first, out=sources), targets)
    links.weights = gathered("links.weights") if weighted else None
    rows = resolved_rows(links, bucket.pages, first, options, provenance)
    if options.dangling == "back":
        sources, targets = gathered("back.sources"), gathered("back.targets")
        is_wanted = (np.diff(rows[0]) == 0)[sources - first] & (sources != targets)
        rows = with_back_links(links, rows, sources[is_wanted] - first, targets[is_wanted], provenance)
    offsets, targets, weights = rows
    exponents = scale_rows(offsets, weights)
    exponents = exponents if len(weights) else np.zeros(bucket.pages * weighted, np.int16)
    for part, values in (("offsets", offsets), ("targets", targets), ("weights", weights), ("exponents", exponents)):
        scratch.write(f"bucket-{number}.{part}", values)
    bucket.links = len(targets)
    bucket.has_weights = bool((weights != 1).any())
    return provenance


def graph_of(buckets: list[Bucket], weighted: bool, options: GraphOptions, scratch: Scratch) -> Graph:
    """Return a graph whose arrays stay in the buckets' files."""
    pages, links = np.array([(bucket.pages, bucket.links) for bucket in buckets]).T

    def joined(part: str, dtype: Any, lengths: Array) -> Any:
        return JoinedFiles(scratch, f"bucket-{{}}.{part}", dtype, lengths)

    def offsets(part: str, entries: Array) -> Any:
        return JoinedFiles.of_offsets(scratch, f"bucket-{{}}.{part}", pages, entries)

    def names(kind: str, sizes: list[int]) -> Names:
        return Names(joined(f"{kind}.text", np.uint8, np.array(sizes)), offsets(f"{kind}.offsets", np.array(sizes)))

    return Graph(
        names("names", [bucket.name_bytes for bucket in buckets]),
        offsets("offsets", links),
        joined("targets", np.int32, links),
        joined("weights", np.float64, links) if any(bucket.has_weights for bucket in buckets) else None,
        names("ids", [bucket.id_bytes for bucket in buckets]) if options.pages else None,
        weight_exponents=joined("exponents", np.int16, pages) if weighted and links.sum() else None,
    )
