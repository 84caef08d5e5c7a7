"""Settings of the process. `quick_start` is for one that is ours alone, and not a user's program."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_A_COLLECTION = 200_000
# Settings of glibc's allocator.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def quick_start() -> None:
    # Ranks are the parallelism. Threads of a BLAS would only fight them for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing Numba makes a great many objects that stay. Searching them for cycles is a fifth of a short run.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    # Memory that is fresh from the system costs a fault for each page. So let the solve reuse what loading has freed.
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_TRIM_THRESHOLD, 64 << 20)


@contextmanager
def few_collections() -> Iterator[None]:
    """The same for a while, in a user's program too: a thousand servers are many objects that stay."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _OBJECTS_A_COLLECTION), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
