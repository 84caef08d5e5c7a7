"""The classic layout of a crawl: the numbers of pages and of links, then each id with its URL, then the links."""

from p2p.config.schema import GraphOptions
from p2p.errors import quoted
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.fields import BLANKS, all_rows
from p2p.graph.tables.numbers import first_true, parse_weights

_WAY_OUT = "if every row is a link, give --format edges"


def read_crawl(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    rows = all_rows(source)
    counts = rows.row(0)
    if len(counts) != 2 or not all(count.isascii() and count.isdigit() and len(count) < 19 for count in counts):
        raise source.error(rows.lines[0], "expected the numbers of pages and of links")
    pages, link_count = map(int, counts)
    if len(rows) != 1 + pages + link_count or not pages:
        problem = f"it declares {pages:,} pages and {link_count:,} links, but {len(rows) - 1:,} rows follow"
        raise source.error(rows.lines[0], f"{problem}. Is it truncated? Else, {_WAY_OUT}")
    listed, linked = rows.between(1, 1 + pages), rows.between(1 + pages)
    ids = Names.of_arrow(listed.column(0))
    ends = [ids.find(linked.column(at)) for at in (0, 1)]
    for at, found in enumerate(ends):
        if (bad := first_true(found < 0)) is not None:
            name = quoted(linked.column(at)[bad].as_py())
            raise source.error(linked.lines[bad], f"{name} is not the id of one page above; {_WAY_OUT}")
    links = LinkList(Names.of_arrow(listed.joined(1, BLANKS)), ends[0], ends[1], ids=ids)
    if (linked.widths > 2).any() and not options.unweighted:
        links.weights = parse_weights(source, linked.column(2), linked.lines)
    provenance.reading = f"counts, then {pages:,} ids with their names, then links from column 1 to column 2"
    return links
