"""Graph files, recognised by content and extension."""

from p2p.config.schema import GraphOptions
from p2p.graph.model import LinkList, Provenance
from p2p.graph.readers.edges import read_edges
from p2p.graph.readers.source import Source


def read_links(path: str, options: GraphOptions, provenance: Provenance) -> LinkList:
    provenance.format = "edges"
    return read_edges(Source(path, options, provenance.notes), options, provenance)
