"""Files with a row for each page: names, groups, teleport weights and initial values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import Reading
from p2p.errors import quoted
from p2p.graph.model import Graph, LinkList, Provenance, distribution
from p2p.graph.names import Names
from p2p.graph.parts import files_of
from p2p.graph.tables.headings import ID_NAMES, KEY_NAMES, LABEL_NAMES, heading
from p2p.graph.tables.numbering import id_order, note_lookalikes
from p2p.graph.tables.numbers import as_ids, check_amounts, first_true, parse_numbers, whole_numbers
from p2p.graph.tables.opening import parts_of
from p2p.graph.tables.pages import PageTable, bare_numbers, is_export, open_about_pages, text_column
from p2p.graph.tables.table import Table
from p2p.graph.tables.text import TextTable
from p2p.graph.urls import number_in_order

_SERVER_NAMES = ["server", "part", "partition", "host", "block", "rank"]
_GROUP_NAMES = ["group", "cluster", "community", "domain", "host", "part"]
_VALUE_NAMES = ["value", "weight", "teleport", "articles", "initial", "probability", "count", "score"]


def name_pages(links: LinkList, path: str, reading: Reading, provenance: Provenance) -> None:
    """Give `links` the pages of a `--pages` file, which must include every page with a link."""
    written = (links.ids or links.names).to_arrow()
    table, *columns = open_page_list(path, Graph.of_pages(links, provenance), written, reading)
    parts = list(parts_of(table))
    batches = [
        (*batch, np.full(len(batch[2]), at, np.int32))
        for at, part in enumerate(parts)
        for batch in listed_pages(part, *columns)
    ]
    ids, labels = (pa.concat_arrays([batch[at] for batch in batches]) for at in (0, 1))
    lines, files = (np.concatenate([batch[at] for batch in batches]) for at in (2, 3))
    del batches
    if not len(ids):
        raise table.source.error(None, "the file has a header but no rows")
    ids = as_ids(table.source, ids)
    labels = labels_or_ids(labels, ids)
    order = id_order(ids)
    if (order[1:] < order[:-1]).any():
        ids, labels = ids.take(order), labels.take(order)
    if (twice := first_true(pc.equal(ids[1:], ids[:-1]))) is not None:
        again = order[twice + 1]
        raise parts[files[again]].source.error(lines[again], f"page {quoted(ids[twice].as_py())} is listed twice")

    pages = _match(written, ids, labels)
    if (missing := first_true(pages < 0)) is not None:
        raise table.source.error(None, f"page {quoted(written[missing].as_py())} of the graph is not listed")
    links.sources = pages[links.sources]
    links.targets = pages[links.targets]
    links.names, links.ids = Names.of_arrow(labels), Names.of_arrow(ids)


def open_page_list(path: str, graph: Graph, written: Any, reading: Reading) -> tuple[Table, int, int]:
    """Return a `--pages` table, with its columns of ids and of names. `written` are pages as links give them."""
    first, *more_files = files_of(path)
    table = open_about_pages(first, graph, reading, KEY_NAMES)
    table.more_files = more_files
    return table, *_id_and_label(table, written)


def listed_pages(table: Table, id_column: int, label_column: int) -> Iterator[tuple[Any, Any, Array]]:
    """Yield ids, names and lines."""
    for rows in table.batches():
        ids = rows.column(id_column)
        if (empty := first_true(pc.equal(ids, ""))) is not None:
            raise table.source.error(rows.lines[empty], "no page id")
        yield ids, text_column(table, rows, label_column), rows.lines


def labels_or_ids(labels: Any, ids: Any) -> Any:
    is_empty = pc.equal(labels, "")
    return pc.if_else(is_empty, ids, labels) if pc.any(is_empty).as_py() else labels


def _id_and_label(table: Table, written: Any) -> tuple[int, int]:
    id_column = table.find([*ID_NAMES, "node", "vertex"])
    label_column = table.find(LABEL_NAMES)
    columns = list(range(table.has_index, max(table.width, 2)))
    if id_column is None:
        # Ids are the column of distinct whole numbers, if the links have such: some files have the URL first.
        numbered = [at for at in columns[:3] if at != label_column and _holds_ids(table, at)]
        if table.has_index and numbered and not heading((table.header or [])[numbered[0]]).endswith("id"):
            if table.cells(numbered[0]) != table.cells(0) and _match_numbers(table, numbered[0], written):
                raise table.source.error(None, "its index or another column could be the ids; call that column `id`")
            numbered = []
        id_column = numbered[0] if numbered and whole_numbers(written[:100]) is not None else 0
    if label_column is None or label_column == id_column:
        label_column = next((at for at in columns if at != id_column), id_column)
    return id_column, label_column


def _holds_ids(table: Table, column: int) -> bool:
    cells = table.cells(column)
    return len(set(cells)) == len(table.sample) and all(cell.removesuffix(".0").isdigit() for cell in cells)


def _match_numbers(table: Table, column: int, written: Any) -> bool:
    return pc.all(pc.is_in(written, as_ids(table.source, table.rows().column(column)))).as_py()


def _match(written: Any, ids: Any, labels: Any) -> Array:
    """Links may give pages by id or by name. Sorted integers need no hash table."""
    numbers, known = whole_numbers(written), whole_numbers(ids)
    if numbers is not None and known is not None:
        pages = known.searchsorted(numbers).clip(max=len(known) - 1)
        return np.where(known[pages] == numbers, pages, -1).astype(np.int32)
    found = pc.index_in(written, ids)
    if found.null_count and pc.index_in(written, labels).null_count < found.null_count:
        found = pc.index_in(written, labels)
    return found.fill_null(-1).to_numpy()


def read_distribution(path: str, graph: Graph, reading: Reading, what: str) -> Array:
    """Return values that sum to 1."""
    return distribution(weights_in(open_about_pages(path, graph, reading, _VALUE_NAMES), graph, what), path)


def weights_in(table: Table, graph: Graph, what: str) -> Array:
    """In a mere list of pages, all weigh the same."""
    if (numbers := bare_numbers(table, graph, what, may_list_pages=True)) is not None:
        if numbers.shape[1] > 1:
            raise table.source.error(None, f"has several numbers for each page; expected one {what}")
        return check_amounts(table.source, numbers[:, 0], np.resize(table.rows().lines, len(numbers)), what)
    page_table = PageTable.match(table, graph)
    if page_table.is_list:
        table.source.note(f"it lists {len(page_table.pages):,} pages, so each has the same {what}")
        values = np.bincount(page_table.pages, minlength=graph.page_count).astype(np.float64)
    else:
        values = page_table.amounts(graph, what, _VALUE_NAMES)
    if not values.any():
        raise table.source.error(page_table.rows.lines[-1], f"the {what}s up to this last line sum to zero")
    return values


def read_initial(path: str, graph: Graph, reading: Reading) -> Array:
    return values_in(open_about_pages(path, graph, reading, _VALUE_NAMES), graph)


def read_target_file(path: str, graph: Graph, reading: Reading, columns: int) -> Array:
    """Read a number for each column of the values, in one line or one column. Or else a file like that of `initial`."""
    table = open_about_pages(path, graph, reading, _VALUE_NAMES)
    rows = table.rows()
    is_bare = table.find(KEY_NAMES) is None and 1 in (table.width, len(rows))
    if is_bare and len(rows.fields if isinstance(table, TextTable) else ()) in (1, columns):
        return parse_numbers(table.source, rows.fields, np.repeat(rows.lines, rows.widths), "target", table.delimiter)
    return values_in(table, graph)


def values_in(table: Table, graph: Graph) -> Array:
    """Return a row of finite values for every agent."""
    numbers = bare_numbers(table, graph, "initial value", may_list_pages=False)
    if numbers is not None:
        return _finite(table, graph, numbers, np.arange(len(numbers)), np.resize(table.rows().lines, len(numbers)))
    page_table = PageTable.match(table, graph)
    page_table.require_all(graph, "agent")
    labels = {table.find([name]) for name in [*KEY_NAMES, *(["server", "rank"] if is_export(table) else [])]}
    columns = [at for at in page_table.other_columns if at not in labels and not table.holds_remarks(at)]
    if not columns:
        raise table.source.error(None, "has no column of values")
    numbers = np.column_stack([page_table.numbers(column, "initial value") for column in columns])
    return _finite(table, graph, numbers, page_table.pages, page_table.lines)


def _finite(table: Table, graph: Graph, numbers: Array, pages: Array, lines: Array) -> Array:
    if (bad := first_true(~(np.abs(numbers) < 1e150).all(axis=1))) is not None:
        agent = quoted(graph.names[pages[bad]])
        raise table.source.error(lines[bad], f"the value of agent {agent} is not finite, or is past 1e150")
    return numbers[np.argsort(pages)]


def read_groups(path: str, graph: Graph, reading: Reading, of_all: bool = True) -> Array:
    """Return each page's group. Unless they must be `of_all`, that is -1 for a page with no row."""
    page_table = PageTable.match(open_about_pages(path, graph, reading, _GROUP_NAMES), graph)
    if of_all:
        page_table.require_all(graph, "page")
    labels = page_table.labels(_GROUP_NAMES, "group")
    note_lookalikes(page_table.table.source, pc.unique(labels), "groups")
    order, groups = np.argsort(page_table.pages), np.full(graph.page_count, -1, np.int32)
    groups[page_table.pages[order]] = number_in_order(pc.dictionary_encode(labels).indices.to_numpy()[order])
    return groups


