"""One self-contained HTML page for a run, several runs or a sweep."""

import base64
import io
import math
import re
import warnings
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from p2p.analysis.study import Part, Run, read_parts
from p2p.errors import InputError, optional_module
from p2p.library.results import load
from p2p.store.files import check_output, replacing

if TYPE_CHECKING:
    from p2p.analysis.figures.style import Chart

_MOST_DETAILED = 3
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>p2p-pagerank report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1440px; margin: 0 auto; padding: 1em 1.5em; }
body { color: #1a1a1a; background: #fff }
h2 { border-bottom: 2px solid #0072B2; margin-top: 2em }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); gap: 1.5em }
figure { margin: 0 } img { width: 100% } figcaption, .aside { color: #555; font-size: 13px }
.table { overflow-x: auto; margin: 1em 0 } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 12em }
</style>
<h1>p2p-pagerank report</h1>
"""
_COLUMNS = {"servers": "servers", "rounds": "rounds", "error": "L1 error", "error_bound": "certified bound"}
_COLUMNS |= {"spread": "spread", "wire_bytes": "wire bytes", "busiest_wire_bytes": "of the busiest rank"}
_COLUMNS |= {"bytes": "payload (bytes)", "solve_seconds": "time (s)"}
_COLUMNS |= {"network_seconds": "network time (s)", "lan": "LAN estimate (s)", "wan": "WAN estimate (s)"}


def write_report(
    paths: list[str], out: str, figures: str | None = None, error: float | None = None, force: bool = False
) -> int:
    """Write the page and, into the folder `figures`, each figure three ways. Return how many there are."""
    matplotlib = optional_module("matplotlib", "a report")
    from p2p.analysis.figures.style import RC

    if error is not None and not 0 < error < math.inf:
        raise InputError(f"--error: {error} is not a positive number")
    parts = read_parts(paths)
    check_output(out, force, [run.path for part in parts for run in part.runs])
    page = _Page(Path(figures) if figures else None)
    # Matplotlib warns of letters that its font lacks, and of axes with a single value.
    with matplotlib.rc_context(RC), warnings.catch_warnings(action="ignore"):
        if len(parts) > 1:
            links = (f'<a href="#part-{at}">{escape(part.title)}</a>' for at, part in enumerate(parts, 1))
            page.html.append(f"<nav>{' | '.join(links)}</nav>")
        for number, part in enumerate(parts, 1):
            _add_part(page, part, number, error)
    for path in page.files:
        check_output(path, force)
    for path, content in (page.files | {Path(out): "\n".join(page.html).encode()}).items():
        with replacing(path) as file:
            file.write(content)
    return page.count


class _Page:
    def __init__(self, folder: Path | None) -> None:
        self.html, self.folder, self.count = [_HEAD], folder, 0
        self.graphs_drawn: set[tuple] = set()
        self.files: dict[Path, bytes] = {}

    def add(self, tag: str, text: str, attributes: str = "") -> None:
        self.html.append(f"<{tag}{attributes}>{escape(text)}</{tag}>")

    def add_table(self, header: list[str], rows: list[list[str]]) -> None:
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in [("th", header), *(("td", row) for row in rows)]
        )
        self.html.append(f'<div class="table"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>')

    def add_charts(self, prefix: str, *sources: Iterator["Chart"]) -> None:
        self.html.append('<div class="figures">')
        for chart in (chart for source in sources for chart in source):
            self.count += 1
            picture = _saved(chart, "svg")
            source, caption = base64.b64encode(picture).decode(), escape(chart.caption)
            image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{source}">'
            self.html.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
            if self.folder:
                for kind in ("svg", "pdf", "png"):
                    content = picture if kind == "svg" else _saved(chart, kind)
                    self.files[self.folder / f"{prefix}-{chart.name}.{kind}"] = content
        self.html.append("</div>")


def _saved(chart: "Chart", kind: str) -> bytes:
    buffer = io.BytesIO()
    undated: Any = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    chart.figure.savefig(buffer, format=kind, metadata=undated)
    return buffer.getvalue()


def _add_part(page: _Page, part: Part, number: int, error: float | None) -> None:
    from p2p.analysis.figures import comparison

    page.add("h2", part.title, f' id="part-{number}"')
    for failure in part.failures:
        page.add("p", f"Failed: {failure}")
    if not part.runs:
        return
    conditions = part.conditions()
    _add_overview(page, conditions)
    prefix = f"{number}-{re.sub(r'[^a-z0-9]+', '-', part.title.lower())[:40].strip('-')}"
    page.add_charts(
        prefix, comparison.against_the_axis(part), comparison.error_curves(part), comparison.cost_to_reach(part, error)
    )
    detailed = list(conditions.items())
    for at, (label, runs) in enumerate(detailed if len(detailed) <= _MOST_DETAILED else detailed[-1:], 1):
        _add_run(page, label, runs[0], f"{prefix}-run{at}")


def _add_overview(page: _Page, conditions: dict[str, list[Run]]) -> None:
    table = []
    for runs in conditions.values():
        found = [run.summary | run.summary.get("estimated_seconds", {}) for run in runs]
        values = {key: [summary[key] for summary in found if summary.get(key) is not None] for key in _COLUMNS}
        table.append({key: _cell(column) for key, column in values.items() if column})
    keys = [key for key in _COLUMNS if any(key in row for row in table)]
    rows = [
        [label, str(len(runs)), _converged(runs), *(row.get(key, "") for key in keys)]
        for (label, runs), row in zip(conditions.items(), table)
    ]
    page.add_table(["settings", "runs", "converged", *(_COLUMNS[key] for key in keys)], rows)
    remark = "Medians over the runs. Wire bytes include headers and lost messages, and payload neither. "
    remark += "The LAN and WAN times are a model's estimates of communication alone."
    page.add("p", remark, ' class="aside"')
    for caveat in dict.fromkeys(
        c for runs in conditions.values() for run in runs for c in run.summary.get("caveats", [])
    ):
        page.add("p", f"Warning: {caveat}")


def _converged(runs: list[Run]) -> str:
    asked = any(run.summary.get("tolerance") for run in runs)
    return str(sum(run.summary["converged"] for run in runs)) if asked else "not asked"


def _cell(values: list[Any]) -> str:
    return f"{np.median(values):,.0f}" if isinstance(values[0], int) else f"{np.median(values):.3g}"


def _add_run(page: _Page, label: str, run: Run, prefix: str) -> None:
    from p2p.analysis.figures import costs, paper, timeline

    result = load(run.path)
    page.add("h3", f"One run: {label}")
    graph = Path(result.config["graph"] or "a graph in memory").name
    page.add("p", f"{Path(run.path).name}: {graph}, {len(result.values):,} pages, seed {result.config['seed']}.")
    for note in result.summary["notes"]:
        page.add("p", f"Note: {note}", ' class="aside"')
    drawers = [
        costs.faults_on_the_curve,
        costs.sides_of_a_split,
        paper.watched_pages,
        paper.aggregation,
        paper.values,
        costs.per_rank,
    ]
    drawers.insert(0, timeline.servers_over_time)
    if (size := (graph, len(result.values), result.summary.get("links"))) not in page.graphs_drawn:
        page.graphs_drawn.add(size)
        drawers.insert(-1, paper.link_pattern)
    page.add_charts(prefix, *(draw(result) for draw in drawers))
    if result.summary["problem"] == "pagerank":
        page.add_table(["top pages", "PageRank"], [[name, f"{value:.8f}"] for name, value in result.top(5)])
