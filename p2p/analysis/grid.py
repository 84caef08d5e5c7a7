"""From a config with `[sweep]` tables to the list of its points."""

import functools
import itertools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p2p.analysis.choices import Choices, read_choices
from p2p.config import Config, make_config, read_config
from p2p.config.commands import default_settings
from p2p.config.keywords import PathLike
from p2p.config.loading import anchored, merged
from p2p.config.network import Network
from p2p.config.seconds import without_seconds
from p2p.errors import InputError, suggest
from p2p.faults.table import Faults
from p2p.library.new_task import take_change_table, take_objects
from p2p.user_code import named_metrics

_MOST_POINTS = 100_000
# These may be in memory.
_OBJECTS = ("graph", "teleport", "initial", "changes")
_NOT_SWEPT = ("out", "force", "json", "quiet")
_KEYS = [*Config.__struct_fields__, *(f"faults.{key}" for key in Faults.__struct_fields__), "servers", "seeds"]
_KEYS += [f"network.{key}" for key in Network.__struct_fields__]


@dataclass
class Point:
    part: str  # the title of its [sweep] table
    swept: dict[str, Any]
    settings: dict[str, Any]


@dataclass
class Grid:
    points: list[Point]
    choices: dict[str, Choices]  # by part
    jobs: Any


def read_grid(config: PathLike | Mapping[str, Any], flags: dict[str, Any]) -> Grid:
    """Each table is a grid. A flag wins over the file, and so pins a swept key."""
    path = Path("sweep" if isinstance(config, Mapping) else config)
    base = anchored(config, Path.cwd()) if isinstance(config, Mapping) else read_config(config)
    tables = base.pop("sweep", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: has no [sweep] table; run a single config with `p2p run`")
    flags = anchored(flags, Path.cwd())
    grid = Grid([], {}, base.pop("jobs", None))
    try:
        common = merged(base, flags)
        take_objects(common)
        take_change_table(common)
        make_config(**common | {"faults": without_seconds(common.get("faults", {}))})
        for number, table in enumerate(map(dict, tables)):
            title = str(table.pop("title", f"Part {number + 1}" if len(tables) > 1 else path.stem))
            wishes = {key: table.pop(key) for key in ("figures", "details") if key in table}
            axes = _axes(table, flattened(flags, whole=_OBJECTS))
            points = []
            for chosen in itertools.product(*axes.values()):
                labels, values = ({key: choice[at] for key, choice in zip(axes, chosen)} for at in (0, 1))
                points.append(Point(title, labels, _settings(base, values, flags, path.parent)))
            if wishes:
                metrics = {
                    f"metric_{name}" for each in points for name in named_metrics(each.settings.get("metrics", ()))
                }
                grid.choices[title] = read_choices(wishes, list(_axes(table, {})), metrics)
            if any(key.startswith("faults") for key in axes):
                _give_the_same_recovery(points)
            grid.points += points
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return grid


def _give_the_same_recovery(points: list[Point]) -> None:
    """If a fault switches recovery on at some points, all get it. Else its price would pass for that of the fault."""

    @functools.cache
    def needs_recovery(described: str) -> bool | None:
        try:
            faults = make_config(**json.loads(described)).faults
        except InputError:
            return None
        return faults.need_recovery if faults.recovery == "auto" else None

    def described(point: Point) -> str:
        return json.dumps({key: _plain(point.settings.get(key, {})) for key in ("faults", "network")}, default=str)

    needs = [needs_recovery(described(point)) for point in points]
    if True in needs and False in needs:
        for point, need in zip(points, needs):
            if need is not None:
                point.settings["faults"] = point.settings.get("faults", {}) | {"recovery": "sums"}


def _plain(value: Any) -> Any:
    """Return it with Python's numbers and lists for NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def flattened(table: dict[str, Any], prefix: str = "", whole: tuple[str, ...] = ()) -> dict[str, Any]:
    """Join the keys of nested tables with dots, but for those that stay `whole`."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict) and key not in whole
            else {prefix + key: value}
        )
    return flat


def _axes(table: dict[str, Any], flags: dict[str, Any]) -> dict[str, list]:
    """Return each swept key's choices: how the table and the figures show it, and the value itself."""
    axes = {}
    for key, values in flattened(table, whole=(*_OBJECTS, "metrics")).items():
        key = key if key.startswith("parameters.") else key.replace("-", "_")
        if ".".join(key.split(".")[:2]) not in _KEYS and not key.startswith("parameters."):
            raise InputError(f"unknown key 'sweep.{key}': {suggest(key, _KEYS)}")
        values = _listed(key, values)
        if key in _NOT_SWEPT or not values:
            raise InputError(f"sweep.{key}: {'lists no value' if not values else 'cannot be swept'}")
        if key == "seeds":
            key = "seed"
        pinned = key in flags or (key in ("ranks", "simulate") and flags.keys() & {"ranks", "simulate"})
        if not pinned:
            axes[key] = values
    if math.prod(map(len, axes.values())) > _MOST_POINTS:
        raise InputError(f"sweep: more than {_MOST_POINTS:,} points, the limit")
    return axes


def _listed(key: str, values: Any) -> list[tuple[Any, Any]]:
    if key == "graph" and isinstance(values, dict):
        return [(str(name), value) for name, value in values.items()]
    if key not in _OBJECTS and hasattr(values, "tolist"):
        values = values.tolist()
    if key == "seeds" and type(values) is int and values > 0:
        values = range(min(values, _MOST_POINTS + 1))
    # A tuple may be one value of a key that takes several.
    takes_several = key.startswith("parameters.") or isinstance(flattened(default_settings()).get(key), list)
    if isinstance(values, range) or (isinstance(values, tuple) and not takes_several):
        values = list(values[: _MOST_POINTS + 1])
    choices = []
    for number, value in enumerate(values if isinstance(values, list) else [values], 1):
        if key in _OBJECTS and not isinstance(value, str | os.PathLike | None):
            choices.append((f"#{number}", value))
        else:
            value = _plain(anchored({key: value}, Path())[key] if callable(value) or key == "metrics" else value)
            choices.append((os.fspath(value) if isinstance(value, os.PathLike) else value, value))
    return choices


def _settings(base: dict[str, Any], swept: dict[str, Any], flags: dict[str, Any], folder: Path) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in swept.items():
        *tables, last = key.split(".")
        functools.reduce(lambda table, name: table.setdefault(name, {}), tables, nested)[last] = value
    settings = merged(merged(base, anchored(nested, folder)), flags)
    if "servers" in settings:
        settings["ranks" if settings.get("ranks") else "simulate"] = settings.pop("servers")
    return settings
