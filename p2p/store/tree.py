"""Nested state in HDF5, with no pickles: arrays as datasets, and the rest as one JSON text."""

import json
from copy import deepcopy
from typing import Any

import h5py
import numpy as np

from p2p.errors import InputError

# A dataset costs about as much as this many numbers in the text.
_INLINE = 32

# By their names under /state.
Trees = dict[str, Any]


def datasets_of(states: Trees) -> dict[str, Any]:
    """Return the arrays that store the states, by their paths in a file."""
    datasets: dict[str, Any] = {}
    for name, tree in states.items():
        text, arrays = flatten(tree)
        arrays["tree"] = np.frombuffer(text.encode(), np.uint8)
        datasets |= {f"state/{name}/{key}": array for key, array in arrays.items()}
    return datasets


def flatten(tree: Any) -> tuple[str, dict[str, Any]]:
    """Return the JSON text and the arrays that it names. Refuse what cannot be stored."""
    arrays: dict[str, Any] = {}

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            if value.size <= _INLINE:
                return {"array": [value.ravel().tolist(), value.dtype.str, value.shape]}
            name = f"{len(arrays)}{name.replace('/', '_')}"
            arrays[name] = value
            return {"dataset": name}
        if isinstance(value, bytes):
            return {"bytes": encode(np.frombuffer(value, np.uint8), name)}
        if isinstance(value, np.number | np.bool_):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, dict):
            return {"dict": [[encode(key, name), encode(item, f"{name}.{key}")] for key, item in value.items()]}
        for kind in (list, tuple, set):
            if type(value) is kind:
                return {kind.__name__: [encode(item, name) for item in value]}
        if isinstance(value, np.random.Generator):
            return {"generator": encode(value.bit_generator.state, name)}
        raise InputError(
            f"protocol: a checkpoint cannot hold {name.lstrip('.')}, a {type(value).__name__}; "
            "list the attributes that change in `saved`"
        )

    return json.dumps(encode(tree, "")), arrays


def read_tree(group: h5py.Group) -> Any:
    def decode(tagged: dict[str, Any]) -> Any:
        ((tag, content),) = tagged.items()
        if tag == "array":
            return np.array(content[0], content[1]).reshape(content[2])
        if tag == "bytes":
            return content.tobytes()
        if tag == "dataset":
            return group[content][()]
        if tag == "generator":
            kinds = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
            bits = kinds[content["bit_generator"]]()
            bits.state = deepcopy(content)
            return np.random.Generator(bits)
        return {"dict": dict, "list": list, "tuple": tuple, "set": set}[tag](content)

    return json.loads(group["tree"][()].tobytes(), object_hook=decode)
