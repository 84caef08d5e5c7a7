"""Graphs that are already in memory."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.compute as pc
from msgspec.structs import replace

from p2p.config.schema import GraphOptions
from p2p.errors import InputError
from p2p.graph.formats import set_aside, unsuited_settings
from p2p.graph.model import ORIENTATION, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.readers.attributed import (
    LABEL_KEYS,
    describe_edges,
    distinct_names,
    label_text,
    no_such_attribute,
    weights_of,
)
from p2p.graph.source import Source
from p2p.graph.tables.links import read_table
from p2p.graph.tables.matrix import is_matrix
from p2p.graph.tables.numbers import is_text
from p2p.library.frames import is_frame, is_missing, table_of_frame, table_of_rows
from p2p.library.task import Nodes

_KINDS = (
    "give a path, a data frame, a SciPy sparse matrix, a NetworkX or igraph graph, or an edge array with rows of "
    "source, target and perhaps weight"
)


def convert(graph: Any, options: GraphOptions) -> tuple[LinkList, Nodes]:
    reader, like = _reader_of(graph)
    unsuited = unsuited_settings(options, like)
    if options.format not in (("auto", "edges", "matrix") if reader is _of_table else ("auto",)):
        unsuited.append("format")
    provenance = Provenance()
    set_aside(options, unsuited, f"a {type(graph).__name__}", provenance.notes)
    try:
        links, nodes = reader(graph, Source("graph", options, provenance.notes), options, provenance)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"graph: cannot read this {type(graph).__name__}: {error}") from None
    # A call prints no summary, and the ranking depends on this.
    for note in provenance.notes:
        if "--weight-column" in note:
            warnings.warn(note.replace("--weight-column", "weight_column=NAME"), stacklevel=6)
    links.provenance, provenance.format = provenance, "in memory"
    return links, nodes


def _reader_of(graph: Any) -> tuple[Callable[..., tuple[LinkList, Nodes]], str]:
    """Return the reader, and the format whose settings suit it."""
    if hasattr(graph, "tocoo"):
        return _of_sparse, "mtx"
    for module, reader in (("igraph", _of_igraph), ("networkx", _of_networkx)):
        if module in sys.modules and isinstance(graph, sys.modules[module].Graph):
            return reader, "gml"
    return _of_table, "parquet"


def _of_sparse(graph: Any, source: Source, options: GraphOptions, provenance: Provenance) -> tuple[LinkList, Nodes]:
    from p2p.graph.readers.matrices import links_of_matrix

    provenance.reading = ORIENTATION
    return links_of_matrix(graph, "graph", 0, options), Nodes(are_numbers=True)


def _of_igraph(graph: Any, source: Source, options: GraphOptions, provenance: Provenance) -> tuple[LinkList, Nodes]:
    """A page is called by its `name`, `label` or `url`, else by its `id`, else by its number."""
    present = {name.lower(): name for name in graph.vs.attributes()}
    ids = [label_text(id_) for id_ in (graph.vs[present["id"]] if "id" in present else range(graph.vcount()))]
    ends = np.array(graph.get_edgelist(), np.int32).reshape(-1, 2)
    links = LinkList(Names.of_strings(ids), ends[:, 0], ends[:, 1])
    names = ids
    if label := next((present[key] for key in LABEL_KEYS if key in present), None):
        names = distinct_names(source, list(map(label_text, graph.vs[label])), ids)
        links.names, links.ids = Names.of_strings(names), links.names
    key = _weight_key(source, options, graph.es.attributes())
    links.weights = weights_of(source, graph.es[key], key) if key else None
    provenance.reading = describe_edges(0 if graph.is_directed() else len(ends), len(ends), key)
    own = graph.vs["name"] if "name" in graph.vs.attributes() else []
    own = own if len(set(own)) == graph.vcount() else range(graph.vcount())
    return links if graph.is_directed() else links.mirror(), Nodes(dict(zip(names, own)))


def _of_networkx(graph: Any, source: Source, options: GraphOptions, provenance: Provenance) -> tuple[LinkList, Nodes]:
    number = {node: at for at, node in enumerate(graph)}
    if any(map(is_missing, graph)):
        raise source.error(None, f"node {1 + list(map(is_missing, graph)).index(True)} is NaN or missing; remove it")
    uses = Counter(map(str, graph))
    # The nodes 1 and "1" are two pages.
    names = [str(node) if uses[str(node)] == 1 else repr(node) for node in graph]
    names = distinct_names(source, names, list(map(str, range(len(names)))))
    edges = list(graph.edges(data=True))
    ends = np.array([(number[start], number[end]) for start, end, _ in edges], np.int32).reshape(-1, 2)
    links = LinkList(Names.of_strings(names), ends[:, 0], ends[:, 1])
    key = _weight_key(source, options, {key for _, _, attributes in edges for key in attributes})
    links.weights = weights_of(source, [attributes.get(key) for _, _, attributes in edges], key) if key else None
    provenance.reading = describe_edges(0 if graph.is_directed() else len(ends), len(ends), key)
    # NetworkX counts an undirected self-loop once.
    links = links if graph.is_directed() else links.mirror(ends[:, 0] != ends[:, 1])
    links.mirrored = not graph.is_directed()
    return links, Nodes(dict(zip(names, graph)))


def _weight_key(source: Source, options: GraphOptions, present: Any) -> str | None:
    if options.weight_column and options.weight_column not in present:
        raise no_such_attribute(source, options.weight_column, present)
    key = options.weight_column or "weight"
    return key if key in present and not options.unweighted else None


def _of_table(graph: Any, source: Source, options: GraphOptions, provenance: Provenance) -> tuple[LinkList, Nodes]:
    table = table_of_frame(source, graph) if is_frame(graph) else table_of_rows(source, graph)
    if table is None:
        raise InputError(f"graph: {_KINDS}")
    if table.header is None and not (options.source_column or options.target_column or is_matrix(table, options)):
        if table.width > 3:
            raise InputError(f"graph: {_KINDS}")
        if any(table.is_numeric(at) and "." in "".join(table.cells(at)) for at in (0, 1)) and _is_float(graph):
            raise InputError("graph: the first two columns of an edge array are page ids, and must be whole numbers")
        weight = options.weight_column or ("3" if table.width == 3 else None)
        options = replace(options, source_column="1", target_column="2", weight_column=weight)
    links = read_table(table, options, provenance)
    return links, _nodes_of_table(graph, table, links)


def _is_float(graph: Any) -> bool:
    return np.asarray(graph).dtype.kind == "f"


def _nodes_of_table(graph: Any, table: Any, links: LinkList) -> Nodes:
    """Pages are numbers to the caller if their names are, and no column has those names as text."""
    if isinstance(graph, list | tuple) and table.width <= 3:
        own = {label_text(node): node for row in graph for node in row[:2]}
        if own.keys() == set(links.names.tolist()):
            return Nodes(own)
    names, rows = links.names.to_arrow(), next(table.batches())
    texts = [column for at in range(table.width) if is_text(column := rows.typed(at))]
    are_whole = pc.all(pc.match_substring_regex(names, r"^-?\d+$")).as_py()
    return Nodes(are_numbers=are_whole and not any(pc.all(pc.is_in(column[:100], names)).as_py() for column in texts))
