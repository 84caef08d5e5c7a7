"""Communication patterns for consensus: a row of pattern, source and target for each link used."""

import numpy as np
import pyarrow.compute as pc

from p2p.arrays import Array, runs_of
from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import Graph
from p2p.graph.source import Source
from p2p.graph.tables.headings import SOURCE_NAMES, TARGET_NAMES
from p2p.graph.tables.numbering import id_order
from p2p.graph.tables.numbers import first_true
from p2p.graph.tables.opening import open_table
from p2p.graph.tables.pages import find_keys

_COLUMNS = (["pattern", "set"], SOURCE_NAMES, TARGET_NAMES)


def read_patterns(path: str, graph: Graph, options: GraphOptions) -> Array:
    """Return distinct rows of source, target and pattern number, which together cover the graph."""
    source = Source(path, options, graph.provenance.notes)
    table = open_table(source, _COLUMNS)
    rows = table.rows()
    labels, *written = (rows.column(column) for column in table.columns_of(_COLUMNS))
    ends = [find_keys(source, graph, names) for names in written]
    for names, agents in zip(written, ends):
        if (bad := first_true(agents < 0)) is not None:
            raise source.error(rows.lines[bad], f"{quoted(names[bad].as_py())} is not one agent of the graph")

    def describe(link: int) -> str:
        return "from {} to {}".format(*(quoted(graph.names[end]) for end in divmod(link, graph.page_count)))

    sources = runs_of(graph.offsets[:]).astype(np.int64)
    targets = graph.targets[:]
    links = np.unique((sources * graph.page_count + targets)[sources != targets])
    listed = ends[0] * graph.page_count + ends[1]
    # Every agent always hears itself, so a self-loop adds nothing.
    real = ends[0] != ends[1]
    if (bad := first_true(real & ~np.isin(listed, links))) is not None:
        raise source.error(rows.lines[bad], f"the graph has no link {describe(listed[bad])}")
    encoded = pc.dictionary_encode(labels)
    patterns = np.argsort(id_order(encoded.dictionary))[encoded.indices.to_numpy()]
    found = np.column_stack([*ends, patterns])[real]
    found = np.unique(np.vstack([found, found[:, [1, 0, 2]]]) if options.undirected else found, axis=0)
    missing = np.setdiff1d(links, found[:, 0] * graph.page_count + found[:, 1])
    if len(missing):
        problem = f"the patterns must cover the graph, but miss {len(missing):,} of its links"
        raise source.error(None, f"{problem}, such as that {describe(missing[0])}")
    return found
