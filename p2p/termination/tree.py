"""The tree along which sums travel. The loader works it out, and hands each server its place with its slot lists."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.jit import kernel

# Each child costs its parent two messages a look, and each level of the tree adds rounds to the stop.
_MOST_CHILDREN = 16


class Place(NamedTuple):
    parent: int | None
    children: tuple[int, ...]
    depth: int
    height: int  # of the part below it
    tree_height: int

    def tree_neighbours(self) -> tuple[int, ...]:
        return self.children if self.parent is None else (self.parent, *self.children)


def plant_tree(neighbours: list[tuple[int, ...]]) -> tuple[list[Place], list[tuple[int, int]]]:
    """Return each server's place, and the links that had to be added, to join unconnected servers.

    Each connected part gets a breadth-first tree from near its centre, in which a server has few children where the
    links allow. The centres form a binary tree.
    """
    degrees = np.array([len(listed) for listed in neighbours], np.int64)
    offsets = offsets_of(degrees)
    targets = np.array([other for listed in neighbours for other in listed], np.int64)
    parents = np.full(len(neighbours), -1)
    placed = np.zeros(len(neighbours), bool)
    parts = []
    for start in np.argsort(-degrees, kind="stable").tolist():
        if not placed[start]:
            order, found, _ = _search(offsets, targets, _centre(offsets, targets, start), _MOST_CHILDREN)
            parents[order], placed[order] = found[order], True
            parts.append(order.tolist())
    parts.sort(key=len, reverse=True)
    added = [(parts[(at - 1) // 2][0], parts[at][0]) for at in range(1, len(parts))]
    for parent, centre in added:
        parents[centre] = parent
    return _places(parents.tolist(), [server for part in parts for server in part]), added


def mended_place(server: int, parents: list[int], absent: Array) -> Place:
    """Return a server's place in the tree of `parents` without the `absent` servers. One that is absent stands alone.

    Each hangs from its nearest ancestor that is there. Of those with none, the highest is the root of the rest.
    """
    if absent[server]:
        return Place(None, (), 0, 0, 0)
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for child, parent in enumerate(parents):
        children[parent].append(child)
    top_down, mended = children[-1], [-1] * len(parents)
    for parent in top_down:
        for child in children[parent]:
            mended[child] = mended[parent] if absent[parent] else parent
            top_down.append(child)
    root, *others = (each for each in top_down if not absent[each])
    for other in others:
        mended[other] = root if mended[other] < 0 else mended[other]
    return _places(mended, [root, *others])[server]


def _centre(offsets: Array, targets: Array, start: int) -> int:
    """Return `start`, or the middle of a longest path if that gives a lower tree."""
    unlimited = len(offsets)
    order, _, depths = _search(offsets, targets, start, unlimited)
    far_order, far_parents, far_depths = _search(offsets, targets, order[-1], unlimited)
    middle = far_order[-1]
    for _ in range(far_depths[middle] // 2):
        middle = far_parents[middle]
    return middle if _search(offsets, targets, middle, unlimited)[2].max() < depths.max() else start


def _places(parents: list[int], top_down: list[int]) -> list[Place]:
    depths, heights = [0] * len(parents), [0] * len(parents)
    children: list[list[int]] = [[] for _ in parents]
    for server in top_down[1:]:
        depths[server] = depths[parents[server]] + 1
        children[parents[server]].append(server)
    for server in reversed(top_down[1:]):
        heights[parents[server]] = max(heights[parents[server]], heights[server] + 1)
    return [
        Place(None if parent < 0 else parent, tuple(children[at]), depths[at], heights[at], heights[top_down[0]])
        for at, parent in enumerate(parents)
    ]


@kernel()
def _search(offsets: Array, targets: Array, start: int, most_children: int) -> tuple[Array, Array, Array]:
    """Return the servers in breadth-first order, and each one's parent and depth.

    Where all neighbours of a server have their most children, each of those may take one more.
    """
    servers = len(offsets) - 1
    order, children = np.empty(servers, np.int64), np.zeros(servers, np.int64)
    parents = np.full(servers, -1)
    depths = np.full(servers, -1)
    order[0], depths[start], count, passed_over = start, 0, 1, True
    while passed_over:
        at, passed_over = 0, False
        while at < count:
            server = order[at]
            for other in targets[offsets[server] : offsets[server + 1]]:
                if depths[other] < 0 and children[server] >= most_children:
                    passed_over = True
                elif depths[other] < 0:
                    order[count], parents[other], depths[other] = other, server, depths[server] + 1
                    count, children[server] = count + 1, children[server] + 1
            at += 1
        most_children += 1
    return order[:count], parents, depths
