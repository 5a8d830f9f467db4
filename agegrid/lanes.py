"""Short vectors that kernels hold in registers: one row of an array whose rows have `LANES` values.

The compiler will not vectorise a loop that reads many arrays, as any of them might overlap what it writes.
With these, arithmetic on whole rows is written out and needs no loop. In plain Python they are NumPy rows.
"""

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


def row(array: Floats, index: Any) -> Floats:
    return np.array(array[index])


def set_row(array: Floats, index: Any, value: Floats | float) -> None:
    array[index] = value


def gathered(values: Floats, start: Any, places: Ints) -> Floats:
    """values[start + places], for `LANES` places."""
    return np.array(values[start + places.astype(np.int64)])


def at_least(first: Floats, second: Floats | float) -> Floats:
    return np.maximum(first, second)


def constant(value: float) -> Floats:
    return np.full(LANES, value)


def tiled(values: Floats) -> Floats:
    """The last axis cut into rows of `LANES`, padded with zeros, with the tiles as a new first axis."""
    tiles = -(-values.shape[-1] // LANES)
    full = np.zeros((*values.shape[:-1], tiles * LANES), dtype=values.dtype)
    full[..., : values.shape[-1]] = values
    return np.moveaxis(full.reshape(*values.shape[:-1], tiles, LANES), -2, 0).copy()


def untiled(tiles: Floats, length: int) -> Floats:
    return np.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :length]


class _LanesType(numba.types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("agegrid.Lanes")


_TYPE = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    first = builder.insert_element(
        _VECTOR(ir.Undefined), context.cast(builder, value, kind, numba.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, _VECTOR(ir.Undefined), ir.VectorType(ir.IntType(32), LANES)(None))


def _element(context: Any, builder: Any, kinds: Any, values: Any, stride: int) -> Any:
    index = builder.mul(
        context.cast(builder, values[1], kinds[1], numba.intp), context.get_constant(numba.intp, stride)
    )
    return builder.gep(context.make_array(kinds[0])(context, builder, values[0]).data, [index])


def _load(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.load(
        builder.bitcast(_element(context, builder, kinds, values, LANES), _VECTOR.as_pointer()), align=8
    )


def _store(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    pointer = builder.bitcast(_element(context, builder, kinds, values, LANES), _VECTOR.as_pointer())
    builder.store(_widened(context, builder, values[2], kinds[2]), pointer, align=8)
    return context.get_dummy_value()


def _gather(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    start, result = _element(context, builder, kinds, values, 1), _VECTOR(ir.Undefined)
    places = context.make_array(kinds[2])(context, builder, values[2]).data
    for lane in map(ir.IntType(32), range(LANES)):
        place = builder.load(builder.gep(places, [lane]))
        result = builder.insert_element(result, builder.load(builder.gep(start, [place])), lane)
    return result


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        left, right = (_widened(context, builder, value, kind) for value, kind in zip(values, kinds, strict=True))
        if instruction == "max":
            return builder.select(builder.fcmp_ordered(">", left, right), left, right)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    return generate


def _define(
    function: Callable[..., Any], result: Any, applies: Callable[..., bool], generate: Callable[..., Any]
) -> None:
    """Make `function` a machine operation in kernels, for arguments of the types that it `applies` to."""

    def typer(_: Any) -> Callable[..., Any]:
        def one(first: Any, second: Any = None, third: Any = None) -> Any:
            return result if applies(*(kind for kind in (first, second, third) if kind is not None)) else None

        return one

    type_callable(function)(typer)
    for count in (1, 2, 3):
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


_define(row, _TYPE, _has_rows, _load)
_define(set_row, numba.types.none, _has_rows, _store)
_define(gathered, _TYPE, lambda values, start, places: values.ndim == 1 and places.dtype == numba.int64, _gather)
_define(at_least, _TYPE, lambda first, second: first == _TYPE, _arithmetic("max"))
_define(
    constant,
    _TYPE,
    lambda value: True,
    lambda context, builder, kinds, values: _widened(context, builder, values[0], kinds[0]),
)
for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_function, _instruction)
