"""Strong components, each after all that link to it."""

import numpy as np

from p2p.arrays import Array
from p2p.jit import INTEGERS, kernel

_UNSEEN = 0


@kernel(INTEGERS, "u4[::1]", "u4[::1]")
def number_components(offsets: Array, targets: Array, labels: Array) -> int:
    """Give each page its component's number, by Pearce's form of Tarjan's search. Return how many there are.

    `labels` starts as zeros. A page under search holds the least visit that it leads back to. One that is done holds a
    number above all visits, so that a link needs only a minimum.
    """
    pages = len(labels)
    # The path of the search grows from the front, and the pages that wait for their component from the back.
    stack, resume_at, own_visit = np.empty(pages, np.uint32), np.empty(pages, np.int64), np.empty(pages, np.uint32)
    done, visits, waiting = 2 * pages, 0, pages
    for page in range(pages - 1, -1, -1):
        if offsets[page] == offsets[page + 1]:
            labels[page], done = done, done - 1
    for root in range(pages):
        if labels[root] != _UNSEEN:
            continue
        depth, visits = 0, visits + 1
        stack[0], resume_at[0], own_visit[0], labels[root] = root, offsets[root], visits, visits
        while depth >= 0:
            page, link = stack[depth], np.uint64(resume_at[depth])
            end, least = np.uint64(offsets[page + 1]), labels[page]
            while link < end:
                label = labels[targets[link]]
                if label == _UNSEEN:
                    break
                least = min(least, label)
                link += np.uint64(1)
            labels[page] = least
            if link < end:
                resume_at[depth], target = link, targets[link]
                depth, visits = depth + 1, visits + 1
                stack[depth], resume_at[depth], own_visit[depth], labels[target] = (
                    target,
                    offsets[target],
                    visits,
                    visits,
                )
                continue
            if least == own_visit[depth]:
                while waiting < pages and labels[stack[waiting]] >= least:
                    labels[stack[waiting]], waiting = done, waiting + 1
                labels[page], done = done, done - 1
            else:
                waiting -= 1
                stack[waiting] = page
            depth -= 1
    for page in range(pages):
        labels[page] -= done + 1
    return 2 * pages - done


@kernel("u4[::1]", "i8")
def pages_by_component(labels: Array, count: int) -> tuple[Array, Array]:
    """Return where each component starts, and its pages. Those stay in order, as near pages share their sources."""
    starts, order = np.zeros(count + 2, np.uint32), np.empty(len(labels), np.uint32)
    for label in labels:
        starts[label + 2] += 1
    for component in range(count):
        starts[component + 2] += starts[component + 1]
    for page, label in enumerate(labels):
        order[starts[label + 1]] = page
        starts[label + 1] += 1
    return starts[:-1], order
