"""A web that changes, replayed link by link in plain Python."""

from collections import Counter

import numpy as np

from tests.helpers import direct_solve


def links_in(round, edges, changes, weights=None):
    """Return the weight of each link after the changes up to `round`: rows of round, change, source, target, weight."""
    links = Counter()
    for edge, weight in zip(map(tuple, edges), np.ones(len(edges)) if weights is None else weights):
        links[edge] += weight
    for when, change, source, target, *weight in changes:
        if when <= round:
            before = links.pop((source, target), 0)
            if change != "remove":
                links[source, target] = (weight or [1])[0] + before * (change == "add")
    return links


def pagerank_of(links, pages, teleport=None, damping=0.85):
    """Return the PageRank of `pages`, in their order, with only the links among them."""
    place = {page: at for at, page in enumerate(pages)}
    kept = {(place[a], place[b]): weight for (a, b), weight in links.items() if a in place and b in place}
    return direct_solve(list(kept), len(place), list(kept.values()), teleport, damping)
