"""sweep.json: the points of a sweep, which the sweep writes and a report reads."""

import json
from pathlib import Path
from typing import Any

from p2p.errors import InputError
from p2p.store.files import FORMAT_VERSION, check_version, write_json

MANIFEST = "sweep.json"


def write_manifest(folder: Path, entries: list[dict[str, Any]]) -> None:
    points = json.loads(json.dumps(entries, default=str))
    write_json(folder / MANIFEST, {"format_version": FORMAT_VERSION, "points": points})


def read_manifest(folder: Path) -> list[dict[str, Any]]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_text())
        check_version(manifest["format_version"], path)
        return [{key: entry[key] for key in ("part", "swept", "file", "failure")} for entry in manifest["points"]]
    except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged ({error}); run the sweep again to rewrite it") from None
