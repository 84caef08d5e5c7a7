"""From a config with `[sweep]` tables to the list of its points."""

import functools
import hashlib
import itertools
import json
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p2p.config import Config, as_mapping, make_config, read_config
from p2p.config.faults import Faults
from p2p.config.loading import anchored, input_files, merged
from p2p.config.network import Network
from p2p.errors import InputError, suggest

_MOST_POINTS = 100_000
# Settings that change no result.
_INCIDENTAL = ("out", "force", "json", "quiet")
_KEYS = [*Config.__struct_fields__, *(f"faults.{key}" for key in Faults.__struct_fields__), "servers", "seeds"]
_KEYS += [f"network.{key}" for key in Network.__struct_fields__]


@dataclass
class Point:
    part: str  # the title of its [sweep] table
    swept: dict[str, Any]
    settings: dict[str, Any]

    def file_name(self) -> str:
        """Name the run after all that decides it, so that a changed point is never taken for done."""
        config = make_config(**self.settings)
        decisive = {key: value for key, value in as_mapping(config).items() if key not in _INCIDENTAL}
        contents = [_checksum(path) for path in input_files(config) if path and os.path.isfile(path)]
        digest = hashlib.sha256(json.dumps([decisive, contents], sort_keys=True).encode()).hexdigest()
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', config.protocol)[:40]}-{digest[:12]}.h5"


def _checksum(path: str) -> str:
    status = os.stat(path)
    return _checksum_when(path, status.st_size, status.st_mtime_ns)


@functools.cache
def _checksum_when(path: str, size: int, changed: int) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_points(path: str, flags: dict[str, Any]) -> list[Point]:
    """Each table is a grid. A flag wins over the file, and so pins a swept key."""
    base = read_config(path)
    tables = base.pop("sweep", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: has no [sweep] table; run a single config with `p2p run`")
    flags = anchored(flags, Path.cwd())
    points = []
    try:
        make_config(**merged(base, flags))
        for number, table in enumerate(tables):
            title = str(table.pop("title", f"Part {number + 1}" if len(tables) > 1 else Path(path).stem))
            axes = _axes(table, flattened(flags))
            for values in itertools.product(*axes.values()):
                swept = dict(zip(axes, values))
                points.append(Point(title, swept, _settings(base, swept, flags, Path(path).parent)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return points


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
        if key in _INCIDENTAL or values == []:
            raise InputError(f"sweep.{key}: {'lists no value' if values == [] else 'cannot be swept'}")
        if key == "seeds":
            key, values = (
                "seed",
                list(range(min(values, _MOST_POINTS + 1))) if type(values) is int and values > 0 else values,
            )
        pinned = key in flags or (key in ("ranks", "simulate") and flags.keys() & {"ranks", "simulate"})
        if not pinned:
            axes[key] = values if isinstance(values, list) else [values]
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