def read_servers(path: str, graph: Graph, reading: Reading, servers: int, of_all: bool = True) -> Array:
    """Return each page's server: from rows of page and server or, as METIS writes, from a number for each page.

    Unless they must be `of_all`, it is -1 for a page with no row.
    """
    table, owner = open_about_pages(path, graph, reading, _SERVER_NAMES), np.full(graph.page_count, -1)
    source = table.source
    if table.width == 1:
        rows = table.rows()
        numbers, lines, pages = (
            parse_numbers(source, rows.column(0), rows.lines, "server"),
            rows.lines,
            np.arange(len(rows)),
        )
        if len(pages) > graph.page_count:
            raise source.error(lines[graph.page_count], f"a number for each page, but there are only {len(owner):,}")
        if len(pages) < graph.page_count and of_all:
            problem = f"it ends after {len(pages):,} of {len(owner):,} pages"
            raise source.error(None, f"page {quoted(graph.names[len(pages)])} has no row: {problem}")
    else:
        page_table = PageTable.match(table, graph)
        if of_all:
            page_table.require_all(graph, "page")
        numbers = page_table.numbers(page_table.column_for(_SERVER_NAMES), "server")
        lines, pages = page_table.lines, page_table.pages
    if (bad := first_true(~np.isin(numbers, np.arange(servers)))) is not None:
        problem = f"there is no server {numbers[bad]:g}; this run has servers 0 to {servers - 1}"
        raise source.error(lines[bad], f"page {quoted(graph.names[pages[bad]])}: {problem}")
    owner[pages] = numbers
    return owner
