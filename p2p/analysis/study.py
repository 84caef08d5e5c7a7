"""The runs of a report, and the settings in which they differ."""

import json
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p2p.analysis.choices import Choices, listed
from p2p.analysis.grid import flattened
from p2p.analysis.manifest import MANIFEST, Entry, limits_of, read_manifest
from p2p.analysis.results_table import outcomes_of
from p2p.arrays import Array
from p2p.config.commands import default_settings
from p2p.config.schema import INCIDENTAL_KEYS
from p2p.errors import InputError
from p2p.library.results import Result, load

# Settings that do not make two runs different experiments.
_IGNORED = {
    *INCIDENTAL_KEYS,
    "ranks",
    "simulate",
    "seed",
    "watch",
    "sample_every",
    "snapshot_every",
    "reference",
    "trajectory",
}
_PROBLEMS = {"pagerank": "PageRank", "consensus": "Consensus"}
_LIMITS = {
    "rounds": "hit the round limit",
    "walltime": "hit the time limit",
    "interrupted": "interrupted",
    "stalled": "stalled",
    "diverged": "diverged",
    "float64": "hit the limit of float64",
    None: "unfinished",
}


@dataclass
class Run:
    """`result` keeps no arrays with a row for each page: a sweep can have thousands of runs."""

    path: str
    result: Result
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: str, entry: Entry | None = None) -> "Run":
        result, nothing = load(path), np.empty(0)
        settings = {key: value for key, value in all_settings(result).items() if key not in _IGNORED}
        settings["servers"] = result.summary["servers"]
        if entry is not None:
            settings = {listed(key)[0]: value for key, value in entry.swept.items() if key != "seed"}
            # `p2p resume` may have changed the file since the sweep.
            actual = limits_of({"config": result.config, "summary": result.summary})
            settings |= {
                key: value for key, value in actual.items() if entry.limits.get(key, settings.get(key, value)) != value
            }
        light = replace(result, names=nothing, values=nothing, page_servers=nothing, reference=None)
        return cls(path, replace(light, aggregate={}, traffic={}, graph={}), settings)

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @cached_property
    def outcomes(self) -> dict[str, Any]:
        found = outcomes_of(self.summary)
        return found | {"error": next((found[key] for key in ("error", "spread", "error_bound") if key in found), None)}

    @property
    def limit(self) -> str | None:
        """What ended the run before it had done what was asked, if anything did."""
        stopped = self.summary["stopped"]
        if self.summary["converged"] or (stopped == "rounds" and not self.summary.get("tolerance")):
            return None
        return _LIMITS.get(stopped, "missed its tolerance")


def all_settings(result: Result) -> dict[str, Any]:
    """Return a run's settings by dotted keys. A file leaves out faults that are as by default, and newer keys."""
    return flattened(default_settings()) | flattened(result.config)


def error_curve(result: Result) -> tuple[Array, str]:
    """Return the error of each sample, and its name. With no reference solve, bounds stand in."""
    trajectory = result.trajectory
    if "error" not in trajectory:
        return np.empty(0), "error"
    if result.summary["problem"] != "pagerank":
        return trajectory["error"], "spread"
    if np.isfinite(trajectory["error"]).any():
        return trajectory["error"], "L1 error"
    bounds = np.where(np.isnan(trajectory["checked"]), trajectory["estimate"], trajectory["checked"])
    return bounds, "estimated L1 error"


@dataclass
class Part:
    """Runs that belong on the same axes. All solve one problem."""

    title: str
    runs: list[Run] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    choices: Choices = field(default_factory=Choices)
    command: str = ""  # of its sweep

    @cached_property
    def varied(self) -> list[str]:
        keys = dict.fromkeys(key for run in self.runs for key in run.settings)
        found = [key for key in keys if len({repr(run.settings.get(key)) for run in self.runs}) > 1]
        return sorted(found, key=lambda key: key != "protocol")

    @cached_property
    def axis(self) -> str | None:
        """The numeric setting that has the most values."""
        values = {key: [run.settings.get(key) for run in self.runs] for key in self.varied}
        numeric = [key for key in values if all(type(value) in (int, float) for value in values[key])]
        return max(numeric, key=lambda key: len(set(values[key])), default=None)

    def label(self, run: Run, keys: list[str] | None = None) -> str:
        """Name a run by `keys`, or by all settings in which the runs differ."""
        return ", ".join(
            short(run.settings[key])
            if key == "protocol"
            else f"{key.removeprefix('faults.')} {short(run.settings[key])}"
            for key in (self.varied if keys is None else keys)
            if key in run.settings
        )

    def grouped(self, keys: list[str] | None = None, runs: list[Run] | None = None) -> dict[str, list[Run]]:
        """Group runs by their label. By default, those of a group differ only in their seed."""
        groups: dict[str, list[Run]] = {}
        for run in self.runs if runs is None else runs:
            groups.setdefault(self.label(run, keys), []).append(run)
        return groups


def short(value: Any) -> str:
    if isinstance(value, str):
        return os.path.basename(value)
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


def read_parts(paths: list[str]) -> list[Part]:
    """A sweep's folder has a part for each of its tables. Other runs make one part for each problem."""
    parts, others = [], Part("")
    for path in paths:
        if os.path.isdir(path) and (Path(path) / MANIFEST).exists():
            parts += _parts_of_sweep(path)
        else:
            others.runs += map(Run.read, sorted(map(str, Path(path).glob("*.h5"))) if os.path.isdir(path) else [path])
    if others.runs:
        parts.append(others)
    if not any(part.runs for part in parts):
        raise InputError(f"{', '.join(paths)}: no run files, and no sweep with a finished point")
    return [each for part in parts for each in _by_problem(part)]


def _parts_of_sweep(folder: str) -> list[Part]:
    manifest, parts = read_manifest(Path(folder)), {}
    for entry in manifest.points:
        if entry.part not in parts:
            parts[entry.part] = Part(entry.part, [], [], manifest.choices.get(entry.part, Choices()), manifest.command)
        if entry.failure:
            parts[entry.part].failures.append(f"{json.dumps(entry.swept)}: {entry.failure}")
        else:
            parts[entry.part].runs.append(Run.read(os.path.join(folder, str(entry.file)), entry))
    return list(parts.values())


def _by_problem(part: Part) -> list[Part]:
    """PageRank's error and a consensus's spread are not the same thing, and must not share an axis."""
    problems = list(dict.fromkeys(run.summary["problem"] for run in part.runs))
    if part.title and len(problems) < 2:
        return [part]
    return [
        replace(
            part,
            title=": ".join(filter(None, [part.title, _PROBLEMS[problem]])),
            runs=[run for run in part.runs if run.summary["problem"] == problem],
            failures=[] if at else part.failures,
        )
        for at, problem in enumerate(problems)
    ]
