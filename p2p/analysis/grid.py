"""From a config with `[sweep]` tables to the list of its points."""

import functools
import itertools
import json
import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p2p.analysis.choices import Choices, read_choices
from p2p.config import Config, make_config, read_config
from p2p.config.keywords import PathLike
from p2p.config.loading import anchored, merged
from p2p.config.network import Network
from p2p.config.seconds import without_seconds
from p2p.errors import InputError, suggest
from p2p.faults.table import Faults

_MOST_POINTS = 100_000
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
    base = anchored(deepcopy(config), Path.cwd()) if isinstance(config, Mapping) else read_config(config)
    tables = base.pop("sweep", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: has no [sweep] table; run a single config with `p2p run`")
    flags = anchored(flags, Path.cwd())
    grid = Grid([], {}, base.pop("jobs", None))
    try:
        common = merged(base, flags)
        make_config(**common | {"faults": without_seconds(common.get("faults", {}))})
        for number, table in enumerate(tables):
            title = str(table.pop("title", f"Part {number + 1}" if len(tables) > 1 else path.stem))
            wishes = {key: table.pop(key) for key in ("figures", "details") if key in table}
            if wishes:
                grid.choices[title] = read_choices(wishes, list(_axes(table, {})))
            axes = _axes(table, flattened(flags))
            every_swept = [dict(zip(axes, values)) for values in itertools.product(*axes.values())]
            points = [Point(title, swept, _settings(base, swept, flags, path.parent)) for swept in every_swept]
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
        return json.dumps({key: point.settings.get(key, {}) for key in ("faults", "network")}, default=_plain)

    needs = [needs_recovery(described(point)) for point in points]
    if True in needs and False in needs:
        for point, need in zip(points, needs):
            if need is not None:
                point.settings["faults"] = point.settings.get("faults", {}) | {"recovery": "sums"}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join the keys of nested tables with dots."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _axes(table: dict[str, Any], flags: dict[str, Any]) -> dict[str, list]:
    axes = {}
    for key, values in flattened(table).items():
        key = key if key.startswith("parameters.") else key.replace("-", "_")
        if ".".join(key.split(".")[:2]) not in _KEYS and not key.startswith("parameters."):
            raise InputError(f"unknown key 'sweep.{key}': {suggest(key, _KEYS)}")
        if key in _NOT_SWEPT or values == []:
            raise InputError(f"sweep.{key}: {'lists no value' if values == [] else 'cannot be swept'}")
        if key == "seeds":
            key = "seed"
            if type(values) is int and values > 0:
                values = list(range(min(values, _MOST_POINTS + 1)))
        pinned = key in flags or (key in ("ranks", "simulate") and flags.keys() & {"ranks", "simulate"})
        if not pinned:
            listed = values if isinstance(values, list) else [values]
            axes[key] = [anchored({key: each}, Path())[key] if isinstance(each, type) else each for each in listed]
    if math.prod(map(len, axes.values())) > _MOST_POINTS:
        raise InputError(f"sweep: more than {_MOST_POINTS:,} points, the limit")
    return axes


def _settings(base: dict[str, Any], swept: dict[str, Any], flags: dict[str, Any], folder: Path) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for key, value in swept.items():
        *tables, last = key.split(".")
        functools.reduce(lambda table, name: table.setdefault(name, {}), tables, nested)[last] = value
    settings = merged(merged(base, anchored(nested, folder)), flags)
    if "servers" in settings:
        settings["ranks" if settings.get("ranks") else "simulate"] = settings.pop("servers")
    return settings
