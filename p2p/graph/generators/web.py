"""A seeded model of a crawl: hosts of very unequal size, directories, and mostly local links."""

import numpy as np
from numpy.random import Generator

from p2p.arrays import Array, offsets_of, runs_of
from p2p.graph.model import LinkList
from p2p.graph.names import Names
from p2p.jit import kernel

_DANGLING = 0.2
# Where a link leads: its subdirectory, its directory, its host, else anywhere.
_REACH = (0.5, 0.7, 0.9)


def web(pages: int, random: Generator) -> LinkList:
    """About twelve links a page. Pages are numbered in URL order."""
    hosts = _heavy_tailed_runs(random, np.array([0, pages]), 12, max(12, pages // 8))
    directories = _heavy_tailed_runs(random, hosts, 12, 20_000)
    subdirectories = _heavy_tailed_runs(random, directories, 8, 2_000)
    levels = (subdirectories, directories, hosts)
    members = np.stack([runs_of(level) for level in levels])
    degrees = np.minimum(2 + 14 * random.pareto(1.9, pages), 2000).astype(np.int64)
    degrees[random.random(pages) < _DANGLING] = 0
    sources, targets = _draw_links(random, degrees, members, levels)
    return LinkList(_urls(members, levels), sources, targets, ids=Names.of_numbers(np.arange(pages)))


def _heavy_tailed_runs(random: Generator, outer: Array, smallest: int, largest: int) -> Array:
    """Cut the pages into runs of Pareto length that never cross a bound of `outer`."""
    sizes = np.minimum(smallest * (1 + random.pareto(0.9, outer[-1] // smallest + 1)), largest)
    bounds = offsets_of(sizes.astype(np.int64))
    return np.union1d(bounds[bounds < outer[-1]], outer)


def _urls(members: Array, levels: tuple[Array, Array, Array]) -> Names:
    import pyarrow as pa
    import pyarrow.compute as pc

    subdirectory, directory, host = members
    first_page = [level[member] for level, member in zip(levels, members)]
    parts = [
        *("http://site", host),
        *(".example/d", directory - directory[first_page[2]]),
        *("/s", subdirectory - subdirectory[first_page[1]]),
        *("/p", np.arange(len(host)) - first_page[0]),
        *(".html", ""),
    ]
    text = pa.large_string()
    columns = [pa.scalar(part, text) if isinstance(part, str) else pa.array(part).cast(text) for part in parts]
    return Names.of_arrow(pc.binary_join_element_wise(*columns))


@kernel()
def _draw_links(random: Generator, degrees: Array, members: Array, levels: tuple) -> tuple[Array, Array]:
    pages = len(degrees)
    sources = np.empty(degrees.sum(), np.int32)
    targets = np.empty(degrees.sum(), np.int32)
    last_linked_from = np.full(pages, -1, np.int32)
    count = 0
    for page in range(pages):
        for _ in range(degrees[page]):
            reach = random.random()
            if reach < _REACH[2]:
                level = 0 if reach < _REACH[0] else 1 if reach < _REACH[1] else 2
                run = members[level, page]
            else:
                level, run = 2, members[2, int(random.random() * pages)]
            start, end = levels[level][run], levels[level][run + 1]
            # The first pages of a run are its index pages, and draw most links.
            target = start + int((end - start) * random.random() ** 3)
            if last_linked_from[target] == page or target == page:
                target = start + int((end - start) * random.random())
            if last_linked_from[target] != page and target != page:
                last_linked_from[target] = page
                sources[count], targets[count] = page, target
                count += 1
    return sources[:count], targets[:count]
