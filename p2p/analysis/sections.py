"""A part of a report: its settings, its command and its answer, and then the rest, folded away."""

import functools
import re
from collections import Counter
from typing import Any

import numpy as np

from p2p.analysis.choices import Plot
from p2p.analysis.figures import catalogue, comparison
from p2p.analysis.grid import flattened
from p2p.analysis.labels import short
from p2p.analysis.page import Page
from p2p.analysis.study import Part, Run, all_settings
from p2p.config.commands import changed_settings, command_line
from p2p.config.schema import INCIDENTAL_KEYS
from p2p.errors import counted

_MOST_DETAILED, _MOST_COMMANDS, _MOST_NAMED = 2, 6, 5
_ASIDE, _WARNING = ' class="aside"', ' class="warning"'
_COLUMNS = {
    "servers": "servers",
    "rounds": "rounds",
    "error": "L1 error",
    "error_bound": "certified bound",
    "spread": "spread",
    "target_error": "target error",
    "wire_bytes": "wire bytes",
    "busiest_wire_bytes": "most sent by a rank",
    "busiest_received_wire_bytes": "most sent to a rank",
    "bytes": "payload (bytes)",
    "solve_seconds": "time (s)",
    "network_seconds": "network time (s)",
    "lan": "LAN estimate (s)",
    "wan": "WAN estimate (s)",
}


def add_part(page: Page, part: Part, number: int, error: float | None) -> None:
    page.add("h2", part.title, f' id="part-{number}"')
    for failure in part.failures:
        page.add("p", f"Failed: {failure}", _WARNING)
    if not part.runs:
        return
    _add_settings(page, part)
    _add_warnings(page, part)
    prefix = f"{number}-{re.sub(r'[^a-z0-9]+', '-', part.title.lower())[:40].strip('-')}"
    groups = part.grouped()
    comparing = catalogue.comparing(part, error)
    detailed = list(groups.items()) if len(groups) <= _MOST_DETAILED else list(groups.items())[-1:]

    whole = functools.cache(lambda label: groups[label][0].whole())

    def drawn(figures: list[str | Plot]) -> catalogue.Exhibits:
        for figure in figures:
            if isinstance(figure, Plot):
                yield from comparison.plotted(part, figure)
            elif figure in comparing:
                yield from comparing[figure]()
            else:
                label = detailed[-1][0]
                for exhibit in catalogue.OF_ONE_RUN[figure](whole(label)):
                    if label:
                        exhibit.caption += f" This is the run with {label}."
                    yield exhibit

    leading = catalogue.leading(part)
    page.add_exhibits(prefix, drawn(leading))
    with page.folded("The table of runs"):
        _add_overview(page, part)
    if not part.choices.details:
        return
    with page.folded("More figures"):
        page.add_exhibits(prefix, drawn([figure for figure in catalogue.further(part) if figure not in leading]))
    for at, (label, runs) in enumerate(detailed, 1):
        with page.folded(f"One run in detail{f': {label}' if label else ''}"):
            page.add("pre", _command_of(runs[0]))
            for note in runs[0].summary["notes"]:
                page.add("p", f"Note: {note}", _ASIDE)
            drawers = [draw for name, draw in catalogue.OF_ONE_RUN.items() if name not in leading or at < len(detailed)]
            page.add_exhibits(f"{prefix}-run{at}", (each for draw in drawers for each in draw(whole(label))))


def _decisive(run: Run) -> dict[str, Any]:
    config = run.result.config
    kept = ["checkpoint_every"] if "'checkpoint'" in repr(config["faults"]) else []
    settings = {
        key: value for key, value in changed_settings(config).items() if key not in INCIDENTAL_KEYS or key in kept
    }
    settings = {key: value for key, value in settings.items() if key not in ("ranks", "simulate")}
    return settings | {"ranks" if run.summary.get("transport") == "mpi" else "simulate": run.summary["servers"]}


def _command_of(run: Run) -> str:
    in_memory = "  # and --graph: this run's was in memory" if run.result.config["graph"] is None else ""
    return command_line(["p2p", "run"], _decisive(run)) + in_memory


