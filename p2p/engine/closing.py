"""The end of a run: the last check, and the run file, which the root writes a window at a time."""

import io
import json
import resource
from contextlib import nullcontext
from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.config import as_mapping
from p2p.engine.checkpointing import Keeper
from p2p.engine.loading import Loaded
from p2p.engine.solve import Solve
from p2p.engine.summary import summarise, without_nan
from p2p.graph.names import BATCH
from p2p.network.faults import fault_events
from p2p.network.ledger import traffic_tables
from p2p.network.world import World
from p2p.store.files import creating
from p2p.store.runfile import versions, write_names, write_tables
from p2p.store.tree import write_tree

_TOP = 10
_WINDOW = 4 * BATCH


def close_run(solve: Solve, keeper: Keeper, loaded: Loaded, reason: str, facts: State) -> bytes | None:
    """Write the run file. With no `out`, return its bytes on the root instead."""
    world, config = solve.world, solve.config
    # Taken before the closing check, so that a longer run goes on as if it had never stopped.
    states = keeper.storable(solve.protocol.portable(config))
    solve.check()
    facts["solve_seconds"] = float(world.gather([[solve.seconds]] * len(solve.servers)).max())
    solve.sample_the_end()
    world.finish_sends()
    products = solve.talk(lambda server: server.protocol.products(), None)

    buffer = io.BytesIO()
    with creating(config.out or buffer, "run") if world.is_root else nullcontext() as file:
        values = [check.values[:, 0] if check.values.shape[1:] == (1,) else check.values for check in solve.checks]
        _write_per_page(solve, file, "result/value", values)
        for path in products[0].per_page:
            _write_per_page(solve, file, path, [product.per_page[path] for product in products])
        for path in products[0].per_server:
            parts = world.collect([product.per_server[path] for product in products])
            if file:
                file[path] = np.concatenate(parts)
        for rank in range(world.size):
            for name, state in world.exchange({0: states} if rank == world.rank else {}).get(rank, {}).items():
                write_tree(file, f"state/{name}", state)
        densities = world.exchange({0: loaded.density})
        records = world.collect([_record(solve, at, values[at]) for at in range(len(values))])
        if file:
            file.create_dataset("graph/link_density", data=sum(densities.values()), compression=1)
            _write_the_rest(file, solve, keeper, loaded, records, reason, facts)
    return buffer.getvalue() or None


def _write_per_page(solve: Solve, file: Any, path: str, parts: list[Array]) -> None:
    world: World = solve.world
    count, row = solve.servers[0].shard.total_pages, parts[0].shape[1:]
    dataset = file and file.create_dataset(path, (count, *row), parts[0].dtype)
    for start in range(0, count, _WINDOW):
        spans = [slice(*server.shard.pages.searchsorted([start, start + _WINDOW])) for server in solve.servers]
        pieces = world.collect(
            [(server.shard.pages[span], part[span]) for server, part, span in zip(solve.servers, parts, spans)]
        )
        if file:
            window = np.empty((min(_WINDOW, count - start), *row), dataset.dtype)
            for pages, values in pieces:
                window[pages - start] = values
            dataset[start : start + _WINDOW] = window


def _record(solve: Solve, at: int, values: Array) -> State:
    server = solve.servers[at]
    shard = server.shard
    ranked = values if values.ndim == 1 else values[:, 0]
    best = np.flatnonzero(ranked >= np.partition(ranked, -_TOP)[-_TOP] if len(ranked) > _TOP else ranked == ranked)
    best = best[np.argsort(-ranked[best], kind="stable")[:_TOP]]
    return {
        "ledger": server.endpoint.ledger.state(),
        "top": list(zip((-ranked[best]).tolist(), shard.pages[best].tolist())),
        "table": {
            "pages": shard.size,
            "links": len(shard.inner.targets) + len(shard.outer.targets),
            "cut_links": len(shard.outer.targets),
            "out_slots": shard.out_slots,
            "compute_seconds": server.compute_seconds,
            "waiting_seconds": server.waiting_seconds,
            "peak_memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        },
    }


def _write_the_rest(
    file: Any, solve: Solve, keeper: Keeper, loaded: Loaded, records: list[State], reason: str, facts: State
) -> None:
    config, catalogue = solve.config, loaded.catalogue
    write_names(file, "pages/name", catalogue.names)
    if catalogue.ids is not None:
        write_names(file, "pages/id", catalogue.ids)
    file.create_dataset("pages/server", data=catalogue.owner, dtype=np.int32)
    if catalogue.reference is not None:
        file["result/reference"] = catalogue.reference
    ledgers = [record["ledger"] for record in records]
    traffic = traffic_tables(ledgers)
    servers = {name: np.array([record["table"][name] for record in records]) for name in records[0]["table"]}
    write_tables(file, "traffic", traffic)
    for at, earlier in enumerate(keeper.earlier_ledgers):
        write_tables(file, f"traffic/earlier/{at}", traffic_tables(earlier))
    write_tables(file, "servers", servers)
    write_tables(file, "trajectory", solve.sampler.trajectory())
    events = fault_events(config.faults, config.seed, loaded.trace, len(records), solve.round)
    events += [("death", start, end, server, -1) for server, start, end in keeper.deaths]
    columns = zip(("kind", "start", "end", "server", "target"), (str, *[np.int64] * 4))
    write_tables(
        file, "faults", {name: np.array([e[at] for e in events], kind) for at, (name, kind) in enumerate(columns)}
    )

    summary = summarise(solve, keeper, catalogue, reason, ledgers, servers, facts)
    if solve.problem.name == "pagerank":
        top = sorted(entry for record in records for entry in record["top"])[:_TOP]
        summary["top"] = [{"page": catalogue.names[page], "value": -value} for value, page in top]
    summary |= solve.protocol.summarise(config, file, summary)
    file.attrs.update(
        config=json.dumps(as_mapping(config)),
        summary=json.dumps(without_nan(summary)),
        versions=json.dumps(versions() | solve.world.versions()),
        seed=config.seed,
        graph_digest=catalogue.graph_digest,
        directory=facts["directory"],
    )
