"""MATLAB files: version 5 through SciPy, and 7.3, which is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from p2p.config.schema import GraphOptions
from p2p.errors import quoted, suggest
from p2p.graph.model import ORIENTATION, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.packing import check_expansion
from p2p.graph.readers.matrices import check_square, links_of_matrix
from p2p.graph.source import Source

_COMPRESSED = 15


def read_mat(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    """A cell array with a text for each page, if there is just one, names the pages. An empty one is its number."""
    provenance.reading = ORIENTATION
    with source.parsing("MATLAB file"), source.seekable() as stored:
        if source.head(10) == b"MATLAB 7.3":
            with h5py.File(stored, "r") as file:
                matrix, texts = _read_hdf5(source, file, options.variable)
        else:
            _check_unpacked_size(stored, source.packing.size)
            found = dict(_members(scipy.io.loadmat(stored, simplify_cells=True)))
            shapes = {name: np.shape(item) for name, item in found.items() if _is_matrix(item)}
            matrix = found[_choose(source, shapes, options.variable)]
            lists = [item for item in found.values() if _is_names(item, matrix.shape[0])]
            texts = [[text if isinstance(text, str) else "" for text in item] for item in lists]
        links = links_of_matrix(matrix, source.path, 1, options)
    if len(texts) == 1:
        names = [text or str(page) for page, text in enumerate(texts[0], 1)]
        links.names, links.ids = Names.of_strings(names), links.names
    if not options.transpose and options.variable != "Problem/A" and not options.is_mixing_matrix:
        source.note("entry (i, j) was read as a link from i to j; --transpose reads it as from j to i")
    return links


def _check_unpacked_size(file: IO[bytes], stored: int) -> None:
    """Version 5 compresses each variable, and SciPy would unpack them with no limit."""
    order, total = "<" if file.read(128).endswith(b"IM") else ">", 0
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        packed = file.read(min(size, stored))
        decompressor = zlib.decompressobj()
        while kind == _COMPRESSED and packed and not decompressor.eof:
            total += len(decompressor.decompress(packed, 1 << 24))
            check_expansion(total, stored)
            packed = decompressor.unconsumed_tail
    file.seek(0)
    for _, shape, kind in scipy.io.whosmat(file):
        if kind in ("cell", "struct"):
            check_expansion(8 * math.prod(shape), stored)
    file.seek(0)


def _members(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, item in struct.items():
        if isinstance(item, dict):
            yield from _members(item, f"{prefix}{name}/")
        elif not name.startswith("__"):
            yield prefix + name, item


def _is_matrix(item: Any) -> bool:
    return getattr(item, "ndim", 0) == 2 and item.dtype.kind in "biufc"


def _is_names(item: Any, pages: int) -> bool:
    """SciPy gives an empty text as an empty array."""
    if not isinstance(item, np.ndarray) or item.shape != (pages,):
        return False
    filled = [text for text in item if not (isinstance(text, np.ndarray) and text.size == 0)]
    return bool(filled) and all(isinstance(text, str) for text in filled)


def _choose(source: Source, shapes: dict[str, tuple], wanted: str | None) -> str:
    if wanted is not None:
        if wanted.replace(".", "/") not in shapes:
            raise source.error(None, f"--variable: no matrix {quoted(wanted)}. {suggest(wanted, shapes)}")
        return wanted.replace(".", "/")
    square = [name for name, shape in shapes.items() if shape[0] == shape[1] > 1]
    if "Problem/A" in square:
        return "Problem/A"
    if len(square) != 1:
        raise source.error(None, f"holds {len(square)} square matrices {square}; --variable names the one to read")
    return square[0]


def _read_hdf5(source: Source, file: h5py.File, wanted: str | None) -> tuple[Any, list[list[str]]]:
    """MATLAB stores columns first, and a sparse matrix as a group of compressed columns."""
    shapes: dict[str, tuple] = {}
    cells = []

    def survey(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            check_expansion(item.nbytes, item.id.get_storage_size())
        if name.startswith("#"):
            return
        if "MATLAB_sparse" in item.attrs:
            shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif item.attrs.get("MATLAB_class") == b"cell":
            cells.append(item)
        elif isinstance(item, h5py.Dataset) and _is_matrix(item) and item.attrs.get("MATLAB_class") != b"char":
            shapes[name] = item.shape[::-1]

    file.visititems(survey)
    name = _choose(source, shapes, wanted)
    check_square(shapes[name], source.path)
    item = file[name]
    if isinstance(item, h5py.Dataset):
        matrix = item[()].T
    else:
        values, rows = (item[part][()] if part in item else np.empty(0) for part in ("data", "ir"))
        matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), item["jc"][()].astype(np.int64)), shapes[name])
    lists = [[file[link] for link in cell[()].ravel()] for cell in cells if cell.size == shapes[name][0]]
    texts = [[_text_of(entry) for entry in entries] for entries in lists]
    return matrix, [[text or "" for text in each] for each in texts if None not in each and any(each)]


def _text_of(entry: Any) -> str | None:
    """An empty array holds its own shape in place of data."""
    if entry.attrs.get("MATLAB_empty"):
        return ""
    is_text = entry.attrs.get("MATLAB_class") == b"char"
    return entry[()].astype("<u2").tobytes().decode("utf-16-le") if is_text else None
