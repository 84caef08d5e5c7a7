"""The summary of a run, as one table of keys."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.errors import quoted
from p2p.faults.decisions import share_of_links_up
from p2p.faults.scene import Pairs
from p2p.loading.shards import Loaded
from p2p.network.ledger import COUNTERS, EARLIER, count_in_flight, received_wire_bytes, totals_of, wire_bytes
from p2p.observer.curves import first_met_round
from p2p.observer.observer import Observer
from p2p.observer.remarks import caveats_of, notes_of
from p2p.protocols.method import DEFAULT_TOLERANCE
from p2p.store.state import LedgerState


@dataclass
class Circumstances:
    """What the job knows of a run, and the observer does not."""

    stopped: str
    load_seconds: float
    notes: list[str]
    directory: str
    solve_seconds: float = math.nan
    slot_list_bytes: int = 0
    measurement_bytes: int = 0
    pacing_bytes: int = 0
    fresh_start_wire_bytes: int | None = None
    unread_parameters: list[str] = field(default_factory=list)
    # What the observer carried to conclude for the servers, by stage.
    concluding: Counter[str] = field(default_factory=Counter)


def summarise(
    observer: Observer,
    loaded: Loaded,
    ledgers: list[LedgerState],
    servers: dict[str, Array],
    trajectory: dict[str, Array],
    ended: Circumstances,
) -> State:
    """The problem and the method add their own keys."""
    rounds, checkpointer, sampler, catalogue = (
        observer.rounds,
        observer.checkpointer,
        observer.sampler,
        loaded.catalogue,
    )
    method, config, problem = rounds.method, rounds.method.config, rounds.method.problem
    converged = _has_converged(observer, ended.stopped)
    # The ledgers for each number of servers that the run has had.
    periods = [*checkpointer.earlier_ledgers, ledgers]
    each = [totals_of(ledger) for period in periods for ledger in period]
    totals = {name: sum(one[name] for one in each) for name in COUNTERS}
    count_in_flight(totals)
    current = each[-len(ledgers) :]
    wire_by_server = [wire_bytes(one, config.network.overhead) for one in current]
    received = received_wire_bytes(ledgers, config.network.overhead)
    added_links = loaded.added_links if rounds.controlled else []
    moment = observer.truth.moment if observer.truth else None
    readings = catalogue.history.changes.readings if catalogue.history else []
    load = servers["pages"] + servers["links"]
    notes = notes_of(observer, ended.stopped, converged, len(added_links), ended.concluding.total())
    notes += [f"parameters: {config.protocol} never read {quoted(key)}" for key in ended.unread_parameters]
    return {
        "protocol": config.protocol,
        "problem": problem.name,
        "servers": len(ledgers),
        "transport": rounds.world.transport,
        "schedule": config.schedule,
        "control": method.control,
        "pages": len(catalogue.owner),
        "links": moment.graph.link_count if moment else catalogue.links,
        "absent_pages": np.count_nonzero(~moment.present) if moment else 0,
        "rounds": rounds.round,
        "converged": converged,
        "stopped": ended.stopped,
        "tolerance": observer.tolerance,
        "certified_by": observer.ending.certified_by,
        problem.error_name: observer.ending.checks[0].error,
        **problem.facts(
            sampler.totals, sampler.measures, max(observer.tolerance or DEFAULT_TOLERANCE, 2 * rounds.floor)
        ),
        **catalogue.facts,
        "wire_bytes": wire_bytes(totals, config.network.overhead),
        "busiest_wire_bytes": max(wire_by_server),
        "busiest_received_wire_bytes": received.max(),
        "bytes": totals["bytes"],
        "slot_list_bytes": ended.slot_list_bytes,
        "collective_bytes": sum(ledger.collective_bytes for period in periods for ledger in period),
        "collectives": sum(period[0].collectives for period in periods),
        "measurement_bytes": ended.measurement_bytes,
        "stages": _stages(periods, ended.concluding),
        "messages_by_server": [one["messages"] for one in current],
        "bytes_by_server": [one["bytes"] for one in current],
        "wire_bytes_by_server": wire_by_server,
        "received_wire_bytes_by_server": received,
        "added_links": added_links,
        **totals,
        **rounds.timing.facts(),
        "pacing": rounds.pacing,
        "pacing_bytes": ended.pacing_bytes,
        "recovery_wire_bytes": totals["recovery_bytes"] + config.network.overhead * totals["recovery_messages"],
        "first_met_round": first_met_round(trajectory, observer.tolerance, _judged_by(observer)),
        "links_up_share": share_of_links_up(config.faults, rounds.scene, Pairs(rounds.timing.links), rounds.round),
        "trace": loaded.trace.reading or None,
        "changes": [{key: value for key, value in reading.items() if key != "digest"} for reading in readings],
        "fresh_start_wire_bytes": ended.fresh_start_wire_bytes,
        "sides": [{"servers": side.servers, problem.error_name: side.error} for side in observer.ending.sides],
        "map": loaded.geography.reading or None,
        "load_imbalance": load.max() / load.mean(),
        "links_cut": servers["cut_links"].sum(),
        "solve_seconds": ended.solve_seconds,
        "load_seconds": ended.load_seconds,
        "checkpoints": checkpointer.checkpoints,
        "checkpoint_seconds": checkpointer.checkpoint_seconds,
        "deaths": [death.server for death in checkpointer.deaths],
        **{name: sampler.measures[name] for name in sampler.metrics},
        "unread_parameters": ended.unread_parameters,
        "read": catalogue.read,
        "caveats": [*catalogue.caveats, *loaded.geography.caveats, *caveats_of(rounds, converged)],
        "notes": [*catalogue.notes, *ended.notes, *notes],
        "out": config.out,
    }


def _judged_by(observer: Observer) -> list[str]:
    """Return the measures that must meet the tolerance."""
    if not observer.target:
        return ["error"]
    return ["error", "target_error"] if observer.target.is_common else ["target_error"]


def _has_converged(observer: Observer, stopped: str) -> bool:
    method, check = observer.rounds.method, observer.ending.checks[0]
    if observer.rounds.round < method.conditions.horizon or observer.ending.sides:
        return False
    if observer.target and observer.tolerance:
        return all(observer.sampler.measures[name] <= observer.tolerance for name in _judged_by(observer))
    if stopped == "finished" and not method.conditions.liars:
        return True
    stopping = method.stopping(observer.tolerance, observer.rounds.floor)
    return stopping is not None and bool(stopping.is_met_by(check))


def given_up(decisions: list[tuple[int, int, int]]) -> list[dict[str, int | None]]:
    """Return when each server was first given up, and when it came back, from what all rosters decided."""
    first = {(server, standing): round for round, server, standing in sorted(decisions, reverse=True)}
    found = [
        (round, server, first.get((server, standing + 1)))
        for (server, standing), round in first.items()
        if standing % 2
    ]
    return [
        {"server": server, "round": round, "returned": returned}
        for round, server, returned in sorted(found, key=lambda row: row[:2])
    ]


def _stages(periods: list[list[LedgerState]], concluding: Counter[str]) -> dict[str, dict[str, int]]:
    stage_bytes: Counter[str] = Counter()
    for period in periods:
        for ledger in period:
            stage_bytes.update(ledger.stage_bytes)
    stage_rounds = sum((Counter(period[0].stage_rounds) for period in periods), Counter())
    # Set-up is part of loading, and so is in `slot_list_bytes`. Only runs of format version 1 have bytes for it here.
    stages = {
        stage or "rounds": {"rounds": stage_rounds[stage], "bytes": stage_bytes[stage]}
        for stage in dict.fromkeys(["setup", *stage_rounds, *stage_bytes, *concluding])
        if stage != EARLIER
    }
    for stage, size in concluding.items():
        stages[stage]["observer_bytes"] = size
    return stages


def without_nan(value: Any) -> Any:
    """Return strict JSON data: plain numbers, and None for those that are not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
