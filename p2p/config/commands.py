"""Writing settings as the flags that give them."""

import json
import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from msgspec.structs import asdict

from p2p.config.loading import as_mapping
from p2p.config.network import Network
from p2p.config.schema import Config
from p2p.faults.table import Faults


def default_settings() -> dict[str, Any]:
    """Return every default as JSON gives it back, with those that `as_mapping` leaves out."""
    return json.loads(json.dumps(as_mapping(Config()) | {"faults": asdict(Faults()), "network": asdict(Network())}))


def changed_settings(settings: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the settings that are not as by default."""
    defaults = default_settings() if defaults is None else defaults
    changed: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and isinstance(defaults.get(key), Mapping):
            changed |= {key: inner} if (inner := changed_settings(value, defaults[key])) else {}
        elif value != defaults.get(key):
            changed[key] = value
    return changed


def short_paths(value: Any) -> Any:
    """Give paths inside the working folder from there, so that a page that is passed on names no home folder."""
    if isinstance(value, Mapping):
        return {key: short_paths(item) for key, item in value.items()}
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return (
        value.replace(os.getcwd().rstrip("/") + "/", "./") if isinstance(value, str) and os.getcwd() != "/" else value
    )


def command_line(words: list[str], settings: Mapping[str, Any]) -> str:
    for key, value in short_paths(settings).items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words = [*words, f"--{flag}" if value else f"--no-{flag}"]
            continue
        for item in value if isinstance(value, list | tuple) and key != "target" else [value]:
            text = _as_toml(item)[1:-1] if isinstance(item, Mapping) else str(item)
            words = [*words, f"--{flag}={text}"] if text.startswith("-") else [*words, f"--{flag}", text]
    return shlex.join(words)


def _as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = {key: key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _as_toml(key) for key in value}
        return (
            "{" + ", ".join(f"{keys[key]} = {_as_toml(item)}" for key, item in value.items() if item is not None) + "}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
