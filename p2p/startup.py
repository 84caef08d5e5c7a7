"""Settings for a process that is ours alone, and not a user's program."""

import atexit
import gc
import os


def quick_start() -> None:
    # Ranks are the parallelism. Threads of a BLAS would only fight them for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing Numba makes a great many objects that stay. Searching them for cycles is a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
