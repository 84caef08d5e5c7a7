"""What a job is asked to do. The process that starts ranks needs only this, and so loads no solver."""

import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from p2p import user_code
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
    # The user's protocol and metrics, where they go to another process as they are, and not by name.
    code: bytes = b""

    def references(self) -> dict[str, str]:
        """Return the setting that names each of the user's classes and functions."""
        found = dict.fromkeys(user_code.named_metrics(self.config.metrics).values(), "metrics")
        return found | ({self.config.protocol: "protocol"} if ":" in self.config.protocol else {})

    def for_another_process(self, all_code: bool = False) -> "Task":
        """It takes along the code that the other could not import or, with `all_code`, all of the user's."""
        sent = {name: key for name, key in self.references().items() if all_code or user_code.is_only_here(name)}
        code = self.code or user_code.packed({name: user_code.find(name, sent[name], self.directory) for name in sent})
        return replace(self, nodes=Nodes(), code=code)

    def as_job(self, world: "World") -> "Job":
        from p2p.job.job import Job

        return Job(world, self.config, self.links, self.resuming, self.directory, self.updates, self.change_table)


@dataclass
class Outcome:
    """The summary, on the root. With no `out`, the run file's bytes too."""

    summary: dict[str, Any] | None
    image: bytes | None = None
