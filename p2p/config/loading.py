"""From TOML files, flags and keyword arguments to a checked `Config`."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from p2p.config.network import Network
from p2p.config.schema import IN_MEMORY, Config
from p2p.config.seconds import in_rounds, without_seconds
from p2p.errors import InputError, suggest
from p2p.faults.table import Faults
from p2p.user_code import found_from, metric_references, reference_to

GENERATORS = (
    "six-page", "web", "ring", "grid", "torus", "complete", "star", "erdos-renyi", "geometric", "small-world",
    "exponential", "one-peer",
)  # fmt: skip
PARTITIONS = ("groups", "block", "hash", "metis")

# For each key that can name a file: the values that do not.
_KEYWORDS = {
    "graph": rf"six-page|({'|'.join(GENERATORS)}):.*",
    "groups": r"host|(dir|metis):.*",
    "initial": r"ramp|random(:.*)?",
    "pattern": r"static|broadcast|pairwise",
    "partition": "|".join(PARTITIONS),
    "changes": IN_MEMORY,
    "target": "mean",
    "pages": "",
    "teleport": "",
    "trace": "",
    "map": "",
    "out": "",
}
# What NetworkX and igraph call these keys.
_ELSEWHERE = {
    "alpha": "damping",
    "personalization": "teleport",
    "reset": "teleport",
    "max_iter": "rounds",
    "nstart": "initial",
}
_MOST_SAMPLES = 1_000_000
_LARGEST_CONFIG = 1 << 24


def names_file(key: str, value: str) -> bool:
    return not re.fullmatch(_KEYWORDS[key], value)


def group_levels(groups: str) -> list[str]:
    return [groups] if os.path.isfile(groups) else [level.strip() for level in groups.split(",")]


def input_files(config: Config) -> list[str | None]:
    """Return every setting that may name a file to read."""
    levels = group_levels(config.groups) if config.groups else []
    about_pages = [config.graph, config.pages, config.teleport, config.initial, config.pattern, config.changes]
    about_pages += [config.target] if isinstance(config.target, str) else []
    return [*about_pages, config.partition, config.faults.trace, config.network.map, *levels]


def anchored(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return `settings` with keys in one spelling and every path absolute, taken from `folder`."""

    def anchor(key: str, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.path.abspath(folder / value)
        if key == "protocol" and isinstance(value, type):
            return reference_to(value)
        if key == "protocol" and isinstance(value, str):
            return found_from(folder, value)
        if key == "metrics":
            return [found_from(folder, each) if isinstance(each, str) else each for each in metric_references(value)]
        if key == "target" and isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", value):
            return float(value) if value.count(".") < 2 and value.strip("+-.") else value
        if key in ("faults", "network") and isinstance(value, Mapping):
            return anchored(value, folder)
        if key not in _KEYWORDS or not isinstance(value, str):
            return value
        parts = group_levels(value) if key == "groups" else [value]
        return ",".join(
            os.path.abspath(folder / os.path.expanduser(part)) if names_file(key, part) else part for part in parts
        )

    spelled = {key.replace("-", "_"): value for key, value in settings.items()}
    if len(spelled) < len(settings):
        twice = next(key for key in settings if "-" in key and key.replace("-", "_") in settings)
        raise InputError(f"{twice}: given twice, with a dash and with an underscore")
    return {key: anchor(key, value) for key, value in spelled.items()}


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the settings in a TOML file, with its paths taken from the file's own folder."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_LARGEST_CONFIG)
        settings = tomllib.loads(re.sub(r"\r+\n?", "\n", _decode(raw)))
        return anchored(settings, Path(path).parent)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        hint = "" if str(path).endswith(".toml") else "; if it is a graph, put --graph before it"
        raise InputError(f"{path}: not a valid TOML config: {error}{hint}") from None


def _decode(raw: bytes) -> str:
    marked = marked_encoding(raw)
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError:
        # TOML is UTF-8 by definition; older Windows editors save their own code page.
        return raw.decode("cp1252")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    even, odd = head[0:512:2], head[1:512:2]
    for zeros, text, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros and zeros.count(0) > len(zeros) / 2 and text.count(0) <= len(text) / 20:
            return name
    return None


def merged(base: Mapping[str, Any], overrides: Mapping[str, Any], is_top: bool = True) -> dict[str, Any]:
    """Lay `overrides` over `base`. Tables merge by key, at every depth; `ranks` and `simulate` replace each other."""
    result = dict(base)
    if is_top and overrides.keys() & {"ranks", "simulate"}:
        result.pop("ranks", None)
        result.pop("simulate", None)
    for key, value in overrides.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value, False) if both_tables else value
    return result


