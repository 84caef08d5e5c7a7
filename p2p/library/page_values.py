"""Teleport weights and initial values that are already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.errors import InputError, quoted
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.page_files import values_in, weights_in
from p2p.graph.source import Source
from p2p.graph.tables.headings import KEY_NAMES
from p2p.graph.tables.pages import find_keys
from p2p.library.frames import is_frame, is_pandas, table_of_frame
from p2p.library.task import Nodes


def per_page(key: str, values: Any, links: LinkList, nodes: Nodes) -> Array:
    """Take values by their labels if they have any, and else in page order."""
    graph, source = Graph.of_pages(links, Provenance()), Source(key)
    # Names go first here: they are what the caller sees.
    graph.ids = None
    labels = None
    if is_frame(values):
        table = table_of_frame(source, values)
        is_all_numbers = all(table.is_numeric(at) for at in range(table.has_index, table.width))
        if table.find(KEY_NAMES[:-1]) is not None or not is_all_numbers:
            return _flat(values_in(table, graph)) if key == "initial" else weights_in(table, graph, "weight")
    if is_pandas(values, "Series") or is_pandas(values, "DataFrame"):
        labels = list(values.index)
        # Row numbers that are not the pages are no labels.
        if labels == list(range(graph.page_count)) and (_pages_of(labels, graph, nodes) < 0).any():
            labels = None
    elif isinstance(values, Mapping):
        labels, values = list(values), list(values.values())
    try:
        rows = np.array(values, np.float64)
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: {error}") from None
    if labels is not None:
        rows = _in_page_order(key, rows, labels, graph, nodes)
    if rows.ndim not in (1, 2) or len(rows) != graph.page_count:
        raise InputError(f"{key}: has shape {rows.shape}, but the graph has {graph.page_count:,} pages")
    wrong = np.flatnonzero(~(np.abs(rows.reshape(len(rows), -1)) < 1e150).all(axis=1))
    if len(wrong):
        raise InputError(f"{key}: the value of {quoted(graph.names[wrong[0]])} is missing or not finite")
    return _flat(rows)


def _flat(rows: Array) -> Array:
    return rows[:, 0] if rows.shape[1:] == (1,) else rows


def _pages_of(labels: list[Any], graph: Graph, nodes: Nodes) -> Array:
    name_of = {node: name for name, node in nodes.by_name.items()}
    wanted = Names.of_strings([name_of.get(label, str(label)) for label in labels])
    return find_keys(Source("labels"), graph, wanted.to_arrow())


def _in_page_order(key: str, rows: Array, labels: list[Any], graph: Graph, nodes: Nodes) -> Array:
    """A page that is left out gets no teleport weight."""
    pages = _pages_of(labels, graph, nodes)
    if (pages < 0).any():
        raise InputError(f"{key}: {quoted(str(labels[int(np.argmin(pages))]))} is not one page of the graph")
    if (uses := np.bincount(pages, minlength=1)).max() > 1:
        raise InputError(f"{key}: page {quoted(graph.names[int(np.argmax(uses))])} is listed twice")
    ordered = np.full((graph.page_count, *rows.shape[1:]), 0.0 if key == "teleport" else np.nan)
    ordered[pages] = rows
    return ordered
