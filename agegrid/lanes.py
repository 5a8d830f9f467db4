"""Short vectors that kernels hold in registers: `LANES` neighbouring values in one row of a matrix.

The compiler will not vectorise a loop that reads many arrays, as any of them might overlap what it writes.
With these, the arithmetic is written out and needs no such loop. In plain Python they are NumPy slices.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import lower_builtin, models, register_model, type_callable

from agegrid.arrays import Floats, Ints

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def get(matrix: Floats, row: Any, at: Any) -> Floats:
    return np.array(matrix[row, at : at + LANES])


def put(matrix: Floats, row: Any, at: Any, value: Floats | float) -> None:
    matrix[row, at : at + LANES] = value


def add(matrix: Floats, row: Any, at: Any, value: Floats | float) -> None:
    matrix[row, at : at + LANES] += value


def gathered(matrix: Floats, row: Any, places: Ints) -> Floats:
    """matrix[row, places], for the first `LANES` places. A flat array has a row that starts at each element."""
    return np.array((matrix[row] if matrix.ndim == 2 else matrix[row:])[places[:LANES]])


def at_least(first: Floats, second: Floats | float) -> Floats:
    return np.maximum(first, second)


def constant(value: float) -> Floats:
    return np.full(LANES, value)


def width_for(length: int) -> int:
    """Whole vectors. Rows a large power of two apart would compete for the same few lines of cache."""
    vectors = -(-length // LANES)
    return LANES * (vectors + (vectors % 8 == 0))


def zeros(*shape: int) -> Floats:
    """Starting on a line of cache, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + 8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) // 8 % 8
    return room[first : first + len(room) - 8].reshape(shape)


def widened(values: Floats | Ints) -> Floats:
    """With the last axis padded by zeros."""
    full = zeros(*values.shape[:-1], width_for(values.shape[-1]))
    full[..., : values.shape[-1]] = values
    return full


class _LanesType(numba.types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("agegrid.Lanes")


_TYPE = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    first = builder.insert_element(
        _VECTOR(ir.Undefined), context.cast(builder, value, kind, numba.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, _VECTOR(ir.Undefined), ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, kinds: Any, values: Any, indices: int) -> Any:
    """Of a matrix's row, or with two `indices`, of a place in it."""
    matrix = context.make_array(kinds[0])(context, builder, values[0])
    row, *at = (context.cast(builder, values[k], kinds[k], numba.intp) for k in range(1, 1 + indices))
    first = builder.mul(row, builder.extract_value(matrix.shape, 1)) if kinds[0].ndim == 2 else row
    start = builder.gep(matrix.data, [first])
    return builder.bitcast(builder.gep(start, at), _VECTOR.as_pointer()) if at else start


def _load(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, kinds, values, 2), align=8)


def _store(adding: bool) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        pointer, value = _address(context, builder, kinds, values, 2), _as_vector(context, builder, values[3], kinds[3])
        value = builder.fadd(builder.load(pointer, align=8), value, flags=("contract",)) if adding else value
        builder.store(value, pointer, align=8)
        return context.get_dummy_value()

    return generate


def _gather(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    start, result = _address(context, builder, kinds, values, 1), _VECTOR(ir.Undefined)
    places = context.make_array(kinds[2])(context, builder, values[2]).data
    for lane in map(ir.IntType(32), range(LANES)):
        place = builder.load(builder.gep(places, [lane]))
        result = builder.insert_element(result, builder.load(builder.gep(start, [place])), lane)
    return result


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        left, right = (_as_vector(context, builder, value, kind) for value, kind in zip(values, kinds, strict=True))
        if instruction == "max":
            return builder.select(builder.fcmp_ordered(">", left, right), left, right)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    return generate


def _define(
    function: Callable[..., Any], result: Any, applies: Callable[..., bool], generate: Callable[..., Any]
) -> None:
    """Make `function` a machine operation in kernels, for arguments of the types that it `applies` to."""

    def typer(_: Any) -> Callable[..., Any]:
        def one(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
            return result if applies(*(kind for kind in (first, second, third, fourth) if kind is not None)) else None

        return one

    type_callable(function)(typer)
    for count in (1, 2, 3, 4):
        lower_builtin(function, *[numba.types.Any] * count)(
            lambda context, builder, signature, values: generate(context, builder, signature.args, values)
        )


def _has_rows(array: Any, *_: Any) -> bool:
    return bool(array.ndim == 2 and array.layout == "C" and array.dtype == numba.float64)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    generate = _arithmetic(instruction)
    type_callable(function)(lambda _: lambda left, right: _TYPE if _TYPE in (left, right) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, numba.types.Number), (numba.types.Number, _LanesType)):
        lower_builtin(function, *kinds)(
            lambda context, builder, signature, values: generate(context, builder, signature.args, values)
        )


_define(get, _TYPE, _has_rows, _load)
_define(put, numba.types.none, _has_rows, _store(adding=False))
_define(add, numba.types.none, _has_rows, _store(adding=True))
_define(gathered, _TYPE, lambda matrix, row, places: matrix.layout == "C" and places.dtype == numba.int64, _gather)
_define(at_least, _TYPE, lambda first, second: first == _TYPE, _arithmetic("max"))
_define(
    constant,
    _TYPE,
    lambda value: True,
    lambda context, builder, kinds, values: _as_vector(context, builder, values[0], kinds[0]),
)
for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_function, _instruction)
