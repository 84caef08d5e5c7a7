"""From a call's settings to its task. Only a graph in memory costs a heavy import."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from p2p.config import Config, make_config
from p2p.config.keywords import PathLike
from p2p.config.schema import IN_MEMORY
from p2p.errors import InputError
from p2p.library.task import Nodes, Task
from p2p.transport.launcher import launched_size

if TYPE_CHECKING:
    from p2p.graph.model import LinkList


def new_task(config: PathLike | None, settings: dict[str, Any]) -> Task:
    settings = {key: value for key, value in settings.items() if value is not None}
    check_launcher(settings)
    in_memory = take_objects(settings)
    change_table = take_change_table(settings)
    checked = make_config(config, **settings)
    links, nodes = links_of(in_memory, checked)
    return Task(checked, links, nodes=nodes, change_table=change_table)


def take_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """Take a graph, a teleport and initial values out of `settings`, if they are objects and not names."""
    keys = [
        key for key in ("graph", "teleport", "initial") if not isinstance(settings.get(key), str | os.PathLike | None)
    ]
    return {key: settings.pop(key) for key in keys}


def take_change_table(settings: dict[str, Any]) -> Any:
    """If the changes are a table and not a file, put a word in its place, and return its header and its columns."""
    changes = settings.get("changes")
    if isinstance(changes, str | os.PathLike | None):
        return None
    from p2p.graph.source import Source
    from p2p.library.frames import column_of, is_frame, table_of_frame, table_of_rows

    source, settings["changes"] = Source("the table of changes"), IN_MEMORY
    if isinstance(changes, list | tuple) and changes and all(isinstance(row, Mapping) for row in changes):
        changes = {
            key: [row.get(key) for row in changes] for key in dict.fromkeys(key for row in changes for key in row)
        }
    if isinstance(changes, Mapping) and len({len(column) for column in changes.values()}) == 1:
        return list(map(str, changes)), [column_of(column) for column in changes.values()]
    if isinstance(changes, list | tuple) and all(isinstance(row, list | tuple) for row in changes):
        # Only some rows need have a weight.
        changes = [(*row, *[None] * (max(map(len, changes)) - len(row))) for row in changes]
    table = table_of_frame(source, changes) if is_frame(changes) else table_of_rows(source, changes)
    if table is None:
        raise InputError("changes: give a file, a data frame, or rows of round, change, source and target")
    rows = table.rows()
    return table.header, [rows.column(at) for at in range(table.width)]


def links_of(in_memory: dict[str, Any], config: Config) -> tuple["LinkList | None", Nodes]:
    if not in_memory:
        return None, Nodes()
    from p2p.graph.loading import read_or_generate
    from p2p.graph.model import Provenance
    from p2p.library.graphs import convert
    from p2p.library.page_values import per_page
    from p2p.store.prepared import is_prepared

    if "graph" in in_memory:
        links, nodes = convert(in_memory.pop("graph"), config)
    elif is_prepared(config.graph):
        raise InputError(f"{next(iter(in_memory))}: with a prepared graph, give the values as a file")
    else:
        provenance = Provenance()
        links, nodes = read_or_generate(config, provenance), Nodes()
        links.provenance = provenance
    links.values = {key: per_page(key, values, links, nodes) for key, values in in_memory.items()}
    return links, nodes


def check_launcher(settings: dict[str, Any]) -> None:
    """A launcher overrules the `ranks` or `simulate` of a config file, but not of the same command."""
    size = launched_size()
    if size > 1 and (settings.get("simulate") or settings.get("ranks", size) != size):
        key = "simulate" if settings.get("simulate") else "ranks"
        raise InputError(f"{key}: a launcher already started {size} ranks, and each is a server; leave it out")
