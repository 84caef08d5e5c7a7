"""The runs of a report, and the settings in which they differ."""

import json
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p2p.analysis.grid import flattened
from p2p.analysis.manifest import MANIFEST, read_manifest
from p2p.arrays import Array
from p2p.config.faults import Faults
from p2p.errors import InputError
from p2p.library.results import Result, load

# Settings that do not make two runs different experiments.
_IGNORED = {"out", "force", "json", "quiet", "ranks", "simulate", "seed", "watch", "snapshot_every", "reference"}
_IGNORED |= {"walltime", "checkpoint_every", "trajectory"}


@dataclass
class Run:
    """`result` keeps no arrays with a row for each page: a sweep can have thousands of runs."""

    path: str
    result: Result
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: str, swept: dict[str, Any] | None = None) -> "Run":
        result, nothing = load(path), np.empty(0)
        settings = {key: value for key, value in flattened(result.config).items() if key not in _IGNORED}
        settings = {f"faults.{key}": getattr(Faults(), key) for key in ("loss", "duplicate", "recovery")} | settings
        settings["servers"] = result.summary["servers"]
        if swept is not None:
            renamed = {"servers" if key in ("ranks", "simulate") else key: value for key, value in swept.items()}
            settings = {key: value for key, value in renamed.items() if key != "seed"}
        light = replace(result, names=nothing, values=nothing, page_servers=nothing, reference=None)
        return cls(path, replace(light, aggregate={}, traffic={}, graph={}), settings)

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary


def error_curve(result: Result) -> tuple[Array, str]:
    """Return the error of each sample, and its name. With no reference solve, bounds stand in."""
    trajectory = result.trajectory
    if "error" not in trajectory:
        return np.empty(0), "error"
    if result.summary["problem"] != "pagerank":
        return trajectory["error"], "spread"
    if np.isfinite(trajectory["error"]).any():
        return trajectory["error"], "L1 error"
    return np.where(
        np.isnan(trajectory["checked"]), trajectory["estimate"], trajectory["checked"]
    ), "estimated L1 error"


@dataclass
class Part:
    """Runs that belong on the same axes."""

    title: str
    runs: list[Run] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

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

    def label(self, run: Run, without: str | None = None) -> str:
        words = [
            str(run.settings[key])
            if key == "protocol"
            else f"{key.removeprefix('faults.')} {_short(run.settings.get(key))}"
            for key in self.varied
            if key != without
        ]
        return ", ".join(words) or run.summary["protocol"]

    def conditions(self, without: str | None = None) -> dict[str, list[Run]]:
        """Group the runs that differ only in their seed, and in `without`."""
        grouped: dict[str, list[Run]] = {}
        for run in self.runs:
            grouped.setdefault(self.label(run, without), []).append(run)
        return grouped


def _short(value: Any) -> str:
    if isinstance(value, str):
        return os.path.basename(value)
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


def read_parts(paths: list[str]) -> list[Part]:
    """A sweep's folder has a part for each of its tables. Other runs make one part for each problem."""
    parts: dict[tuple[str, ...], Part] = {}
    for path in paths:
        if not os.path.isdir(path):
            found = [path]
        elif (Path(path) / MANIFEST).exists():
            found = []
            for entry in read_manifest(Path(path)):
                part = parts.setdefault((path, entry["part"]), Part(entry["part"]))
                if entry["failure"]:
                    part.failures.append(f"{json.dumps(entry['swept'])}: {entry['failure']}")
                else:
                    part.runs.append(Run.read(os.path.join(path, entry["file"]), entry["swept"]))
        else:
            found = sorted(map(str, Path(path).glob("*.h5")))
        for run in map(Run.read, found):
            problem = run.summary["problem"]
            parts.setdefault((problem,), Part("PageRank" if problem == "pagerank" else "Consensus")).runs.append(run)
    if not any(part.runs for part in parts.values()):
        raise InputError(f"{', '.join(paths)}: no run files, and no sweep with a finished point")
    return list(parts.values())
