"""What an update costs beside a fresh start, and how long a batch takes to apply."""

import time
from unittest import mock

import numpy as np

import p2p
from p2p.server.server import Server
from tests.benchmarks.measuring import edges_of, show
from tests.helpers import as_matrix, data


def random_changes(sources, targets, count, seed):
    """Half are removals. An added link takes the target of a link nearby, as most links of a crawl are local."""
    random, pages = np.random.default_rng(seed), max(sources.max(), targets.max()) + 1
    keys = np.unique(sources.astype(np.int64) * pages + targets)
    removed, near = random.choice(keys, count // 2, replace=False), random.integers(len(keys), size=4 * count)
    added = keys[near] // pages * pages + keys[(near + random.integers(-2000, 2000, len(near))) % len(keys)] % pages
    added = random.permutation(np.setdiff1d(added, keys))[: count // 2]
    return removed, added, pages


def as_table(removed, added, pages):
    keys = np.append(removed, added)
    return {"change": ["remove"] * len(removed) + ["add"] * len(added), "source": keys // pages, "target": keys % pages}


def update_of_a_crawl():
    p2p.prepare(data("web/cnr-2000.links.tsv.gz"), "cnr.h5")
    sources, targets = edges_of("cnr.h5")
    names = p2p.pagerank("cnr.h5", rounds=1).names
    removed, nearby, pages = random_changes(sources, targets, len(sources) // 1000, 0)
    anywhere = nearby // pages * pages + np.random.default_rng(1).integers(pages, size=len(nearby))
    show("new links lead", "tolerance", "fresh start (kB)", "update (kB)", "share", "rounds")
    for kind, added in (("nearby", nearby), ("anywhere", anywhere)):
        table = as_table(removed, added, pages)
        kept = ~np.isin(sources.astype(np.int64) * pages + targets, removed)
        edges = np.vstack([np.column_stack([sources, targets])[kept], np.column_stack(np.divmod(added, pages))])
        for tolerance in (1e-4, 1e-8):
            settings = {"simulate": 8, "partition": "block", "tol": tolerance, "trajectory": False}
            first = p2p.pagerank("cnr.h5", out="run.h5", force=True, **settings).summary
            named = table | {end: names[table[end]].tolist() for end in ("source", "target")}
            updated = p2p.resume("run.h5", changes=named).summary
            fresh = p2p.pagerank(as_matrix(edges, pages), **settings).summary["wire_bytes"]
            cost = updated["wire_bytes"] - first["wire_bytes"]
            assert updated["converged"]
            show(
                kind,
                tolerance,
                round(fresh / 1e3),
                round(cost / 1e3),
                cost / fresh,
                updated["rounds"] - first["rounds"],
            )


def time_to_apply():
    """The time that servers spend on following their shards, for a batch whose links all start on server 0."""
    show("pages", "servers", "links changed", "shards rebuilt", "ms")
    for pages, servers, count in ((30_000, 8, 300), (300_000, 80, 300), (30_000, 8, 3000), (300_000, 8, 3000)):
        random, own = np.random.default_rng(0), pages // servers
        names = p2p.pagerank(f"web:{pages}", rounds=1, reference="off").names
        ends = {end: names[random.integers(own, size=count)].tolist() for end in ("source", "target")}
        table = {"round": [5] * count, "change": ["add"] * count, **ends}
        laps = [_seconds_of_following(f"web:{pages}", servers, table) for _ in range(3)]
        show(f"{pages:,}", servers, count, laps[0][1], 1e3 * min(seconds for seconds, _ in laps))


def _seconds_of_following(graph, servers, table):
    real, laps = Server._take_changes, []

    def timed(server, follower, round):
        shard, start = server.shard, time.perf_counter()
        real(server, follower, round)
        if round == 5:
            laps.append((time.perf_counter() - start, server.shard is not shard))

    with mock.patch.object(Server, "_take_changes", timed):
        p2p.pagerank(
            graph, simulate=servers, partition="block", changes=table, rounds=6, reference="off", trajectory=False
        )
    return sum(seconds for seconds, _ in laps), sum(rebuilt for _, rebuilt in laps)
