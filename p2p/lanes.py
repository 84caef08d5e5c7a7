"""Eight float64 at a time, in kernels.

LLVM turns these into the widest instructions that a CPU has, or into scalar ones. Each lane gets the very same
operations either way, none fused or reordered, so the bits do not depend on the CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda context: lambda left, right: _LANES if left == right == _LANES else None)
    lower_builtin(operation, _Lanes, _Lanes)(lambda _, builder, __, both: getattr(builder, instruction)(*both))


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.VectorType(data.type.pointee, LANES).as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), [0] * LANES))


@intrinsic
def load(_: Any, array: Any, start: Any) -> tuple:
    """Take eight numbers of a contiguous array of float64 or float32. `start` counts through all its dimensions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = builder.load(_address(context, builder, signature, arguments), align=4)
        return loaded if array.dtype == numba.float64 else builder.fpext(loaded, _VECTOR)

    return _LANES(array, numba.int64), generate


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        is_wide = array.dtype == numba.float64
        builder.store(
            arguments[2] if is_wide else builder.fptrunc(arguments[2], address.type.pointee), address, align=4
        )
        return context.get_dummy_value()

    return numba.void(array, numba.int64, _LANES), generate


@intrinsic
def all_of(_: Any, number: Any) -> tuple:
    """Return one number in every lane."""
    return _LANES(numba.float64), lambda _, builder, __, arguments: _repeated(builder, arguments[0])


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> tuple:
    return numba.float64(_LANES, numba.int64), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@intrinsic
def add_where(_: Any, lanes: Any, number: Any, mask: Any) -> tuple:
    """Add a number to the lanes whose bits are set in a byte."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        chosen = builder.bitcast(arguments[2], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(chosen, builder.fadd(arguments[0], _repeated(builder, arguments[1])), arguments[0])

    return _LANES(_LANES, numba.float64, numba.uint8), generate


@intrinsic
def sizes_of(_: Any, lanes: Any) -> tuple:
    """Return the absolute values."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        unsigned = builder.and_(builder.bitcast(arguments[0], bits), ir.Constant(bits, [2**63 - 1] * LANES))
        return builder.bitcast(unsigned, _VECTOR)

    return _LANES(_LANES), generate


@intrinsic
def sum_of(_: Any, lanes: Any) -> tuple:
    """Add the lanes up, in pairs."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        terms = [builder.extract_element(arguments[0], _INDEX(index)) for index in range(LANES)]
        while half := len(terms) // 2:
            terms = [builder.fadd(first, second) for first, second in zip(terms[:half], terms[half:])]
        return terms[0]

    return numba.float64(_LANES), generate
