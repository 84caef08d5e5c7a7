"""The summary of a run, as plain data."""

import math
import shlex
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec import Struct

from p2p.arrays import Array, State
from p2p.engine.checkpointing import Checkpointer
from p2p.engine.loading import Loaded
from p2p.engine.solve import Solve
from p2p.network.faults import lasting_faults
from p2p.network.ledger import COUNTERS, EARLIER, totals_of, wire_bytes
from p2p.protocols.method import DEFAULT_TOLERANCE
from p2p.records import as_tree
from p2p.store.state import LedgerState

_MOST_NAMED = 4


@dataclass
class Circumstances:
    """What the job knows of a run, and the solve does not."""

    stopped: str
    load_seconds: float
    notes: list[str]
    directory: str
    solve_seconds: float = math.nan
    slot_list_bytes: int = 0
    measurement_bytes: int = 0
    # What the observer carried to conclude for the servers, by stage.
    concluding: Counter[str] = field(default_factory=Counter)


class Outcome(Struct):
    """The summary's first keys. The problem and the method add their own."""

    protocol: str
    problem: str
    servers: int
    transport: str
    schedule: str
    control: str
    pages: int
    links: int
    rounds: int
    converged: bool
    stopped: str
    tolerance: float | None
    certified_by: str


class Traffic(Struct):
    """The summary's traffic, beside the totals of the ledger's counters."""

    wire_bytes: int
    busiest_wire_bytes: int
    bytes: int
    slot_list_bytes: int
    collective_bytes: int
    collectives: int
    measurement_bytes: int
    stages: dict[str, dict[str, int]]
    messages_by_server: list[int]
    bytes_by_server: list[int]
    wire_bytes_by_server: list[int]
    added_links: list[tuple[int, int]]


class Details(Struct):
    """The summary's last keys."""

    load_imbalance: float
    links_cut: int
    solve_seconds: float
    load_seconds: float
    checkpoints: int
    checkpoint_seconds: float
    deaths: list[int]
    read: State
    caveats: list[str]
    notes: list[str]
    out: str | None


def summarise(
    solve: Solve,
    checkpointer: Checkpointer,
    loaded: Loaded,
    ledgers: list[LedgerState],
    servers: dict[str, Array],
    circumstances: Circumstances,
) -> State:
    config = solve.config
    check = solve.ending.checks[0]
    catalogue = loaded.catalogue
    caveats = solve.method.all_caveats()
    error = check.error if caveats else max(check.error, check.excess)
    finished = circumstances.stopped == "finished" and not config.faults.liar
    converged = finished or (solve.tolerance is not None and error <= solve.tolerance)
    outcome = Outcome(
        protocol=config.protocol,
        problem=solve.problem.name,
        servers=len(ledgers),
        transport=solve.world.transport,
        schedule=config.schedule,
        control=solve.method.control,
        pages=len(catalogue.owner),
        links=catalogue.links,
        rounds=solve.round,
        converged=bool(converged),
        stopped=circumstances.stopped,
        tolerance=solve.tolerance,
        certified_by=solve.ending.certified_by,
    )
    notes = [*catalogue.notes, *circumstances.notes]
    if len(ledgers) == 1 and config.faults.touch_messages:
        notes.append("one server sends no messages, so faults on them did nothing; give --simulate N or --ranks N")
    if unmet := config.faults.starting_after(solve.round):
        named = ", ".join(unmet) if len(unmet) <= _MOST_NAMED else f"{len(unmet):,} timed faults"
        notes.append(f"the run ended in round {solve.round:,}, before {named} began")
    added_links = loaded.added_links if solve.rounds.controlled else []
    if added_links:
        notes.append(
            f"some servers share no link with the rest, so the stop test added {len(added_links):,} of its own"
        )
    if circumstances.concluding.total():
        size = circumstances.concluding.total()
        notes.append(f"the observer took the last steps of the method; the traffic leaves out their {size:,} bytes")
    if not converged:
        notes += _why_not(solve, circumstances.stopped)
        lasting = lasting_faults(config.faults, config.seed, loaded.trace, len(ledgers), solve.round)
        if lasting and len(ledgers) > 1:
            caveats = [*caveats, f"{lasting} had not healed when the run ended, so the answer may be far off"]
    agreement = max(solve.tolerance or DEFAULT_TOLERANCE, 2 * solve.floor)
    load = servers["pages"] + servers["links"]
    details = Details(
        load_imbalance=load.max() / load.mean(),
        links_cut=servers["cut_links"].sum(),
        solve_seconds=circumstances.solve_seconds,
        load_seconds=circumstances.load_seconds,
        checkpoints=checkpointer.checkpoints,
        checkpoint_seconds=checkpointer.checkpoint_seconds,
        deaths=[death.server for death in checkpointer.deaths],
        read=catalogue.read,
        caveats=caveats,
        notes=notes,
        out=config.out,
    )
    return {
        **as_tree(outcome),
        solve.problem.error_name: check.error,
        **solve.problem.facts(solve.sampler.totals, solve.sampler.measures, agreement),
        **catalogue.facts,
        **_traffic(solve, [*checkpointer.earlier_ledgers, ledgers], added_links, circumstances),
        **solve.rounds.timing.facts(),
        **as_tree(details),
    }


