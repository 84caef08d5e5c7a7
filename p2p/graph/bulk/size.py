"""Whether an input is large enough to be read in bulk. Asking costs no heavy import."""

import os

from p2p.config.loading import names_file
from p2p.config.schema import GraphOptions
from p2p.graph.parts import files_of, has_parts

# Below this many bytes, about 4 million links, one process reads a file sooner alone.
LARGE_INPUT = 1 << 26
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".lz4", ".zip", ".tgz", ".parquet", ".pq")


def unpacked_size(path: str) -> int:
    """Return a guess, good enough to share out work."""
    return os.path.getsize(path) * (4 if path.lower().endswith(_PACKED) else 1)


def is_large(options: GraphOptions) -> bool:
    path = options.graph
    if path is None or not names_file("graph", path) or not (os.path.isfile(path) or has_parts(path)):
        return False
    return sum(map(unpacked_size, files_of(path))) >= LARGE_INPUT