def _add_settings(page: Page, part: Part) -> None:
    """State what is not as by default, with all its values."""
    every = [all_settings(run.result) | {"servers": run.summary["servers"]} for run in part.runs]
    changed = [key for run in part.runs for key in flattened(_decisive(run)) if key not in ("ranks", "simulate")]
    changed = [key for key in changed if key != "seed"]
    if any("delta" in run.summary for run in part.runs):
        changed.append("delta")
    stated = []
    for key in dict.fromkeys(["graph", "protocol", "servers", *changed, "seed"]):
        values = dict.fromkeys(
            "not set" if settings.get(key) is None else short(settings[key])[:200] for settings in every
        )
        stated.append(f"{key} = {', '.join(values)}")
    page.add("p", f"Settings: {'; '.join(stated)}.")
    sizes = {f"{run.summary['pages']:,} pages, {run.summary.get('links', 0):,} links" for run in part.runs}
    tolerances = {f"{run.summary['tolerance']:g}" for run in part.runs if run.summary.get("tolerance")}
    transports = {"on MPI ranks" if run.summary.get("transport") == "mpi" else "simulated" for run in part.runs}
    facts = [f"{counted(len(part.runs), 'run')}, {' and '.join(sorted(transports))}"]
    if len(sizes) == 1:
        facts += sizes
    if tolerances:
        facts.append(f"tolerance {', '.join(sorted(tolerances))}")
    page.add("p", f"{'; '.join(facts)}. All other settings are the defaults. To make it again:", _ASIDE)
    commands = [part.command] if part.command else [_command_of(run) for run in part.runs]
    page.add("pre", "\n".join(commands[:_MOST_COMMANDS]))
    if commands[_MOST_COMMANDS:]:
        with page.folded("The other commands"):
            page.add("pre", "\n".join(commands[_MOST_COMMANDS:]))


def _add_warnings(page: Page, part: Part) -> None:
    for limit, count in Counter(run.limit for run in part.runs if run.limit).items():
        page.add(
            "p", f"{count} of {len(part.runs)} runs: {limit}. Their costs are those of an unfinished job.", _WARNING
        )
    for caveat in dict.fromkeys(caveat for run in part.runs for caveat in run.summary.get("caveats", [])):
        concerned = part.grouped(runs=[run for run in part.runs if caveat in run.summary.get("caveats", [])])
        are_few = len(concerned) < min(len(part.grouped()), _MOST_NAMED)
        which = f", for {'; '.join(concerned)}" if are_few else ""
        page.add("p", f"Warning{which}: {caveat}", _WARNING)


def _add_overview(page: Page, part: Part) -> None:
    table, groups = [], part.grouped()
    for runs in groups.values():
        found = [run.summary | run.summary.get("estimated_seconds", {}) for run in runs]
        values = {key: [summary[key] for summary in found if summary.get(key) is not None] for key in _COLUMNS}
        table.append({key: _median(column) for key, column in values.items() if column})
    keys = [key for key in _COLUMNS if any(key in row for row in table)]
    rows = [
        [label or runs[0].summary["protocol"], str(len(runs)), _ending(runs), *(row.get(key, "") for key in keys)]
        for (label, runs), row in zip(groups.items(), table)
    ]
    page.add_table(["settings", "runs", "ended", *(_COLUMNS[key] for key in keys)], rows)
    remark = "Medians over the runs. Wire bytes include headers and lost messages, and payload neither; both leave out "
    page.add("p", f"{remark}loading. The LAN and WAN times are a model's estimates of communication alone.", _ASIDE)


def _ending(runs: list[Run]) -> str:
    endings = Counter(run.limit or ("converged" if run.summary["converged"] else "took its rounds") for run in runs)
    return ", ".join(f"{count} {ending}" if len(endings) > 1 else ending for ending, count in endings.items())


def _median(values: list[Any]) -> str:
    return f"{np.median(values):,.0f}" if isinstance(values[0], int) else f"{np.median(values):.3g}"
