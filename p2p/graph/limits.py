"""Refusing a graph that cannot fit in memory, before any of it is allocated."""

import os
import resource
from contextlib import suppress
from pathlib import Path

from p2p.errors import InputError

MOST_PAGES = 2**31 - 1
# What a run that holds the whole graph needs at its peak, as measured.
_BYTES_A_PAGE, _BYTES_A_LINK = 130, 16


def memory_limit() -> int:
    """Return the machine's memory, or less if a job scheduler or `ulimit` allows less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> list[Path]:
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    files = []
    for _, controllers, group in groups:
        # Version 2 of cgroups names no controller.
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
        if name:
            folders = (Path(group), *Path(group).parents)
            files += [Path("/sys/fs/cgroup", controllers, folder.relative_to("/"), name) for folder in folders]
    return files


def check_declared(pages: int, where: str, links: float = 0, more_bytes: float = 0) -> None:
    """A header alone can claim pages, and each costs memory even with no link."""
    if not 0 < pages <= MOST_PAGES:
        raise InputError(f"{where}: declares {pages:,} pages; the limits are 1 and {MOST_PAGES:,}")
    needed = _BYTES_A_PAGE * pages + _BYTES_A_LINK * links + more_bytes
    limit = memory_limit()
    if needed > limit:
        size = f"{pages:,} pages" + (f" and about {links:,.0f} links" if links else "")
        memory = f"about {needed / 1e9:.3g} GB of memory; there are {limit / 1e9:.3g} GB"
        raise InputError(f"{where}: declares {size}, which need {memory}")
