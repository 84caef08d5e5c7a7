"""Typed records, to and from the trees of dicts, lists and arrays that a checkpoint holds."""

from typing import Any, TypeVar

import msgspec

Record = TypeVar("Record")


def as_tree(value: Any) -> Any:
    """Turn each record into a dict of its fields. Arrays are not copied."""
    if isinstance(value, msgspec.Struct):
        return {name: as_tree(getattr(value, name)) for name in value.__struct_fields__}
    if isinstance(value, tuple):
        return tuple(as_tree(item) for item in value)
    if type(value) is list:
        return [as_tree(item) for item in value]
    return value


def from_tree(tree: Any, kind: type[Record]) -> Record:
    """Build a record, and check the name and type of each field."""
    return msgspec.convert(tree, kind)
