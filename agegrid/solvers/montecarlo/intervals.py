"""Bounds on a formula over boxes of its variables, by interval arithmetic.

A lower bound of minus infinity also marks a box in which the formula may not be a number.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from agegrid.arrays import Floats
from agegrid.model.expression import Expression, Steps
from agegrid.model.operations import OPERATIONS

Interval = tuple[Floats, Floats]


def bounds(expression: Expression, box: Mapping[str, Interval]) -> Interval:
    if expression.operation == "variable":
        return box[expression.name]
    if expression.operation == "number":
        low = high = np.asarray(expression.value)
    elif expression.steps is not None:
        low, high = _table(expression.steps, bounds(expression.operands[0], box))
    else:
        with np.errstate(all="ignore"):
            low, high = _RULES[expression.operation](*(bounds(operand, box) for operand in expression.operands))
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _hull(values: list[Floats]) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _multiply(x: Interval, y: Interval) -> Interval:
    return _hull([np.where((left == 0) | (right == 0), 0.0, left * right) for left in x for right in y])


def _divide(x: Interval, y: Interval) -> Interval:
    low, high = y
    straddles = (low < 0) & (high >= 0)
    return _multiply(
        x,
        (
            np.where(straddles, -np.inf, 1 / abs(high) * np.where(high < 0, -1, 1)),
            np.where(straddles, np.inf, 1 / (low + 0.0)),
        ),
    )


def _abs(x: Interval) -> Interval:
    return np.maximum(0, np.maximum(x[0], -x[1])), np.maximum(-x[0], x[1])


def _power(x: Interval, y: Interval) -> Interval:
    whole = (y[0] == y[1]) & (y[0] == np.floor(y[0]))
    even = whole & (y[0] % 2 == 0)
    base = [
        np.where(even, size, np.where(whole, end, np.maximum(end, 0))) for size, end in zip(_abs(x), x, strict=True)
    ]
    low, high = _hull([np.power(left, right) for left in base for right in y])
    pole = whole & ~even & (y[0] < 0) & (x[0] < 0) & (x[1] >= 0)
    return np.where(pole | (~whole & (x[0] < 0)), -np.inf, low), np.where(pole, np.inf, high)


def _wave(peak: float) -> Callable[[Interval], Interval]:
    def rule(x: Interval) -> Interval:
        def passes(phase: float) -> Floats:
            return np.asarray(np.floor((x[1] - phase) / (2 * np.pi)) >= (x[0] - phase) / (2 * np.pi))

        low, high = _hull([np.cos(end - peak) for end in x])
        return np.where(passes(peak + np.pi), -1.0, low), np.where(passes(peak), 1.0, high)

    return rule


def _gamma_hazard(x: Interval, shape: Interval) -> Interval:
    """It is monotone in each argument, from age 0 on."""
    low, high = _hull([OPERATIONS["gamma_hazard"](np.maximum(end, 0), k) for end in x for k in shape])
    return np.where(x[0] < 0, 0.0, low), np.where(x[1] < 0, 0.0, high)


def _where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    always, never = (condition[0] > 0) | (condition[1] < 0), (condition[0] == 0) & (condition[1] == 0)
    low = np.minimum(np.where(never, np.inf, yes[0]), np.where(always, np.inf, no[0]))
    return low, np.maximum(np.where(never, -np.inf, yes[1]), np.where(always, -np.inf, no[1]))


def _table(steps: Steps, x: Interval) -> Interval:
    """Two overlapping runs of steps, whose length is a power of 2, cover those that the argument spans."""
    first, last = np.broadcast_arrays(*(np.searchsorted(steps.edges, end, side="right") for end in x))
    power = np.log2(np.maximum(last - first, 0) + 1).astype(np.int64)
    ends = []
    for extreme in (np.minimum, np.maximum):
        runs = [np.array(steps.values)]
        for doubling in range(power.max(initial=0)):
            runs.append(extreme(runs[-1], np.roll(runs[-1], -(1 << doubling))))
        table = np.array(runs)
        ends.append(extreme(table[power, first], table[power, last + 1 - (1 << power)]))
    return np.where(x[0] == -np.inf, -np.inf, ends[0]), ends[1]


def _rising(name: str) -> Callable[..., Interval]:
    return lambda *x: (OPERATIONS[name](*(each[0] for each in x)), OPERATIONS[name](*(each[1] for each in x)))


_RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in ("add", "min", "max", "exp", "log", "sqrt", "tanh", "floor", "normal_hazard")},
    "subtract": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "less": lambda x, y: (1.0 * (x[1] < y[0]), 1.0 * (x[0] < y[1])),
    "at_most": lambda x, y: (1.0 * (x[1] <= y[0]), 1.0 * (x[0] <= y[1])),
    "equal": lambda x, y: (1.0 * ((x[1] <= y[0]) & (y[1] <= x[0])), 1.0 * ((x[0] <= y[1]) & (y[0] <= x[1]))),
    "abs": _abs,
    "sin": _wave(np.pi / 2),
    "cos": _wave(0.0),
    "gamma_hazard": _gamma_hazard,
    "where": _where,
}
