"""What a job is asked to do. The process that starts ranks needs only this, and so loads no solver."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from p2p.config import Config

if TYPE_CHECKING:
    from p2p.graph.model import LinkList
    from p2p.job.job import Job
    from p2p.transport.world import World


@dataclass
class Nodes:
    """What the caller calls the pages."""

    by_name: dict[str, Any] = field(default_factory=dict)
    are_numbers: bool = False

    def of(self, name: str) -> Any:
        return int(name) if self.are_numbers else self.by_name.get(name, name)


@dataclass
class Task:
    config: Config
    links: "LinkList | None" = None
    resuming: bool = False
    directory: str = field(default_factory=os.getcwd)
    # For the result alone. They stay in this process, as they need not pickle.
    nodes: Nodes = field(default_factory=Nodes)
    # A resume that brings changes. And a table in place of their file: its header and its columns.
    updates: bool = False
    change_table: Any = None

    def as_job(self, world: "World") -> "Job":
        from p2p.job.job import Job

        return Job(world, self.config, self.links, self.resuming, self.directory, self.updates, self.change_table)


@dataclass
class Outcome:
    """The summary, on the root. With no `out`, the run file's bytes too."""

    summary: dict[str, Any] | None
    image: bytes | None = None
