"""One HTML page for a run, several runs or a sweep."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from p2p.analysis.study import read_parts
from p2p.errors import InputError, optional_module
from p2p.library.results import Result
from p2p.store.files import check_output, replacing


def write_report(
    paths: Sequence[str | Result] | Mapping[str, Any],
    out: str,
    figures: str | None = None,
    error: float | None = None,
    force: bool = False,
) -> int:
    """Write the page and, into the folder `figures`, each figure and its data. Return how many there are."""
    matplotlib = optional_module("matplotlib", "a report")
    from p2p.analysis.figures.style import RC
    from p2p.analysis.page import Page
    from p2p.analysis.sections import add_part

    if error is not None and not 0 < error < math.inf:
        raise InputError(f"--error: {error} is not a positive number")
    parts = read_parts(paths)
    check_output(out, force, [run.source for part in parts for run in part.runs if isinstance(run.source, str)])
    page = Page(Path(figures) if figures else None)
    if len(parts) > 1:
        page.add_contents([part.title for part in parts])
    # Matplotlib warns of letters that its font lacks, and of axes with a single value.
    with matplotlib.rc_context(RC), warnings.catch_warnings(action="ignore"):
        for number, part in enumerate(parts, 1):
            add_part(page, part, number, error)
    for path in page.files:
        check_output(path, force)
    for path, content in (page.files | {Path(out): "\n".join(page.html).encode(errors="replace")}).items():
        with replacing(path) as file:
            file.write(content)
    return page.count
