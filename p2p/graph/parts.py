"""A table that is saved as several files, as Spark and Common Crawl write them."""

import glob
import os
import re

from p2p.errors import InputError
from p2p.graph.source import Source

# Markers, checksums, notes, and our own output.
_NO_DATA = re.compile(r"(^|/)[._][^/]*(/|$)|(^|/)(readme|licen[sc]e)[^/]*$|\.(crc|h5)$|\.checkpoints/", re.IGNORECASE)


def has_parts(path: str) -> bool:
    return os.path.isdir(path) or (not os.path.exists(path) and bool(re.search(r"[*?]|\[.*\]", path)))


def files_of(path: str) -> list[str]:
    """Return the files of a folder or a pattern that hold data, in order. Any other path is its own one file."""
    if not has_parts(path):
        return [path]
    if os.path.isdir(path):
        inside = glob.glob("**", root_dir=path, recursive=True)
        found = [os.path.join(path, name) for name in inside if not _NO_DATA.search(name)]
    else:
        found = [name for name in glob.glob(path) if not _NO_DATA.search(os.path.basename(name))]
    files = sorted(name for name in found if os.path.isfile(name) and not _is_empty(name))
    if not files:
        raise InputError(f"{path}: {'the folder has no' if os.path.isdir(path) else 'no such'} files with data")
    return files


def _is_empty(path: str) -> bool:
    head = Source(path).head(64)
    if head.startswith(b"PAR1"):
        from pyarrow import parquet

        with (source := Source(path)).parsing("Parquet file"):
            return not parquet.read_metadata(source.seekable()).num_rows
    return not head
