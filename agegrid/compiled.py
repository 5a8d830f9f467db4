"""Compile kernels with numba, and the few machine operations that they need."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

_LANES_FILE = str(Path(__file__).with_name("lanes.py"))
# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_ARITHMETIC = {"reassoc", "contract", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where that is possible."""
    return _compile(function, fastmath=_ARITHMETIC)


def leaf_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, so it need not count references: that costs more than a short loop."""
    return _compile(function, fastmath=_ARITHMETIC, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A leaf kernel that only other kernels may call, which halves the time to compile it. Python cannot."""
    return _compile(function, fastmath=_ARITHMETIC, _nrt=False, no_cpython_wrapper=True)


def _compile(function: Function, **options: Any) -> Function:
    # numba notices changes to a kernel's own file only, so the files that it calls into join its name.
    others = {inspect.getfile(item.py_func) for item in function.__globals__.values() if hasattr(item, "py_func")}
    function.__qualname__ += "_" + _digest(frozenset(others | {__file__, _LANES_FILE}) - {inspect.getfile(function)})
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no directory can be written to
        return cast(Function, numba.njit(**options)(function))


@cache
def _digest(files: frozenset[str]) -> str:
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(files))).hexdigest()[:8]


def _machine_operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


@_machine_operation
def atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to one element of an int64 array as one step, and return what was there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element(context, builder, array, arguments[0], arguments[1])
        return builder.atomic_rmw("add", pointer, arguments[2], "seq_cst")

    return numba.int64(array, numba.int64, numba.int64), generate


@_machine_operation
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_element(context, builder, array, arguments[0], arguments[1]), "acquire", 8)

    return numba.int64(array, numba.int64), generate


@_machine_operation
def call_procedure(_: Any, address: Any) -> Any:
    """Call the C function `int f(void)` at an address. An address, unlike a function, keeps the cache valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), [])

    return numba.int32(numba.int64), generate


@_machine_operation
def call_function(_: Any, address: Any, values: Any) -> Any:
    """Call the C function `double f(double *values)` at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[1]).data
        function = ir.FunctionType(ir.DoubleType(), [data.type])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), [data])

    return numba.float64(numba.int64, values), generate


def unsigned(index: Any) -> Any:
    """An index that cannot be negative, so that the compiler drops its wrap-around test and vectorises."""
    return int(index)


def signed(index: Any) -> int:
    """A narrow unsigned value as int64, so that arithmetic on it keeps one type."""
    return int(index)


def variable(constant: Value) -> Value:
    """A constant as an argument. Without this, numba compiles the callee once more for each constant."""
    return constant


def _compile_as_cast(function: Callable[[Any], Any], target: Callable[[Any], Any]) -> None:
    """As an overload, each use would be inlined and typed on its own, which is slow to compile."""
    numba.extending.type_callable(function)(lambda _: lambda value: target(value))
    numba.extending.lower_builtin(function, numba.types.Any)(
        lambda context, builder, call, values: context.cast(builder, values[0], call.args[0], call.return_type)
    )


_compile_as_cast(unsigned, lambda _: numba.uint64)
_compile_as_cast(signed, lambda _: numba.int64)
_compile_as_cast(variable, numba.types.unliteral)
