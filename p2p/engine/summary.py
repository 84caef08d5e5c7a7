"""The summary of a run, as plain data."""

import math
import shlex
from collections import Counter
from typing import Any

import numpy as np

from p2p.arrays import Array, State
from p2p.engine.checkpointing import Keeper
from p2p.engine.loading import Catalogue
from p2p.engine.solve import Solve


def summarise(
    solve: Solve,
    keeper: Keeper,
    catalogue: Catalogue,
    reason: str,
    ledgers: list[State],
    servers: dict[str, Array],
    facts: State,
) -> State:
    config, check = solve.config, solve.checks[0]
    error = check.error if solve.caveats else max(check.error, check.excess)
    every_ledger = [ledger for earlier in keeper.earlier_ledgers for ledger in earlier] + ledgers
    totals = {name: sum(sum(each["counts"][name]) for each in every_ledger) for name in ledgers[0]["counts"]}
    collective = sum(ledger["collective_bytes"] for ledger in every_ledger)
    stage_bytes: Counter[str] = Counter()
    for ledger in every_ledger:
        stage_bytes.update(ledger["stage_bytes"])
    stage_rounds = sum((Counter(each[0]["stage_rounds"]) for each in [*keeper.earlier_ledgers, ledgers]), Counter())
    load = servers["pages"] + servers["links"]
    idle = len(ledgers) == 1 and config.faults.touch_messages
    notes = ["one server sends no messages, so faults on them did nothing; give --simulate N or --ranks N"] * idle
    converged = reason == "finished" or (solve.tolerance is not None and error <= solve.tolerance)
    return {
        "protocol": config.protocol,
        "problem": solve.problem.name,
        "servers": len(ledgers),
        "transport": solve.world.transport,
        "schedule": config.schedule,
        "pages": len(catalogue.owner),
        "links": catalogue.links,
        "rounds": solve.round,
        "converged": bool(converged),
        "stopped": reason,
        "tolerance": solve.tolerance,
        solve.problem.error_name: check.error,
        **solve.problem.facts(solve.sampler.totals, solve.sampler.measures),
        **catalogue.facts,
        **solve.judge.facts(),
        **totals,
        "bytes": totals["bytes"] + collective,
        "collective_bytes": collective,
        "collectives": sum(each[0]["collectives"] for each in [*keeper.earlier_ledgers, ledgers]),
        "measurement_bytes": solve.sampler.measured_bytes,
        "stages": {
            stage or "rounds": {"rounds": stage_rounds[stage], "bytes": stage_bytes[stage]}
            for stage in dict.fromkeys([*stage_rounds, *stage_bytes])
        },
        "messages_by_server": [sum(ledger["counts"]["messages"]) for ledger in ledgers],
        "bytes_by_server": [sum(ledger["counts"]["bytes"]) + ledger["collective_bytes"] for ledger in ledgers],
        "load_imbalance": load.max() / load.mean(),
        "links_cut": servers["cut_links"].sum(),
        "solve_seconds": facts["solve_seconds"],
        "load_seconds": facts["load_seconds"],
        "checkpoints": keeper.checkpoints,
        "checkpoint_seconds": keeper.checkpoint_seconds,
        "deaths": [server for server, _, _ in keeper.deaths],
        "read": catalogue.read,
        "caveats": solve.caveats,
        "notes": [*catalogue.notes, *facts["notes"], *notes, *([] if converged else _why_not(solve, reason))],
        "out": config.out,
    }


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
