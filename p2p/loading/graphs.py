"""Getting the graph of a job: from a prepared file, read in bulk by all processes, or read whole by the root."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from p2p.config import Config
from p2p.graph.bulk.scratch import Scratch
from p2p.graph.bulk.size import is_large
from p2p.graph.loading import load_graph, with_teleport
from p2p.graph.model import Graph, LinkList
from p2p.store.prepared import is_prepared, open_prepared
from p2p.transport.world import World


@contextmanager
def scratch_beside(world: World, out: str | None) -> Iterator[Scratch]:
    """Name a folder that all ranks can see. Bulk reading makes it, and it goes when the job ends."""
    path = Path(out or world.broadcast(os.path.abspath(f"p2p-{os.uname().nodename}-{os.getpid()}")))
    scratch = Scratch(path.with_name(f".{path.name[:200]}.reading"))
    try:
        yield scratch
    finally:
        if world.is_root:
            shutil.rmtree(scratch.folder, ignore_errors=True)


def open_graph(world: World, config: Config, links: LinkList | None, scratch: Scratch | None) -> Graph:
    """Return the graph on the root, and on the others if its arrays are on disk; else they get None.

    With no `scratch`, nothing is read in bulk.
    """
    how = world.from_root(lambda: _way_to_read(config, links, scratch))
    notes = []
    if how == "prepared":
        graph = world.together(lambda: open_prepared(str(config.graph), config))
    elif how == "bulk" and scratch:
        from p2p.loading.bulk_reading import Unsuited, read_in_bulk

        try:
            graph = read_in_bulk(world, config, scratch)
        except Unsuited as reason:
            how = "whole"
            notes = [f"{config.graph}: one process held all its links, as {reason}"]
    if how == "whole":
        # Building a graph empties its link list, and a job may have to load twice.
        graph = world.on_root(lambda: load_graph(config, links and replace(links)))
    else:
        world.on_root(lambda: with_teleport(graph, config))
    if world.is_root:
        graph.provenance.notes += notes
    return graph


def _way_to_read(config: Config, links: LinkList | None, scratch: Scratch | None) -> str:
    if links is None and is_prepared(config.graph):
        return "prepared"
    needs_every_weight = config.is_mixing_matrix or config.weights == "given"
    return "bulk" if links is None and scratch and not needs_every_weight and is_large(config) else "whole"
