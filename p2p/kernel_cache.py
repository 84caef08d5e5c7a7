"""Numba's cache on disk, made safe across upgrades and quick to load."""

import functools
import hashlib
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _sources_digest(function: Any) -> str:
    """A compiled kernel holds the kernels and constants that it names, whichever file they are in."""
    parts = [function.__code__.co_filename, *(str(Path(__file__).with_name(name)) for name in ("jit.py", "lanes.py"))]
    parts = list(map(_file_digest, parts))
    for name in _names_in(function.__code__):
        value = function.__globals__.get(name)
        if hasattr(value, "py_func"):
            parts += [_sources_digest(value.py_func)] if value.py_func is not function else []
        elif isinstance(value, int | float | str | tuple | np.dtype | np.generic):
            parts.append(f"{name} = {value!r}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _names_in(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


class KernelCache(NullCache):
    """Numba's own looks only at the file that defines a kernel, and lets a full disk end the program."""

    def __init__(self, function: Any) -> None:
        self.function = function

    @functools.cached_property
    def _stored(self) -> Any:
        stored = FunctionCache(self.function)
        stamp = (_sources_digest(self.function), stored._impl.locator.get_source_stamp())
        stored._cache_file = IndexDataCacheFile(stored._cache_path, stored._impl.filename_base, stamp)
        return stored

    def has(self, signature: Any, target_context: Any) -> bool:
        with suppress(Exception):
            return (
                self._stored._index_key(signature, target_context.codegen()) in self._stored._cache_file._load_index()
            )
        return False

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # Numba would first set up its whole compiler. Compiled code needs only the runtime.
        rtsys.initialize(target_context)
        try:
            return self._stored._load_overload(signature, target_context)
        except Exception:
            # The entry is damaged, or there is nowhere to cache.
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(RuntimeError):
            stored = self._stored
            try:
                if stored._impl.check_cachable(compiled):
                    parts = tuple(map(_without_unused_environments, stored._impl.reduce(compiled)))
                    stored._cache_file.save(stored._index_key(signature, compiled.codegen), parts)
            except OSError:
                # The index may now name a file of old code that was not replaced.
                self._forget()

    def _forget(self) -> None:
        with suppress(OSError, RuntimeError):
            Path(self._stored._cache_file._index_path).unlink()


def _without_unused_environments(part: Any) -> Any:
    """Loading an environment imports its module, and some of Numba's import SciPy's BLAS, which takes long."""
    if isinstance(part, tuple) and all(isinstance(item, Environment) for item in part):
        return tuple(item for item in part if item.consts)
    return part
