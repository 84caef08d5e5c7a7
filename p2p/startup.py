"""Settings for a process that is ours alone, and not a user's program."""

import atexit
import ctypes
import gc
import os
import sys

# Settings of glibc's allocator.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def quick_start() -> None:
    # Ranks are the parallelism. Threads of a BLAS would only fight them for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing Numba makes a great many objects that stay. Searching them for cycles is a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Memory that is fresh from the system costs a fault for each page. So let the solve reuse what loading has freed.
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_TRIM_THRESHOLD, 64 << 20)