def make_config(path: str | os.PathLike[str] | None = None, /, **overrides: Any) -> Config:
    """Check the settings of a config file, if any, and of `overrides`, which win."""
    settings = anchored(overrides, Path.cwd())
    if path is not None:
        stored = read_config(path)
        if "sweep" in stored:
            raise InputError(f"{path}: has a [sweep] table; run it with `p2p sweep`")
        try:
            _convert(stored | {"faults": without_seconds(stored.get("faults", {}))})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        settings = merged(stored, settings)
    config = _convert(settings)
    if config.ranks and config.simulate:
        raise InputError("ranks and simulate exclude each other: give one")
    for key in ("watch", "metrics", "snapshot_every", "sample_every"):
        if getattr(config, key) and not config.trajectory:
            raise InputError(f"{key}: needs the trajectory, which is turned off")
    if config.faults.slow and config.network.takes_time and not config.network.compute:
        raise InputError(
            "faults.slow: stretches computing, which takes no time here; give network.compute, such as 1e-8"
        )
    if config.sample_every and (config.rounds or 0) > _MOST_SAMPLES * config.sample_every:
        raise InputError(f"sample_every: would take over {_MOST_SAMPLES:,} samples, the limit; give a larger one")
    if names_file("partition", config.partition) and not os.path.exists(config.partition):
        name = os.path.basename(config.partition)
        raise InputError(f"partition: {name!r} is not valid, and no file: {suggest(name, PARTITIONS)}")
    if config.weights == "matrix" and config.unweighted and config.is_mixing_matrix:
        raise InputError("weights: matrix runs the weights as written, so it excludes --unweighted")
    if config.change_step and not config.changes:
        raise InputError("change_step: is for a file of changes; give --changes FILE")
    if config.real_time and config.network.round is None:
        raise InputError("real_time: needs network.round, the seconds that a round lasts: --network 'round = 0.05'")
    if config.real_time and config.schedule == "async":
        raise InputError("real_time: ends the rounds of all servers together, so it excludes --schedule async")
    return config


def as_mapping(config: Config) -> dict[str, Any]:
    """Return plain data from which `make_config` builds the same config."""
    return msgspec.to_builtins(config)


def _convert(settings: dict[str, Any]) -> Config:
    try:
        plain = msgspec.to_builtins(settings, enc_hook=lambda value: value.tolist())
    except (AttributeError, TypeError) as error:
        raise InputError(f"settings hold numbers, text, lists and tables only: {error}") from None
    if "faults" in plain:
        length = plain["network"].get("round") if isinstance(plain.get("network"), dict) else None
        plain["faults"] = in_rounds(plain["faults"], length if isinstance(length, int | float) and length > 0 else None)
    plain = _check_names(plain, inspect.type_info(Config), "")
    try:
        config = msgspec.convert(plain, Config)
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$.")
        key = where.rstrip("`")
        value: Any = plain
        for part in re.findall(r"\w+", key):
            value = value[int(part) if part.isdigit() else part]
        raise InputError(f"{key}: {value!r} is not valid. {problem.replace('`', '')}") from None
    config.faults.check()
    config.network.check()
    for key in ("walltime", "checkpoint_every", "change_step"):
        if isinstance(getattr(config, key), str):
            seconds_of(getattr(config, key), key)
    try:
        "".encode(config.encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding: {config.encoding!r} is unknown; try cp1252 or utf-16") from None
    return config


def alternatives(kind: inspect.Type) -> list[inspect.Type]:
    """Flatten a field's type into the plain types that it accepts."""
    if isinstance(kind, inspect.Metadata):
        return alternatives(kind.type)
    if isinstance(kind, inspect.UnionType):
        return [plain for member in kind.types for plain in alternatives(member)]
    return [kind]


def _check_names(value: Any, kind: inspect.Type, key: str) -> Any:
    """Refuse unknown keys and choices with the nearest valid name, which msgspec does not offer."""
    for option in alternatives(kind):
        if isinstance(option, inspect.StructType) and isinstance(value, dict):
            fields = {field.name: field.type for field in option.fields}
            prefix = f"{key}." if key else ""
            for name in value:
                if name not in fields:
                    hint = "" if key else home_of(name, "")
                    raise InputError(
                        f"unknown key {prefix + name!r}: {hint or suggest(_ELSEWHERE.get(name) or name, fields)}"
                    )
            return {name: _check_names(item, fields[name], prefix + name) for name, item in value.items()}
        if isinstance(option, inspect.VarTupleType) and isinstance(value, list | tuple):
            return [_check_names(item, option.item_type, f"{key}[{at}]") for at, item in enumerate(value)]
        if key == "keep" and isinstance(value, str):
            return [value]
        if isinstance(option, inspect.LiteralType) and isinstance(value, str) and value not in option.values:
            raise InputError(f"{key}: {value!r} is not valid: {suggest(value, map(str, option.values))}")
    # Page ids and column numbers are names, but people write them unquoted.
    return (
        str(value)
        if type(value) is int
        and re.match(r"watch\[|keep\[|sheet|\w+_column|faults\.(stubborn\[\d+\]\.page|trace_servers\[)", key)
        else value
    )


def home_of(name: str, dashes: str) -> str:
    """Say how to give a setting that people look for under this name. With `dashes`, say it in flags."""
    if name in ("servers", "np", "processes", "nodes"):
        return f"give {dashes}ranks for MPI ranks, or {dashes}simulate for servers in one process"
    if name == "round":
        return f"give {dashes}rounds for their number; the seconds that one lasts are `round` in the table `network`"
    for table, kind in (("faults", Faults), ("network", Network)):
        if name in kind.__struct_fields__:
            return f"give --{table} '{name} = ...'" if dashes else f"it belongs in the table `{table}`"
    return ""


def seconds_of(duration: float | str, key: str) -> float:
    """Read a time such as 90, 90s, 15m, 2h or 1:30:00."""
    if not isinstance(duration, str):
        return duration
    seconds = 0.0
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", duration):
        seconds = float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    elif match := re.fullmatch(r"(\d+):(\d\d):(\d\d)", duration):
        seconds = int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3])
    if seconds <= 0:
        raise InputError(f"{key}: {duration!r} is not a time such as 60s, 15m, 2h or 1:30:00")
    return seconds
