"""Compiled kernels on disk: one file for each kernel, signature and kind of CPU.

There is no index for processes to race over, so nodes of any kind can share a folder.
"""

import fcntl
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from types import CodeType
from typing import IO, Any

import llvmlite
import numba
import numpy as np
from numba.core import event, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.environment import Environment
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parent


class Loading(event.Listener):
    """Times all loading and compiling in this process, and holds the locks of the kernels that it is compiling."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0
        self.locks: dict[str, IO[bytes]] = {}
        # Called before the first kernel that no cache has.
        self.announce: Callable[[], None] | None = None

    def on_start(self, _: Any) -> None:
        self._began, self._depth = self._began if self._depth else perf_counter(), self._depth + 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += perf_counter() - self._began
            while self.locks:
                self.locks.popitem()[1].close()


LOADING = Loading()
event.register("numba:compiler_lock", LOADING)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _folders() -> list[Path]:
    """All are read. The first that can be is written: so a read-only install may bring its own."""
    own, shared = f"p2p-kernels-{_digest(str(_PACKAGE))}", os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [_PACKAGE / "__pycache__" / "kernels", Path(home, own)]
    return [Path(shared, own), *folders] if shared else folders


@functools.cache
def _folder_to_write() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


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
    return _digest(parts)


def _names_in(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


class KernelCache(NullCache):
    """Numba's own looks only at the file that defines a kernel, and lets a full disk end the program."""

    def __init__(self, function: Any) -> None:
        self.function, self._stem = function, f"{function.__module__}.{function.__name__}"

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        target = _digest(versions, codegen.magic_tuple(), [str(kind) for kind in signature])
        return f"{self._stem}-{_sources_digest(self.function)}-{target}"

    def has(self, signature: Any, target_context: Any) -> bool:
        name = self._name(signature, target_context.codegen())
        return any(os.path.exists(folder / name) for folder in _folders())

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # Numba would first set up its whole compiler. Compiled code needs only the runtime.
        rtsys.initialize(target_context)
        name = self._name(signature, target_context.codegen())
        if compiled := _load(name, target_context):
            return compiled
        if LOADING.announce:
            LOADING.announce()
            LOADING.announce = None
        # Ranks need the same kernel at the same time. One compiles it, and the others wait for that.
        with suppress(OSError):
            if (folder := _folder_to_write()) and self._stem not in LOADING.locks:
                LOADING.locks[self._stem] = lock = (folder / f"{self._stem}.lock").open("ab")
                fcntl.flock(lock, fcntl.LOCK_EX)
        if (compiled := _load(name, target_context)) and self._stem in LOADING.locks:
            LOADING.locks.pop(self._stem).close()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        name, folder = self._name(signature, compiled.codegen), _folder_to_write()
        if folder and not compiled.library.has_dynamic_globals:
            unfinished = folder / f".{os.uname().nodename}-{os.getpid()}"
            with suppress(OSError):
                unfinished.write_bytes(_sealed(serialize.dumps(tuple(map(_slimmed, compiled._reduce())))))
                unfinished.replace(folder / name)
                for other in folder.glob(f"{self._stem}-*"):
                    if not other.name.startswith(name.rpartition("-")[0]):
                        other.unlink()
            with suppress(OSError):
                unfinished.unlink()
        if self._stem in LOADING.locks:
            LOADING.locks.pop(self._stem).close()


def _sealed(content: bytes) -> bytes:
    return hashlib.sha256(content).digest() + content


def _load(name: str, target_context: Any) -> Any:
    for folder in _folders():
        # It may be missing, or damaged.
        with suppress(Exception):
            stored = (folder / name).read_bytes()
            if stored == _sealed(stored[32:]):
                return CompileResult._rebuild(target_context, *pickle.loads(stored[32:]))
    return None


def _slimmed(part: Any) -> Any:
    """Loading an environment imports its module, and some of Numba's import SciPy's BLAS, which takes long."""
    if isinstance(part, tuple) and all(isinstance(item, Environment) for item in part):
        return tuple(item for item in part if item.consts)
    return part
