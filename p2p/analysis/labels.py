"""Settings in a few words, for legends, tables and progress lines."""

import os
import re
from typing import Any


def short(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"^[\w.]+:(?=[A-Za-z_<][\w>]*(#\d+)?$)", "", os.path.basename(value))
    if value is None or (isinstance(value, dict | list | tuple) and not value):
        return "none"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_inner(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "; ".join(map(short, value)) if isinstance(value[0], dict) else " ".join(map(_inner, value))
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _inner(value: Any) -> str:
    is_several = isinstance(value, dict | list | tuple) and len(value) > 0
    return f"({short(value)})" if is_several else short(value)


def key_name(key: str) -> str:
    return re.sub(r"^(faults|parameters)\.", "", key)
