"""The end of a run: the last check, and the run file, which the root writes a window at a time."""

import io
import resource
import sys
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.config import as_mapping
from p2p.engine.carrier import carry
from p2p.engine.checkpointing import Checkpointer
from p2p.engine.loading import Loaded
from p2p.engine.server import Server
from p2p.engine.solve import Solve
from p2p.engine.summary import Circumstances, summarise, without_nan
from p2p.graph.names import BATCH
from p2p.network.faults import Event, fault_events
from p2p.network.ledger import traffic_tables
from p2p.network.world import World
from p2p.protocols.method import Finished
from p2p.store.runfile import VALUES, RunWriter, writing_run
from p2p.store.state import LedgerState
from p2p.store.tree import datasets_of

_TOP = 10
_WINDOW = 2 * BATCH
_PARCEL_BYTES = 1 << 23


class Closed(NamedTuple):
    """What the root has of an ended run."""

    summary: State | None
    image: bytes | None  # the run file, if there was no `out` to write it to


class _Record(NamedTuple):
    """What the root hears of each server."""

    ledger: LedgerState
    top: list[tuple[float, int]]  # minus the value, and the page
    row: dict[str, float]
    facts: State  # of the plan, from the root of the tree


def close_run(solve: Solve, checkpointer: Checkpointer, loaded: Loaded, circumstances: Circumstances) -> Closed:
    """Write the run file."""
    world, config = solve.world, solve.config
    # Taken before the closing check, so that a longer run goes on as if it had never stopped.
    states = checkpointer.storable(solve.method.portable()) if config.out else {}
    solve.ending.check()
    circumstances.solve_seconds = float(world.gather([[solve.seconds]] * len(solve.servers)).max())
    solve.sample_the_end()
    world.finish_sends()
    outputs = carry(world, [server.protocol.outputs() for server in solve.servers], solve.measured)
    circumstances.slot_list_bytes = solve.total(solve.handed_over.total())
    circumstances.measurement_bytes = solve.total(solve.measured.total())
    for concluding in world.exchange({0: solve.ending.concluding}).values():
        circumstances.concluding.update({stage: size for stage, size in concluding.items() if stage})

    buffer, summary = io.BytesIO(), None
    with writing_run(config.out or buffer) if world.is_root else nullcontext() as writer:
        values = [
            check.values[:, 0] if check.values.shape[1:] == (1,) else check.values for check in solve.ending.checks
        ]
        _write_per_page(solve, writer, VALUES, values)
        for path in outputs[0].per_page:
            _write_per_page(solve, writer, path, [output.per_page[path] for output in outputs])
        for path in outputs[0].per_server:
            parts = world.collect([output.per_server[path] for output in outputs])
            if writer:
                writer.write_array(path, np.concatenate(parts))
        _write_states(world, writer, datasets_of(states))
        densities = world.exchange({0: loaded.density})
        records = world.collect([_record(server, part, solve.round) for server, part in zip(solve.servers, values)])
        if writer:
            catalogue = loaded.catalogue
            pictures = {"link": np.sum(list(densities.values()), axis=0), "dangling": catalogue.dangling_density}
            writer.write_graph(catalogue.names, catalogue.ids, catalogue.owner, pictures)
            finished = None
            if paths := [*outputs[0].per_page, *outputs[0].per_server]:
                stored = {path: writer.read_back(path) for path in paths}
                finished = Finished(writer.read_back(VALUES), catalogue.reference, catalogue.owner[:], stored)
            summary = _write_the_rest(writer, solve, checkpointer, loaded, records, circumstances, finished)
    return Closed(summary, buffer.getvalue() or None)


def _write_states(world: World, writer: RunWriter | None, datasets: dict[str, Array]) -> None:
    """The root takes a parcel at a time, so that it never holds another rank's whole state."""
    parcels: list[dict[str, Array]] = [{}]
    size = 0
    for path, array in datasets.items():
        if size + array.nbytes > _PARCEL_BYTES:
            parcels.append({})
            size = 0
        parcels[-1][path], size = array, size + array.nbytes
    for rank, count in sorted(world.broadcast(world.exchange({0: len(parcels)})).items()):
        for at in range(count):
            received = world.exchange({0: parcels[at]} if rank == world.rank else {})
            while writer and received[rank]:
                writer.write_array(*received[rank].popitem())


def _write_per_page(solve: Solve, writer: RunWriter | None, path: str, parts: list[Array]) -> None:
    count = solve.servers[0].shard.total_pages
    for start in range(0, count, _WINDOW):
        spans = [slice(*server.shard.pages.searchsorted([start, start + _WINDOW])) for server in solve.servers]
        pieces = solve.world.collect(
            [(server.shard.pages[span], part[span]) for server, part, span in zip(solve.servers, parts, spans)]
        )
        if writer:
            window = np.empty((min(_WINDOW, count - start), *parts[0].shape[1:]), parts[0].dtype)
            for pages, values in pieces:
                window[pages - start] = values
            writer.write_window(path, count, start, window)


def _record(server: Server, values: Array, round: int) -> _Record:
    shard = server.shard
    ranked = values if values.ndim == 1 else values[:, 0]
    best = np.flatnonzero(ranked >= np.partition(ranked, -_TOP)[-_TOP] if len(ranked) > _TOP else ranked == ranked)
    best = best[np.argsort(-ranked[best], kind="stable")[:_TOP]]
    row = {
        "pages": shard.size,
        "links": len(shard.inner.targets) + len(shard.outer.targets),
        "cut_links": len(shard.outer.targets),
        "out_slots": shard.out_slots,
        "compute_seconds": server.compute_seconds,
        "waiting_seconds": server.waiting_seconds,
        "peak_memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }
    leader = server.peer.leader if server.peer else None
    top = list(zip((-ranked[best]).tolist(), shard.pages[best].tolist()))
    return _Record(server.ledger(round), top, row, leader.plan.facts() if leader else {})


def _write_the_rest(
    writer: RunWriter,
    solve: Solve,
    checkpointer: Checkpointer,
    loaded: Loaded,
    records: list[_Record],
    circumstances: Circumstances,
    finished: Finished | None,
) -> State:
    """Return the summary."""
    config, catalogue = solve.config, loaded.catalogue
    ledgers = [record.ledger for record in records]
    servers = {name: np.array([record.row[name] for record in records]) for name in records[0].row}
    servers |= solve.rounds.timing.by_server()
    *earlier, traffic = (
        traffic_tables(each, config.network.overhead) for each in [*checkpointer.earlier_ledgers, ledgers]
    )
    writer.write_traffic(traffic, earlier)
    writer.write_measurements(solve.sampler.trajectory(), servers, catalogue.reference)
    events = fault_events(config.faults, config.seed, loaded.trace, len(records), solve.round)
    events += [Event("death", death.restored, death.reached, death.server) for death in checkpointer.deaths]
    writer.write_faults(events)

    summary = summarise(solve, checkpointer, loaded, ledgers, servers, circumstances)
    for record in records:
        summary |= record.facts
    if solve.problem.ranks_pages:
        top = sorted(entry for record in records for entry in record.top)[:_TOP]
        summary["top"] = [{"page": catalogue.names[page], "value": -value} for value, page in top]
    summary = without_nan(summary | solve.method.summarise(summary, finished))
    mpi = solve.world.versions()
    writer.describe(as_mapping(config), summary, mpi, catalogue.graph_digest, circumstances.directory)
    return summary