def _traffic(
    solve: Solve, periods: list[list[LedgerState]], added_links: list[tuple[int, int]], circumstances: Circumstances
) -> State:
    """`periods` has the servers' ledgers for each number of servers that the run has had."""
    every_ledger = [ledger for period in periods for ledger in period]
    overhead = solve.config.network.overhead
    each = [totals_of(ledger) for ledger in every_ledger]
    totals = {name: sum(one[name] for one in each) for name in COUNTERS}
    current = each[-len(periods[-1]) :]
    totals["sent"] -= totals["in_flight"]
    stage_bytes: Counter[str] = Counter()
    for ledger in every_ledger:
        stage_bytes.update(ledger.stage_bytes)
    stage_rounds = sum((Counter(period[0].stage_rounds) for period in periods), Counter())
    # Set-up is part of loading, and so is in `slot_list_bytes`. Only runs of format version 1 have bytes for it here.
    stages = {
        stage or "rounds": {"rounds": stage_rounds[stage], "bytes": stage_bytes[stage]}
        for stage in dict.fromkeys(["setup", *stage_rounds, *stage_bytes, *circumstances.concluding])
        if stage != EARLIER
    }
    for stage, size in circumstances.concluding.items():
        stages[stage]["observer_bytes"] = size
    wire_by_server = [wire_bytes(one, overhead) for one in current]
    traffic = Traffic(
        wire_bytes=wire_bytes(totals, overhead),
        busiest_wire_bytes=max(wire_by_server),
        bytes=totals["bytes"],
        slot_list_bytes=circumstances.slot_list_bytes,
        collective_bytes=sum(ledger.collective_bytes for ledger in every_ledger),
        collectives=sum(period[0].collectives for period in periods),
        measurement_bytes=circumstances.measurement_bytes,
        stages=stages,
        messages_by_server=[one["messages"] for one in current],
        bytes_by_server=[one["bytes"] for one in current],
        wire_bytes_by_server=wire_by_server,
        added_links=added_links,
    )
    return as_tree(traffic) | totals


def _why_not(solve: Solve, reason: str) -> list[str]:
    def advice(flag: str = "") -> str:
        return f"; `p2p resume {shlex.quote(solve.config.out)}{flag}` goes on" if solve.config.out else ""

    explanations = {
        "float64": f"float64 cannot certify a tolerance of {solve.tolerance or 0:g} here; rounding alone "
        f"accounts for at least {solve.floor:.2g}",
        "diverged": "the values are no longer finite, so the run gave up",
        "stalled": "the error stopped falling, so the run gave up",
        "walltime": f"stopped at the time limit{advice()}",
        "interrupted": f"interrupted{advice()}",
    }
    if solve.tolerance is not None:
        explanations["rounds"] = f"the round limit came before the tolerance{advice(' --rounds N')}"
    return [explanations[reason]] if reason in explanations else []


def without_nan(value: Any) -> Any:
    """Return strict JSON data: plain numbers, and None for those that are not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
