"""Naming a run after all that decides its result, so that a changed point is never taken for done."""

import functools
import hashlib
import importlib
import inspect
import json
import marshal
import os
import re
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

from p2p.config import Config, as_mapping
from p2p.config.commands import changed_settings
from p2p.config.loading import input_files
from p2p.config.schema import INCIDENTAL_KEYS
from p2p.errors import InputError
from p2p.graph.parts import files_of, has_parts
from p2p.protocols import BUILT_IN, find_method

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = (str(_PACKAGE), *(sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib")))
# The source of each of a user's modules, as this process last saw it.
_seen: dict[str, str] = {}


def servers_of(config: Config, launched: int) -> int:
    return launched if launched > 1 else config.ranks or config.simulate or 1


def run_name(config: Config, launched: int) -> str:
    """`launched` is the number of ranks that a launcher started."""
    settings = changed_settings(json.loads(json.dumps(as_mapping(config), default=str)))
    decisive = {key: value for key, value in settings.items() if key not in INCIDENTAL_KEYS}
    decisive |= {"ranks": launched > 1 or bool(config.ranks), "simulate": servers_of(config, launched)}
    if "checkpoint" in config.faults.memories:
        decisive["checkpoint_every"] = config.checkpoint_every
    text = json.dumps([decisive, _methods_digest(), _protocol_digests(config)], sort_keys=True)
    # An input counts by its content, so a study can move to another folder.
    paths = [path for path in input_files(config) if path and os.path.isabs(path)]
    for path in sorted(paths, key=len, reverse=True):
        text = text.replace(json.dumps(path)[1:-1], _content_of(path))
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', config.protocol)[:40]}-{hashlib.sha256(text.encode()).hexdigest()[:12]}.h5"


def _content_of(path: str) -> str:
    files = files_of(path) if has_parts(path) else [path]
    # WebGraph's format is two files.
    stem, suffix = os.path.splitext(path)
    files += [stem + other for other in (".graph", ".properties") if suffix in (".graph", ".properties")]
    return "".join(checksum(file) + "".join(Path(file).suffixes) for file in files if os.path.isfile(file))


def checksum(path: str) -> str:
    status = os.stat(path)
    return _checksum_when(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.cache
def _checksum_when(path: str, *status: int) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


@functools.cache
def _methods_digest() -> list[str]:
    """Any of our code can change a result, but for that which only shows it."""
    sources = sorted(
        path for path in _PACKAGE.rglob("*.py") if path.relative_to(_PACKAGE).parts[0] not in ("analysis", "cli")
    )
    return [checksum(str(path)) for path in sources]


def _protocol_digests(config: Config) -> list[str]:
    if config.protocol in BUILT_IN:
        return []
    protocol = find_method(config).protocol
    if protocol.__module__ == "__main__":
        # A notebook has no file, and a script's own changes with every setting in it.
        owners = [owner for owner in protocol.__mro__ if owner.__module__ == "__main__"]
        return [_digest_of_member(member) for owner in owners for member in vars(owner).values()]
    modules = _own_modules(sys.modules[config.protocol.rpartition(":")[0].removesuffix(".py")], {})
    digests = {name: checksum(str(module.__file__)) for name, module in modules.items()}
    if any(_seen.get(name, digest) != digest for name, digest in digests.items()):
        for module in reversed(modules.values()):
            importlib.reload(module)
    _seen.update(digests)
    return list(digests.values())


def _digest_of_member(member: Any) -> str:
    if inspect.isfunction(member):
        # Version 2 of the format has no marks that depend on what else is in memory.
        return hashlib.sha256(marshal.dumps(member.__code__.replace(co_filename="", co_firstlineno=1), 2)).hexdigest()
    return repr(member) if isinstance(member, str | int | float | tuple) else ""


def _own_modules(module: ModuleType, found: dict[str, ModuleType]) -> dict[str, ModuleType]:
    """Return a module, and those of the user's own that it imports."""
    found[module.__name__] = module
    imported = re.findall(r"(?m)^\s*from\s+([\w.]+)\s+import", Path(str(module.__file__)).read_text(errors="replace"))
    used = [inspect.getmodule(value) for value in vars(module).values()]
    used += [sys.modules.get(f"{module.__package__}{name}" if name.startswith(".") else name) for name in imported]
    for other in filter(None, used):
        path = getattr(other, "__file__", None)
        if path and other.__name__ not in found and path.endswith(".py") and not path.startswith(_INSTALLED):
            _own_modules(other, found)
    return found
