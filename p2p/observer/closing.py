"""The end of a run: the last check, and the run file, which the root writes a window at a time."""

import io
import resource
import sys
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.config import as_mapping
from p2p.faults.base import Event
from p2p.faults.decisions import fault_events
from p2p.graph.names import BATCH
from p2p.loading.carrier import carry
from p2p.loading.shards import Loaded
from p2p.network.ledger import traffic_tables
from p2p.observer.curves import held_from
from p2p.observer.observer import Observer
from p2p.observer.summary import Circumstances, given_up, summarise, without_nan
from p2p.protocols.method import Finished
from p2p.rounds.rounds import Rounds
from p2p.store.runfile import VALUES, RunWriter, writing_run
from p2p.store.state import LedgerState
from p2p.store.tree import datasets_of
from p2p.transport.world import World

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
    decisions: list[tuple[int, int, int]]  # of its roster


def close_run(observer: Observer, loaded: Loaded, circumstances: Circumstances) -> Closed:
    """Write the run file."""
    rounds, world, config = observer.rounds, observer.world, observer.rounds.method.config
    # Taken before the closing check, so that a longer run goes on as if it had never stopped.
    states = observer.checkpointer.storable(rounds.method.portable()) if config.out else {}
    observer.ending.check()
    circumstances.solve_seconds = float(world.gather([[observer.stopwatch.seconds]] * len(rounds.servers)).max())
    observer.sampler.sample_the_end([check.values for check in observer.ending.checks])
    world.finish_sends()
    outputs = carry(world, [server.protocol.outputs() for server in rounds.servers], observer.measured)
    circumstances.slot_list_bytes = observer.total(rounds.handed_over.total())
    circumstances.measurement_bytes = observer.total(observer.measured.total())
    circumstances.pacing_bytes = observer.total(rounds.network.pacing_bytes)
    for concluding in world.exchange({0: observer.ending.concluding}).values():
        circumstances.concluding.update({stage: size for stage, size in concluding.items() if stage})

    buffer, summary = io.BytesIO(), None
    with writing_run(config.out or buffer) if world.is_root else nullcontext() as writer:
        values = [
            check.values[:, 0] if check.values.shape[1:] == (1,) else check.values for check in observer.ending.checks
        ]
        _write_per_page(rounds, writer, VALUES, values)
        for path in outputs[0].per_page:
            _write_per_page(rounds, writer, path, [output.per_page[path] for output in outputs])
        for path in outputs[0].per_server:
            parts = world.collect([output.per_server[path] for output in outputs])
            if writer:
                writer.write_array(path, np.concatenate(parts))
        _write_states(world, writer, datasets_of(states))
        densities = world.exchange({0: loaded.density})
        records = world.collect([_record(rounds, place, part) for place, part in enumerate(values)])
        if writer:
            catalogue = loaded.catalogue
            pictures = {"link": np.sum(list(densities.values()), axis=0), "dangling": catalogue.dangling_density}
            writer.write_graph(catalogue.names, catalogue.ids, catalogue.owner, pictures)
            finished = None
            if paths := [*outputs[0].per_page, *outputs[0].per_server]:
                stored = {path: writer.read_back(path) for path in paths}
                finished = Finished(writer.read_back(VALUES), catalogue.reference, catalogue.owner[:], stored)
            summary = _write_the_rest(writer, observer, loaded, records, circumstances, finished)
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


def _write_per_page(rounds: Rounds, writer: RunWriter | None, path: str, parts: list[Array]) -> None:
    count = rounds.servers[0].shard.total_pages
    for start in range(0, count, _WINDOW):
        spans = [slice(*server.shard.pages.searchsorted([start, start + _WINDOW])) for server in rounds.servers]
        pieces = rounds.world.collect(
            [(server.shard.pages[span], part[span]) for server, part, span in zip(rounds.servers, parts, spans)]
        )
        if writer:
            window = np.empty((min(_WINDOW, count - start), *parts[0].shape[1:]), parts[0].dtype)
            for pages, values in pieces:
                window[pages - start] = values
            writer.write_window(path, count, start, window)


def _record(rounds: Rounds, place: int, values: Array) -> _Record:
    server = rounds.servers[place]
    shard = server.shard
    ranked = values if values.ndim == 1 else values[:, 0]
    # An absent page has NaN, which comes last.
    best = np.flatnonzero(
        ~(ranked < -np.partition(-ranked, _TOP - 1)[_TOP - 1]) if len(ranked) > _TOP else np.ones(len(ranked))
    )
    best = best[~np.isnan(ranked[best])]
    best = best[np.argsort(-ranked[best], kind="stable")[:_TOP]]
    row = {
        "pages": shard.size,
        "links": len(shard.inner.targets) + len(shard.outer.targets),
        "cut_links": len(shard.outer.targets),
        "out_slots": shard.out_slots,
        "compute_seconds": rounds.effort.seconds_computing(place),
        "waiting_seconds": rounds.effort.waiting[place],
        "peak_memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }
    leader = server.member.leader if server.member else None
    top = list(zip((-ranked[best]).tolist(), shard.pages[best].tolist()))
    roster = server.follower and server.follower.roster
    return _Record(
        rounds.ledger(place), top, row, leader.plan.facts() if leader else {}, roster.history if roster else []
    )


def _write_the_rest(
    writer: RunWriter,
    observer: Observer,
    loaded: Loaded,
    records: list[_Record],
    circumstances: Circumstances,
    finished: Finished | None,
) -> State:
    """Return the summary."""
    rounds, checkpointer, catalogue = observer.rounds, observer.checkpointer, loaded.catalogue
    config = rounds.method.config
    ledgers = [record.ledger for record in records]
    servers = {name: np.array([record.row[name] for record in records]) for name in records[0].row}
    servers |= rounds.timing.by_server()
    *earlier, traffic = (
        traffic_tables(each, config.network.overhead) for each in [*checkpointer.earlier_ledgers, ledgers]
    )
    writer.write_traffic(traffic, earlier)
    trajectory = held_from(observer.sampler.trajectory(), observer.ending.answer_round)
    writer.write_measurements(
        trajectory, servers, observer.truth.whole_reference if observer.truth else catalogue.reference
    )
    if catalogue.history:
        writer.write_batches(*np.unique(catalogue.history.changes.rounds, return_counts=True))
    events = fault_events(config.faults, rounds.scene, rounds.round)
    events += [Event("death", death.restored, death.reached, death.server) for death in checkpointer.deaths]
    writer.write_faults(events)

    summary = summarise(observer, loaded, ledgers, servers, trajectory, circumstances)
    summary["given_up"] = given_up([decision for record in records for decision in record.decisions])
    for record in records:
        summary |= record.facts
    if rounds.method.problem.ranks_pages:
        top = sorted(entry for record in records for entry in record.top)[:_TOP]
        summary["top"] = [{"page": catalogue.names[page], "value": -value} for value, page in top]
    summary = without_nan(summary | rounds.method.summarise(summary, finished))
    mpi = rounds.world.versions()
    writer.describe(as_mapping(config), summary, mpi, catalogue.digests.graph, circumstances.directory)
    return summary
