"""Numba kernels, compiled when first called, and cached on disk."""

import functools
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, sigutils
from numba.extending import intrinsic

from p2p.kernel_cache import LOADING, KernelCache

# Signature fragments: vectors, and the three arrays of `Links`.
FLOATS = "f8[::1]"
TABLE = "f8[:,::1]"
INTEGERS = "i8[::1]"
WHOLE_TABLE = "i8[:,::1]"
FLAGS = "b1[::1]"
BYTES = "u1[::1]"
LINKS = "i8[::1],u4[::1],f8[::1]"

_unloaded: list[tuple[Any, tuple]] = []


def kernel(*argument_types: str | np.dtype, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use. One that a solve calls lists its types for `load_kernels`.

    A type is a fragment of a signature, or the dtype of a vector of records. With `inline`, a short one that is called
    in an inner loop becomes part of its caller.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = numba.njit(nogil=True, error_model="numpy", forceinline=inline)(function)
        compiled._cache = KernelCache(function)
        if argument_types:
            _unloaded.append((compiled, argument_types))
        return compiled

    return decorate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> tuple:
    """In a kernel, `prefetch(array, index)` starts to load an element that will soon be written."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (1, 3, 1)]  # to write, keep near, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *hints])
        return context.get_dummy_value()

    return numba.void(array, index), generate


@intrinsic
def copy_bytes(_: Any, target: Any, target_at: Any, source: Any, source_at: Any, count: Any) -> tuple:
    """In a kernel, copy `count` bytes between contiguous arrays of any types. Positions count bytes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(at: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            return builder.gep(builder.bitcast(data, cgutils.voidptr_t), [arguments[at + 1]])

        cgutils.raw_memcpy(builder, address(0), address(2), arguments[4], 1)
        return context.get_dummy_value()

    if target.layout != "C" or source.layout != "C":
        raise TypeError("copy_bytes needs contiguous arrays")
    return numba.void(target, numba.int64, source, numba.int64, numba.int64), generate


@intrinsic
def borrowed(_: Any, array: Any) -> tuple:
    """In a kernel, return a view that keeps no count of references. It must not outlive the call.

    Counting is atomic, and costs more than a short inner call does.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate


def load_kernels(is_needed: Callable[[str], bool] = lambda name: True, cached_only: bool = False) -> None:
    """Load typed kernels ahead of their first call. `is_needed` is asked with each one's module and name."""
    records = set()
    for entry in list(_unloaded):
        compiled, fragments = entry
        if is_needed(f"{compiled.__module__}.{compiled.__name__}"):
            signature = _signature(fragments)
            if not cached_only or compiled._cache.has(signature, compiled.targetctx):
                compiled.compile(signature)
                _unloaded.remove(entry)
                records |= {fragment for fragment in fragments if isinstance(fragment, np.dtype)}
    _introduce(records)


def _introduce(records: set[np.dtype]) -> None:
    """Numba takes long over the first array of each kind of record that it meets, even in a call that it refuses."""
    if not _takes_a_number.signatures:
        _takes_a_number(0)
        _takes_a_number.disable_compile()
    for record in records:
        with suppress(TypeError):
            _takes_a_number(np.empty(0, record))


@kernel()
def _takes_a_number(number: int) -> None:
    pass


def seconds_at_work() -> float:
    """A clock that stands still while kernels are loaded or compiled."""
    return perf_counter() - LOADING.seconds


@functools.cache
def _signature(fragments: tuple) -> tuple:
    signature: list[Any] = []
    for fragment in fragments:
        if isinstance(fragment, str):
            signature += sigutils.normalize_signature(f"({fragment},)")[0]
        else:
            signature.append(numba.from_dtype(fragment)[::1])
    return tuple(signature)
