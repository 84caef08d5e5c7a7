"""The runs of a report, and the settings in which they differ."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p2p.analysis.choices import Choices, listed
from p2p.analysis.grid import flattened
from p2p.analysis.labels import key_name, short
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
    "metrics",
    "sample_every",
    "snapshot_every",
    "reference",
    "trajectory",
}
# The setting of a run that the user has named.
NAME = "name"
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

    source: str | Result
    result: Result
    settings: dict[str, Any]

    @classmethod
    def read(cls, source: str | Result, entry: Entry | None = None) -> "Run":
        result, nothing = source if isinstance(source, Result) else load(source), np.empty(0)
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
        return cls(source, replace(light, aggregate={}, traffic={}, graph={}), settings)

    def whole(self) -> Result:
        return self.source if isinstance(self.source, Result) else load(self.source)

    @property
    def summary(self) -> dict[str, Any]:
        return self.result.summary

    @cached_property
    def outcomes(self) -> dict[str, Any]:
        found = outcomes_of(self.summary)
        return found | {"error": next((found[key] for key in ("error", "spread", "error_bound") if key in found), None)}

    @property
    def has_diverged(self) -> bool:
        return any(self.summary.get(key, 0) is None for key in ("spread", "error_bound"))

    @property
    def limit(self) -> str | None:
        """What ended the run before it had done what was asked, if anything did."""
        stopped = "diverged" if self.has_diverged else self.summary["stopped"]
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
    renames: dict[str, str] = field(default_factory=dict)  # see `Plot.labels`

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
        chosen = [key for key in (self.varied if keys is None else keys) if key in run.settings]
        label = ", ".join(self._words(key, run.settings[key]) for key in chosen)
        return self.renames.get(label, label)

    def can_rename(self, text: str) -> bool:
        """Whether `text` is a key, a value, or some of the words of a label."""
        settings = [(key, value) for run in self.runs for key, value in run.settings.items()]
        words = {self._words(*each) for each in settings} | {self.value_name(*each) for each in settings}
        words |= {name for key, _ in settings for name in (key, key_name(key))}
        return text in words or set(text.split(", ")) <= words

    def _words(self, key: str, value: Any) -> str:
        text, name = self.value_name(key, value), key_name(key)
        speaks_for_itself = key in ("protocol", NAME) or (key in ("faults", "parameters", "network") and value)
        speaks_for_itself = speaks_for_itself or (key == "graph" and not text.startswith("#"))
        usual = text if speaks_for_itself else f"{name} {text}"
        if renamed := self.renames.get(usual) or (isinstance(value, str) and self.renames.get(text)):
            return renamed
        return text if speaks_for_itself else f"{self.renames.get(key) or self.renames.get(name, name)} {text}"

    def value_name(self, key: str, value: Any) -> str:
        """Two values must not share a name."""
        if key not in self._have_short_names:
            values = [run.settings.get(key) for run in self.runs]
            self._have_short_names[key] = len(set(map(short, values))) == len(set(map(repr, values)))
        return short(value) if self._have_short_names[key] and key != NAME else str(value)

    @cached_property
    def _have_short_names(self) -> dict[str, bool]:
        return {}

    def grouped(self, keys: list[str] | None = None, runs: list[Run] | None = None) -> dict[str, list[Run]]:
        """Group runs by their label. By default, those of a group differ only in their seed."""
        groups: dict[str, list[Run]] = {}
        for run in self.runs if runs is None else runs:
            groups.setdefault(self.label(run, keys), []).append(run)
        return groups


def read_parts(sources: Sequence[str | Result] | Mapping[str, Any]) -> list[Part]:
    """A sweep's folder has a part for each of its tables. Other runs make one part for each problem.

    In a dict, each name has a run, or a list of them with other seeds.
    """
    parts, others = [], Part("")
    for name, named in sources.items() if isinstance(sources, Mapping) else ():
        runs = map(Run.read, named if isinstance(named, list | tuple) else [named])
        others.runs += [replace(run, settings={NAME: str(name)}) for run in runs]
    for source in () if isinstance(sources, Mapping) else sources:
        if isinstance(source, Result) or not os.path.isdir(source):
            others.runs.append(Run.read(source))
        elif (Path(source) / MANIFEST).exists():
            parts += _parts_of_sweep(source)
        else:
            others.runs += map(Run.read, sorted(map(str, Path(source).glob("*.h5"))))
    if others.runs:
        parts.append(others)
    if not any(part.runs for part in parts):
        raise InputError(f"{', '.join(map(str, sources))}: no run files, and no sweep with a finished point")
    return [each for part in parts for each in _by_problem(part)]


def _parts_of_sweep(folder: str) -> list[Part]:
    manifest, parts = read_manifest(Path(folder)), {}
    for entry in manifest.points:
        if entry.part not in parts:
            parts[entry.part] = Part(entry.part, [], [], manifest.choices.get(entry.part, Choices()), manifest.command)
        if entry.failure:
            parts[entry.part].failures.append(f"{short(entry.swept)}: {entry.failure}")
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
