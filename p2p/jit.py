"""Numba kernels, cached on disk and loaded before the clock starts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

# Signature fragments: vectors, and the three arrays of `Links`.
FLOATS = "f8[::1]"
TABLE = "f8[:,::1]"
INTEGERS = "i8[::1]"
BYTES = "u1[::1]"
LINKS = "i8[::1],u4[::1],f8[::1]"

_unloaded: list[tuple[Any, str]] = []


def kernel(*argument_types: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function on first use. One that a solve calls lists its types for `load_kernels`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
        # With a read-only installation and no home folder, there is nowhere to cache.
        with suppress(RuntimeError):
            compiled.enable_caching()
        if argument_types:
            _unloaded.append((compiled, f"({','.join(argument_types)},)"))
        return compiled

    return decorate


def load_kernels() -> None:
    """Load every typed kernel imported so far, so that no timing includes compilation."""
    while _unloaded:
        compiled, signature = _unloaded.pop()
        compiled.compile(signature)
