"""Rates as instructions for a small interpreter, so that a new formula or parameter compiles nothing."""

import ctypes
import inspect
import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from agegrid.arrays import Floats, Ints
from agegrid.compiled import call_function, inner_kernel, leaf_kernel
from agegrid.locks import ignoring_warnings
from agegrid.model.expression import Expression
from agegrid.model.operations import OPERATIONS
from agegrid.model.rate import Rate

# The first registers hold the variables.
VARIABLES = ("a", "a2", "n", "t", "singlets", "doublets", "x", "y")
AGE, PARTNER_AGE, SIZE, TIME, SINGLETS, DOUBLETS, X = range(7)

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _MIN, _MAX, _LESS, _AT_MOST, _EQUAL, _GAMMA = range(11)
_EXP, _LOG, _SQRT, _SIN, _COS, _TANH, _ABS, _FLOOR, _NORMAL, _WHERE, _CALL, _TABLE = range(11, 23)
_COMPILED_WORK, _PYTHON_WORK = 4, 500


class Program:
    """`code` has a row for each instruction: operation, result, operands.

    `entries` has one for each rate: where its instructions start and stop, its result, and the work that it takes.
    """

    def __init__(self, rates: Sequence[Rate]) -> None:
        registers, code, entries = [0.0] * len(VARIABLES), list[list[int]](), []
        self._callbacks: list[Any] = []  # their addresses are only valid while they are kept
        for rate in rates:
            first, placed = len(code), dict[Expression, int]()
            for node in rate.expression.walk() if rate.expression else ():
                if node.operation == "variable":
                    placed[node] = VARIABLES.index(node.name)
                elif node not in placed:
                    placed[node] = len(registers)
                    registers.append(node.value)
                    if node.steps is not None:  # its edges, and then its values, follow its result
                        code.append([_TABLE, placed[node], placed[node.operands[0]], 0, len(node.steps.edges)])
                        registers += [*node.steps.edges, *node.steps.values]
                    elif operands := [placed[operand] for operand in node.operands]:
                        code.append([_CODES[node.operation], placed[node], *operands, 0, 0][:5])
            if rate.expression is None:
                address, work = self._callback(rate)
                code.append([_CALL, len(registers), 0, 0, address])
                entries.append([first, len(code), len(registers), work])
                registers.append(0.0)
            else:
                entries.append([first, len(code), placed[rate.expression], 2 + (len(code) - first) // 2])
        self.registers = np.array(registers)
        self.code, self.entries = (
            np.array(code, dtype=np.int64).reshape(-1, 5),
            np.array(entries, dtype=np.int64),
        )

    def _callback(self, rate: Rate) -> tuple[int, int]:
        """An address to call, and the work that a call takes."""
        if (compiled := _compiled(rate)) is not None:
            self._callbacks.append(compiled)
            return int(compiled.address), _COMPILED_WORK

        def call(values: Any) -> float:
            try:
                with np.errstate(all="ignore"):
                    return rate.at(dict(zip(VARIABLES, values[: len(VARIABLES)], strict=True)))
            except Exception:  # it cannot cross the kernel, so it is raised again when the NaN is reported
                return math.nan

        self._callbacks.append(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))(call))
        return int(ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0), _PYTHON_WORK


def _compiled(rate: Rate) -> Any:
    """The rate's Python function as machine code, or None if numba cannot make that."""
    try:
        assert rate.function is not None
        arguments = [(name, each.default) for name, each in inspect.signature(rate.function).parameters.items()]
        places = np.array([VARIABLES.index(name) if name in rate.variables else -1 for name, _ in arguments])
        fixed = np.array([0.0 if name in rate.variables else value for name, value in arguments], dtype=float)
        count, blank = len(arguments), (0.0,) * len(arguments)
        function = numba.njit(error_model="numpy")(getattr(rate.source, "py_func", rate.source))

        def call(values: Any) -> Any:
            given = blank
            for index in range(count):
                given = tuple_setitem(given, index, values[places[index]] if places[index] >= 0 else fixed[index])
            try:
                return function(*given)
            except Exception:
                return np.nan

        with ignoring_warnings():
            return numba.cfunc(numba.float64(numba.types.CPointer(numba.float64)))(call)
    except Exception:
        return None


@inner_kernel
def gamma_hazard(x: float, shape: float) -> float:
    """Of scale 1: by the series of the distribution function near 0, and a continued fraction beyond."""
    if not (shape > 0 and x >= 0):
        return 0.0 if shape > 0 and x < 0 else math.nan
    if x < shape + 1:
        density = math.exp((0.0 if shape == 1 else (shape - 1) * np.log(x)) - x - math.lgamma(shape))
        term, total, k = 1 / shape, 1 / shape, shape
        while term > 1e-17 * total:
            k += 1
            term *= x / k
            total += term
        return density / (1 - density * x * total) if x > 0 else density
    fraction = 0.0
    for index in range(int(12 + 110 / x + 6 * math.sqrt(shape)), 0, -1):
        fraction = index * (shape - index) / (x + 2 * index + 1 - shape + fraction)
    return 1 + (1 - shape + fraction) / x


@leaf_kernel
def evaluate(code: Ints, first: int, stop: int, registers: Floats) -> None:
    for line in range(first, stop):
        operation, x, y = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if operation == _MULTIPLY:
            value = x * y
        elif operation == _ADD:
            value = x + y
        elif operation == _SUBTRACT:
            value = x - y
        elif operation == _DIVIDE:
            value = x / y
        elif operation == _POWER:
            value = x * x if y == 2 else math.pow(x, y)
        elif operation == _CALL:
            value = call_function(code[line, 4], registers)
        elif x != x or (y != y and operation <= _GAMMA):
            value = math.nan
        elif operation == _TABLE:
            edges, count, below = code[line, 1] + 1, code[line, 4], 0
            while count:
                half = count // 2
                passed = registers[edges + below + half] <= x
                below, count = (below + half + 1, count - half - 1) if passed else (below, half)
            value = registers[edges + code[line, 4] + below]
        elif operation == _WHERE:
            value = y if x != 0 else registers[code[line, 4]]
        elif operation in (_MIN, _MAX):
            value = x if (x < y) == (operation == _MIN) else y
        elif operation <= _EQUAL:
            value = 1.0 if (x < y and operation != _EQUAL) or (x == y and operation != _LESS) else 0.0
        elif operation == _GAMMA:
            value = gamma_hazard(x, y)
        elif operation == _EXP:
            value = math.exp(x)
        elif operation == _LOG:
            value = np.log(x)
        elif operation == _SQRT:
            value = np.sqrt(x)
        elif operation == _SIN:
            value = math.sin(x)
        elif operation == _COS:
            value = math.cos(x)
        elif operation == _TANH:
            value = math.tanh(x)
        elif operation == _ABS:
            value = abs(x)
        elif operation == _FLOOR:
            value = np.floor(x)
        elif x < 30:  # the normal hazard, and beyond that its asymptote
            value = math.sqrt(2 / math.pi) * math.exp(-x * x / 2) / math.erfc(x / math.sqrt(2))
        else:
            value = x + 1 / (x + 2 / (x + 3 / (x + 4 / x)))
        registers[code[line, 1]] = value
