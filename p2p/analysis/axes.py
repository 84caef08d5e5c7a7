"""Making a number that is inside a swept value into a setting of its own, so that it can be an axis."""

import re
from dataclasses import replace
from typing import Any

from p2p.analysis.grid import flattened
from p2p.analysis.study import Part, Run
from p2p.config.loading import GENERATORS

# What a generator's numbers are, after its size.
_NUMBERS = {"erdos-renyi": ["probability"], "geometric": ["radius"], "small-world": ["degree", "rewiring"]}


def along(part: Part, x: str) -> tuple[Part, str, str | None]:
    """Return the part with a setting for the axis `x`, that setting's key, and a name for it if it has none."""
    table = x.partition(".")[0]
    if table != x and any(isinstance(run.settings.get(table), dict) for run in part.runs):
        return _with(part, [flattened(run.settings) for run in part.runs]), x, None
    if x not in ("graph", "pages"):
        return part, x, None
    fields = [_fields(run) for run in part.runs]
    varied = _varied_fields(fields)
    if x == "graph" and len(varied) != 1:
        return part, x, None
    at = 1 if x == "pages" else varied[0]
    settings = []
    for run, own in zip(part.runs, fields):
        rest = {key: value for key, value in run.settings.items() if key != "graph"}
        family = {"graph": ":".join(own[:at] + own[at + 1 :])} if own else {}
        settings.append(rest | family | {"number": run.summary["pages"] if at == 1 else float(own[at])})
    if not any(fields) and len({each["number"] for each in settings}) < len(part.grouped(["graph"])):
        # Files of one size must not pass for seeds of one point.
        settings = [each | {"graph": run.settings.get("graph")} for each, run in zip(settings, part.runs)]
    size = "agents" if part.runs[0].summary["problem"] == "consensus" else "pages"
    return _with(part, settings), "number", size if at == 1 else _NUMBERS[fields[0][0]][at - 2]


def _with(part: Part, settings: list[dict[str, Any]]) -> Part:
    return replace(part, runs=[replace(run, settings=own) for run, own in zip(part.runs, settings)])


def _fields(run: Run) -> list[str]:
    """Return a generator's name and its numbers, or nothing for another graph."""
    graph = str(run.settings.get("graph"))
    return graph.split(":") if re.fullmatch(rf"({'|'.join(GENERATORS)})(:[\d.ex+-]+)+", graph) else []


def _varied_fields(fields: list[list[str]]) -> list[int]:
    """Return which numbers differ among graphs of one generator. All must have them."""
    if not all(fields):
        return []
    kinds = [[own for own in fields if own[0] == kind] for kind in {own[0] for own in fields}]
    varied = {at for kind in kinds for at in range(1, 4) if len({tuple(own[at : at + 1]) for own in kind}) > 1}
    return sorted(varied) if all(len(own) > max(varied, default=0) for own in fields) else []
