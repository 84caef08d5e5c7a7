"""From the `graph`, `pages` and `teleport` settings to a graph in memory."""

import os
import re
from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from p2p.arrays import Array
from p2p.config.loading import GENERATORS, names_file
from p2p.config.schema import GraphOptions
from p2p.errors import InputError, quoted, suggest
from p2p.graph.formats import set_aside, unsuited_settings
from p2p.graph.matrix import build_graph
from p2p.graph.model import Graph, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.parts import has_parts


def load_graph(options: GraphOptions, links: LinkList | None = None) -> Graph:
    """Build the link matrix from `links` if given, else from `options.graph`."""
    provenance = deepcopy(links.provenance) if links and links.provenance else Provenance("in memory")
    if links is None:
        links = read_or_generate(options, provenance)
    if provenance.reading and not re.search("weights from|unweighted", provenance.reading):
        is_weighted = links.weights is not None and not options.unweighted and (links.weights != 1).any()
        provenance.reading += ", weights from the values given" if is_weighted else ", unweighted"
    if options.pages and links.values:
        raise InputError("pages: cannot go with teleport or initial values in memory; give those as files")
    if options.pages:
        from p2p.graph.page_files import name_pages

        name_pages(links, options.pages, options, provenance)
    if not len(links.names):
        raise InputError(f"{options.graph or 'the graph'}: has no pages")
    for names in filter(None, (links.names, links.ids)):
        if not names.text.all():
            page = int(names.offsets.searchsorted(np.argmin(names.text), "right")) - 1
            problem = f"the name {quoted(names[page])} has a NUL, which a run file cannot hold; remove it"
            raise InputError(f"{options.graph or 'graph'}: {problem}")
    return with_teleport(build_graph(links, options, provenance), options)


def with_teleport(graph: Graph, options: GraphOptions) -> Graph:
    if options.teleport:
        from p2p.graph.page_files import read_distribution

        graph.teleport = read_distribution(options.teleport, graph, options, "teleport weight")
    return graph


def read_or_generate(options: GraphOptions, provenance: Provenance) -> LinkList:
    if options.graph is None:
        raise InputError("no graph: give --graph a file, six-page or web:PAGES")
    if not names_file("graph", options.graph):
        from p2p.graph.generators import generate

        unsuited = unsuited_settings(options, "generated")
        set_aside(options, unsuited, f"{options.graph}, a generated graph", provenance.notes, has_more=False)
        provenance.format = "generated"
        return generate(options.graph, options.seed if options.graph_seed is None else options.graph_seed)
    name = os.path.basename(options.graph)
    if not (os.path.exists(options.graph) or has_parts(options.graph)) and "." not in name:
        hint = suggest(name.partition(":")[0], GENERATORS)
        raise InputError(f"{options.graph}: no such file. For a generated graph, such as web:1000, {hint}")
    from p2p.graph.readers import read_links

    return read_links(options.graph, options, provenance)


def named_pages(graph: Graph, names: Sequence[str], key: str) -> Array:
    """Return the pages that the setting `key` names."""
    if not names:
        return np.empty(0, np.int64)
    from p2p.graph.tables.pages import find_pages

    pages = find_pages(graph, Names.of_strings(names).to_arrow())
    for name, page in zip(names, pages):
        if page < 0:
            raise InputError(f"{key}: {quoted(name)} names {'no page' if page == -1 else 'several pages; use ids'}")
    return pages
