"""Naming a run after all that decides its result, so that a changed point is never taken for done."""

import functools
import hashlib
import importlib
import json
import os
import re
import secrets
import sys
from pathlib import Path
from typing import Any

import numpy as np

from p2p import user_code
from p2p.analysis.fingerprint import Unknowable, fingerprint
from p2p.config import Config, as_mapping
from p2p.config.commands import changed_settings
from p2p.config.loading import input_files
from p2p.config.schema import INCIDENTAL_KEYS
from p2p.errors import InputError
from p2p.graph.model import digest_of
from p2p.graph.parts import files_of, has_parts
from p2p.library.task import Task

_PACKAGE = Path(__file__).parents[1]
# The source of each of a user's modules, as this process last saw it.
_seen: dict[str, str] = {}
# What can differ between two runs of one point, and how a sweep says so.
CAUSES = {
    "methods": "p2p itself is another version",
    "code": "your protocol or metrics, or a value that they use, has changed",
    "inputs": "an input has changed",
    "settings": "a setting has changed",
}


def servers_of(config: Config, launched: int) -> int:
    return launched if launched > 1 else config.ranks or config.simulate or 1


class Namer:
    """Names the runs of one sweep. `launched` is the number of ranks that a launcher started."""

    def __init__(self, launched: int) -> None:
        self._launched = launched
        self._codes: dict[str, str] = {}
        # Why some code is run again whatever is stored, by its reference.
        self.doubts: dict[str, str] = {}

    def digests(self, task: Task) -> dict[str, str]:
        """Return a digest of each of the things in `CAUSES`."""
        config, launched = task.config, self._launched
        settings = changed_settings(json.loads(json.dumps(as_mapping(config), default=str)))
        decisive = {key: value for key, value in settings.items() if key not in INCIDENTAL_KEYS}
        decisive |= {"ranks": launched > 1 or bool(config.ranks), "simulate": servers_of(config, launched)}
        if "checkpoint" in config.faults.memories:
            decisive["checkpoint_every"] = config.checkpoint_every
        text, references = json.dumps(decisive, sort_keys=True), task.references()
        # An input counts by its content, so a study can move to another folder.
        paths = list(dict.fromkeys(path for path in input_files(config) if path and os.path.isabs(path)))
        for path in sorted(paths, key=len, reverse=True):
            text = text.replace(json.dumps(path)[1:-1], f"input {paths.index(path)}")
        for reference in sorted(references, key=len, reverse=True):
            text = text.replace(json.dumps(reference)[1:-1], os.path.basename(reference).partition("#")[0])
        found = {
            "methods": _methods_digest(),
            "code": [self._digest_of_code(reference, key) for reference, key in references.items()],
            "inputs": [*map(_content_of, paths), _in_memory(task)],
            "settings": text,
        }
        return {key: hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16] for key, value in found.items()}

    def _digest_of_code(self, reference: str, key: str) -> str:
        if reference not in self._codes:
            sources = _current_sources(user_code.find(reference, key))
            try:
                digest = fingerprint(user_code.find(reference, key))
            except Unknowable as doubt:
                digest, self.doubts[reference] = secrets.token_hex(), str(doubt)
            self._codes[reference] = "".join([digest, *sources])
        return self._codes[reference]


def run_name(config: Config, digests: dict[str, str]) -> str:
    stem = re.sub(r"[^A-Za-z0-9]+", "-", os.path.basename(config.protocol).partition("#")[0]).strip("-")[:40]
    return f"{stem}-{hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:12]}.h5"


def _content_of(path: str) -> str:
    files = files_of(path) if has_parts(path) else [path]
    # WebGraph's format is two files.
    stem, suffix = os.path.splitext(path)
    files += [stem + other for other in (".graph", ".properties") if suffix in (".graph", ".properties")]
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path}: a sweep reads it for each point, and a pipe can be read once; save it to a file")
    return "".join(checksum(file) + "".join(Path(file).suffixes) for file in files if os.path.isfile(file))


def _in_memory(task: Task) -> str:
    digest = ""
    if links := task.links:
        names = [part for each in filter(None, (links.names, links.ids)) for part in (each.text, each.offsets)]
        ends = (np.asarray(column, np.int64) for column in (links.sources, links.targets))
        digest = digest_of(*names, *ends, links.weights, *links.values.values())
        digest += repr([links.mirrored, list(links.values), links.provenance and links.provenance.reading])
    if task.change_table:
        header, columns = task.change_table
        digest += repr([header, [column.to_pylist() for column in columns]])
    return digest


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


def _current_sources(code: Any) -> list[str]:
    """Return a digest of the module of `code`, and of the user's others that it imports. Load them again if edited."""
    module = sys.modules.get(getattr(code, "__module__", ""))
    modules = user_code.own_modules(module, {}) if module else {}
    digests = {name: checksum(str(module.__file__)) for name, module in modules.items()}
    if any(_seen.get(name, digest) != digest for name, digest in digests.items()):
        for module in reversed(modules.values()):
            importlib.reload(module)
    _seen.update(digests)
    return list(digests.values())
