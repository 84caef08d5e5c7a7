"""`p2p.sweep` and `p2p.report`."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from p2p.analysis.report import write_report
from p2p.analysis.sweep import run_sweep
from p2p.config.keywords import PathLike, SweepKeywords
from p2p.errors import InputError
from p2p.library.execution import launched_world
from p2p.library.new_task import take_objects
from p2p.library.results import Backend, frame_of


def sweep(
    config: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    backend: Backend = "pandas",
    **settings: Unpack[SweepKeywords],
) -> Any:
    """Run a config with `[sweep]` tables, or a dict of the same shape, into the folder `out`.

    Return its `results.csv` as a data frame. Keywords are config keys, and win over the config.
    `quiet=False` shows progress.
    """
    # A missing library should not show only after hours of runs.
    frame_of({}, backend)
    flags = {key: value for key, value in settings.items() if value is not None}
    if in_memory := list(take_objects(flags)):
        advice = "for a graph, `p2p.prepare(graph, 'graph.h5')` writes one"
        raise InputError(f"{in_memory[0]}: a sweep reads it from a file; {advice}")
    is_quiet = flags.pop("quiet", True) or not launched_world().is_root

    def say(line: str) -> None:
        if not is_quiet:
            print(line, file=sys.stderr, flush=True)

    return frame_of(run_sweep(config, out, flags, jobs, say)[1], backend)


def report(
    source: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    figures: PathLike | None = None,
    error: float | None = None,
    force: bool = False,
) -> Path:
    """Draw run files, or a sweep's folder, as the HTML page `out`, and return its path.

    `figures` is a folder for each figure and its data. `error` is that at which costs are compared.
    """
    paths = [os.fspath(path) for path in ([source] if isinstance(source, str | os.PathLike) else source)]
    launched_world().on_root(
        lambda: write_report(paths, os.fspath(out), os.fspath(figures) if figures else None, error, force)
    )
    return Path(out)
