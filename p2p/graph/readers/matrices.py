"""Sparse matrices, where entry (i, j) is a link from i to j: Matrix Market and SciPy's own files."""

import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from p2p.config.schema import GraphOptions
from p2p.errors import InputError
from p2p.graph.limits import check_declared
from p2p.graph.model import ORIENTATION, LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source


def check_square(shape: Any, where: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{where}: the matrix is {' by '.join(map(str, shape))}, but a graph's is square")
    check_declared(int(shape[0]), where)


def links_of_matrix(matrix: Any, where: str, first_id: int, options: GraphOptions) -> LinkList:
    check_square(matrix.shape, where)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    entries = scipy.sparse.coo_array(matrix)
    names = Names.of_numbers(np.arange(first_id, first_id + matrix.shape[0]))
    links = LinkList(names, *(ends.astype(np.int32) for ends in entries.coords))
    if options.unweighted:
        links.select(entries.data != 0)
        return links
    has_its_sign = options.is_mixing_matrix | (entries.data.real >= 0)
    wrong = np.flatnonzero(~(np.isfinite(entries.data) & has_its_sign & (entries.data.imag == 0)))
    if len(wrong):
        place = tuple(int(ends[wrong[0]]) + first_id for ends in entries.coords)
        raise InputError(
            f"{where}: the weight at {place} is {entries.data[wrong[0]]:g}, but must be real, finite and not "
            f"negative{options.ways_with_negative_weights()}"
        )
    links.weights = entries.data.real.astype(np.float64)
    return links


def read_mtx(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    text = b"".join(source.text())
    banner = re.match(rb"\s*%%?(?i:MatrixMarket)([^\n]*)((?:\n[ \t]*(?:%[^\n]*)?(?=\n))*)\n([^\n]*)", text)
    if not banner:
        raise source.error(1, "not Matrix Market: it must start with a %%MatrixMarket line, and then its size")
    size_line = text.count(b"\n", 0, banner.end()) + 1
    sizes = banner[3].split()
    if len(sizes) < 2 or not all(re.fullmatch(rb"\d{1,18}", size) for size in sizes):
        raise source.error(size_line, "expected the numbers of rows, columns and entries")
    shape, kind = [int(size) for size in sizes], banner[1].lower()
    check_square(shape[:2], f"{source.path}, line {size_line}")
    if (shape[2] if len(shape) > 2 else shape[0] ** 2 // 3) > len(text) // 2:
        raise source.error(size_line, "truncated: it declares more entries than the file could hold")
    # SciPy reads 1,5 as 1 and drops what follows a number, with no word.
    number = rb"[+-]?\d+" if b"integer" in kind else rb"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
    fields = [rb"\d+"] * (2 * (b"coordinate" in kind)) + [number] * ((b"pattern" not in kind) + (b"complex" in kind))
    unsound = re.compile(rb"\n(?![ \t]*(?:%s[ \t]*)?(?:\n|\Z))" % rb"[ \t]+".join(fields)).search(text, banner.end())
    if unsound:
        line = text.count(b"\n", 0, unsound.end()) + 1
        raise source.error(line, "not an entry of the kind that the first line declares, with a finite weight")
    if b"array" in kind:
        side = shape[0]
        expected = side**2 if b"general" in kind else side * (side + (-1 if b"skew" in kind else 1)) // 2
        if (found := len(re.findall(rb"\n[ \t]*[^\s]", text[banner.end() :]))) != expected:
            raise source.error(
                size_line, f"truncated or damaged: the array needs {expected:,} entries, and has {found:,}"
            )
    negative = re.compile(rb"[ \t\n]-[0.]*[1-9]").search(text, banner.end())
    if negative and not (options.unweighted or options.is_mixing_matrix):
        line = text.count(b"\n", 0, negative.end()) + 1
        raise source.error(line, f"the weight is negative, and must not be{options.ways_with_negative_weights()}")
    header = b"%%MatrixMarket" + kind + b"\n%" * (size_line - 2) + b"\n"
    with source.parsing("Matrix Market"):
        matrix = scipy.io.mmread(io.BytesIO(header + text[banner.start(3) :]))
    links = links_of_matrix(matrix, source.path, 1, options)
    links.mirrored = b"general" not in kind
    provenance.reading = ORIENTATION
    return links


def read_npz(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    provenance.reading = ORIENTATION
    with source.parsing("sparse matrix of scipy.sparse.save_npz"), source.seekable() as packed:
        check_square(np.load(packed)["shape"], source.path)
        packed.seek(0)
        return links_of_matrix(scipy.sparse.load_npz(packed), source.path, 0, options)
