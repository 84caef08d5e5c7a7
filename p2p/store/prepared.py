"""Prepared graphs: the link matrix in HDF5, of which each rank reads only its own rows."""

import json
from dataclasses import asdict
from pathlib import Path

import h5py

from p2p.arrays import windows_of
from p2p.config.schema import GraphOptions
from p2p.errors import InputError
from p2p.graph.model import Graph, Provenance
from p2p.graph.names import Names
from p2p.store.files import HDF5_SIGNATURE, creating, open_stored

# What `prepare` has applied for good.
_BAKED = (
    "dangling", "self_loops", "duplicates", "undirected", "unweighted", "transpose", "component", "pages", "keep",
    "nofollow",
)  # fmt: skip


def is_prepared(path: str | None) -> bool:
    """MATLAB's HDF5 files differ: they start with a header of their own."""
    if path is None or not Path(path).is_file():
        return False
    try:
        with open(path, "rb") as file:
            return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    except OSError:
        return False


def write_prepared(path: str | Path, graph: Graph, options: GraphOptions) -> None:
    with creating(path, "graph") as file:
        file.attrs["graph_digest"] = graph.digest
        file.attrs["options"] = json.dumps({key: getattr(options, key) for key in _BAKED})
        file.attrs["provenance"] = json.dumps(asdict(graph.provenance))
        arrays = {
            "links/offsets": graph.offsets,
            "links/targets": graph.targets,
            "links/weights": graph.weights,
            "links/weight_exponents": graph.weight_exponents,
            "teleport": graph.teleport,
            "dangling_density": graph.dangling_density,
        }
        named = {"names": graph.names, "ids": graph.ids}
        named |= {f"removed/{at}": names for at, names in enumerate(graph.removed)}
        for group, names in named.items():
            if names is not None:
                arrays |= {f"{group}/text": names.text, f"{group}/offsets": names.offsets}
        for name, array in arrays.items():
            if array is not None:
                dataset = file.create_dataset(name, array.shape, array.dtype)
                for start, window in windows_of(array):
                    dataset[start : start + len(window)] = window


def open_prepared(path: str, options: GraphOptions) -> Graph:
    """Return a graph whose arrays stay on disk."""
    file = open_stored(path, "graph")
    try:
        for key, baked in json.loads(file.attrs["options"]).items():
            baked = tuple(baked) if isinstance(baked, list) else baked
            if getattr(options, key) not in (baked, getattr(GraphOptions(), key)):
                raise InputError(f"{key}: {path} was prepared with {key} = {baked!r}; prepare it again to change that")
        if options.is_mixing_matrix:
            raise InputError(f"weights: matrix needs W as written, and {path} has just its links; give W's own file")
        return Graph(
            _names(file["names"]),
            file["links/offsets"],
            file["links/targets"],
            file.get("links/weights"),
            _names(file["ids"]) if "ids" in file else None,
            file.get("teleport"),
            Provenance(**json.loads(file.attrs["provenance"])),
            file.attrs["graph_digest"],
            tuple(_names(group) for group in file.get("removed", {}).values()),
            weight_exponents=file.get("links/weight_exponents"),
            dangling_density=file["dangling_density"][()] if "dangling_density" in file else None,
            has_ratios_only=file.attrs["format_version"] == 1,
        )
    except (KeyError, OSError) as error:
        raise InputError(f"{path}: damaged: {error}") from None


def _names(group: h5py.Group) -> Names:
    return Names(group["text"], group["offsets"])
