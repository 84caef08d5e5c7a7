"""sweep.json: the points of a sweep, which the sweep writes and a report reads."""

import json
from pathlib import Path
from typing import Any

import msgspec

from p2p.analysis.choices import Choices
from p2p.errors import InputError
from p2p.store.files import FORMAT_VERSION, check_version, write_json

MANIFEST = "sweep.json"


class Entry(msgspec.Struct):
    part: str
    swept: dict[str, Any]
    file: str | None = None
    failure: str | None = None
    # Its `rounds`, `tol` and `servers`, which `p2p resume` can change in the file.
    limits: dict[str, Any] = {}
    # Of what its file is named after. Folders of format versions 1 and 2 have none.
    digests: dict[str, str] = {}


class Manifest(msgspec.Struct):
    points: list[Entry]
    choices: dict[str, Choices] = {}
    command: str = ""
    format_version: int = FORMAT_VERSION


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_json(folder / MANIFEST, msgspec.to_builtins(manifest, enc_hook=str))


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        stored = json.loads(path.read_text())
        check_version(stored["format_version"], path)
        return msgspec.convert(stored, Manifest)
    except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: damaged ({error}); run the sweep again to rewrite it") from None


def limits_of(run: dict[str, Any]) -> dict[str, Any]:
    """`run` has a stored run's config and summary."""
    return {"rounds": run["config"]["rounds"], "tol": run["config"]["tol"], "servers": run["summary"]["servers"]}
