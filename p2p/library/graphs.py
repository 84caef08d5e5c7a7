"""Graphs and per-page values that are already in memory."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from p2p.config import make_config
from p2p.config.schema import GraphOptions
from p2p.errors import InputError, quoted
from p2p.graph.loading import read_or_generate
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.store.prepared import is_prepared


def links_of(settings: dict[str, Any]) -> LinkList | None:
    """Take a graph object out of `settings`, with any `teleport` or `initial` given as values."""
    graph = settings.get("graph")
    given = {
        key: settings.pop(key)
        for key in ("teleport", "initial")
        if not isinstance(settings.get(key), str | os.PathLike | None)
    }
    if not isinstance(graph, str | os.PathLike | None):
        links = _convert(settings.pop("graph"), bool(settings.get("unweighted")))
    elif not given:
        return None
    elif graph is None or is_prepared(os.fspath(graph)):
        raise InputError(f"{next(iter(given))}: with a config's graph, or a prepared one, give the values as a file")
    else:
        options = make_config(**{key: settings[key] for key in GraphOptions.__struct_fields__ if key in settings})
        links = read_or_generate(options, Provenance())
    if links.weights is not None and not settings.get("unweighted"):
        wrong = np.flatnonzero(~(np.isfinite(links.weights) & (links.weights >= 0)))
        if len(wrong):
            source, target = (quoted(links.names[ends[wrong[0]]]) for ends in (links.sources, links.targets))
            raise InputError(
                f"graph: the link from {source} to {target} has weight {links.weights[wrong[0]]:g}, but it must be "
                "finite and not negative; unweighted=True ignores weights"
            )
    links.values = {key: _per_page(key, values, links.names) for key, values in given.items()}
    return links


def _convert(graph: Any, unweighted: bool) -> LinkList:
    def is_a(module: str) -> bool:
        return module in sys.modules and isinstance(graph, sys.modules[module].Graph)

    if hasattr(graph, "tocoo"):
        from p2p.graph.readers.matrices import links_of_matrix

        return links_of_matrix(graph, "graph", 0, unweighted)
    try:
        if is_a("igraph"):
            from p2p.graph.readers.attributed import links_of_igraph

            return links_of_igraph(graph)
        if is_a("networkx"):
            number = {node: at for at, node in enumerate(graph)}
            edges = [(number[a], number[b], weight) for a, b, weight in graph.edges(data="weight", default=1)]
            table = np.array(edges, np.float64).reshape(-1, 3)
            ends = table[:, :2].astype(np.int32)
            links = LinkList(Names.of_strings([str(node) for node in graph]), ends[:, 0], ends[:, 1], table[:, 2])
            # NetworkX counts an undirected self-loop once.
            links = links if graph.is_directed() else links.mirror(ends[:, 0] != ends[:, 1])
            links.mirrored = not graph.is_directed()
            return links
        return _of_edge_array(np.asarray(graph))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"graph: cannot read this {type(graph).__name__}: {error}") from None


def _of_edge_array(edges: np.ndarray) -> LinkList:
    from p2p.graph.tables.numbering import Numbering, number_integers

    if edges.ndim != 2 or edges.shape[1] not in (2, 3) or not len(edges):
        raise InputError(
            "graph: give a path, a SciPy sparse matrix, a NetworkX or igraph graph, or an edge array with rows of "
            "source, target and perhaps weight"
        )
    if edges.dtype.kind in "iuf":
        if not (np.abs(edges[:, :2]) < 2**62).all() or (edges[:, :2] % 1).any():
            raise InputError("graph: the first two columns of an edge array are page ids, and must be whole numbers")
        links = number_integers(edges[:, 0].astype(np.int64), edges[:, 1].astype(np.int64))
    else:
        numbering = Numbering()
        for column in range(2):
            numbering.add(Names.of_strings(edges[:, column].astype(str).tolist()).to_arrow())
        names, (sources, targets) = numbering.finish()
        links = LinkList(names, sources, targets)
    links.weights = edges[:, 2].astype(np.float64) if edges.shape[1] == 3 else None
    return links


def _per_page(key: str, values: Any, names: Names) -> np.ndarray:
    """Take a row for each page, or a mapping by name. A page left out of a teleport mapping gets 0."""
    try:
        rows = np.array(list(values.values()) if isinstance(values, Mapping) else values, np.float64)
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: {error}") from None
    if isinstance(values, Mapping):
        wanted = [str(name) for name in values]
        pages = names.find(Names.of_strings(wanted).to_arrow())
        if (pages < 0).any():
            raise InputError(f"{key}: {quoted(wanted[int(np.argmin(pages))])} is not one page of the graph")
        rows, listed = np.full((len(names), *rows.shape[1:]), 0.0 if key == "teleport" else np.nan), rows
        rows[pages] = listed
    if rows.ndim not in (1, 2) or len(rows) != len(names):
        raise InputError(f"{key}: has shape {rows.shape}, but the graph has {len(names):,} pages")
    wrong = np.flatnonzero(~(np.abs(rows.reshape(len(rows), -1)) < 1e150).all(axis=1))
    if len(wrong):
        raise InputError(f"{key}: the value of {quoted(names[wrong[0]])} is missing or not finite")
    return rows
