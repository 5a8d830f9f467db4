"""A rate: a number, a formula or a Python function, evaluated on arrays."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Bools, Floats
from agegrid.errors import CaseError, bad_value
from agegrid.model.expression import Expression, number, variable
from agegrid.model.formula import Definitions, FormulaError, parse, unknown_name
from agegrid.model.scan import changes, crossings

RateSource = float | str | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Rate:
    """One rate of a model. It has an `expression`, or else a `function` that takes `variables` by name."""

    key: str
    source: RateSource
    variables: tuple[str, ...]
    expression: Expression | None = None
    function: Callable[..., Any] | None = None

    @classmethod
    def read(cls, key: str, source: RateSource, variables: Sequence[str], definitions: Definitions) -> "Rate":
        try:
            if callable(source):
                used, function = _bind(source, variables, definitions)
                return cls(key, source, used, function=function)
            expression = parse(source, variables, definitions) if isinstance(source, str) else number(source)
        except FormulaError as error:
            raise bad_value(key, source, str(error)) from None
        return cls(key, source, tuple(name for name in variables if name in expression.variables), expression)

    @cached_property
    def is_zero(self) -> bool:
        return self.expression == number(0)

    @cached_property
    def terms(self) -> list[tuple["Rate", "Rate"]] | None:
        """The rate as a short sum of products, each of a factor without age and one in age alone, if it is one."""
        one = Rate(self.key, 1.0, (), number(1))
        if self.variables == ("a",) or not self.uses("a"):
            return [(one, self) if self.uses("a") else (self, one)]
        terms = self.expression.separated(frozenset(self.variables) - {"a"}) if self.expression else None
        if terms is None:
            return None
        rates = [[Rate(self.key, self.source, tuple(factor.variables), factor) for factor in term] for term in terms]
        return [(others, by_age) for others, by_age in rates]

    def uses(self, *names: str) -> bool:
        return not self._used.isdisjoint(names)

    @cached_property
    def _used(self) -> frozenset[str]:
        return frozenset(self.variables)

    def __call__(self, **point: ArrayLike) -> Floats:
        """The rate at these points, broadcast over the variables that it uses. Bad values are left in."""
        used = {name: np.asarray(point[name], dtype=float) for name in self.variables}
        with np.errstate(all="ignore"):
            if self.expression is not None:
                return np.asarray(self.expression.evaluate(used), dtype=float)
            return self._call_function(used)

    def or_zero(self, **point: ArrayLike) -> Floats:
        """With 0 for each bad value, for estimates of scale. The survey and the solvers report such values."""
        values = self(**point)
        return np.where((values >= 0) & (values < 1e100), values, 0.0)

    def checked(self, where: Bools | bool = True, **point: ArrayLike) -> Floats:
        """The rate at these points. A bad value is an error where `where` holds, and 0 elsewhere."""
        values = self(**point)
        if values.size == 0 or (values.min() >= 0 and values.max() < np.inf):
            return values
        bad = ~((values >= 0) & (values < np.inf))
        reached, found, *axes = np.broadcast_arrays(bad & where, values, *(point[v] for v in self.variables))
        if reached.any():
            first = int(np.argmax(reached))
            at = {name: float(axis.flat[first]) for name, axis in zip(self.variables, axes, strict=True)}
            raise self.invalid(float(found.flat[first]), at)
        return np.where(bad, 0.0, values)

    def breaks(self, name: str, low: float, high: float, others: Mapping[str, Floats]) -> Floats:
        """Where the formula switches branch as one variable runs, at each sample of the other variables."""
        switches = self.expression.switches() if self.expression else ()
        found = [
            _switch_points(switch, name, low, high, others)
            for switch in dict.fromkeys(switches)
            if name in switch.variables and switch.variables <= {name, *others}
        ]
        return np.concatenate([np.empty(0), *found])

    def invalid(self, value: float, point: Mapping[str, float]) -> CaseError:
        """The error for a value that no rate can have."""
        at = ", ".join(f"{name} = {point[name]:.6g}" for name in self.variables)
        where = f" at {at}, which the population can reach" if at else ""
        limit = ", or set model.max_age if nobody lives that long" if self.uses("a") else ""
        if math.isnan(value) and (first := self._table_starts_after(point)) is not None:
            problem = f"has no value{where}: its table starts at {first:.6g}. Add the younger ages to the table."
        elif math.isnan(value):
            problem = f"is not a number{where}. Check each log, sqrt, power and hazard parameter{limit}."
        elif value < 0:
            fix = f"If it should be 0 there, write max(0, ...){limit}." if at else "Make it 0 or more."
            problem = f"is negative ({value:.6g}){where}. {fix}"
        else:
            problem = f"overflows or is infinite{where}. Cap it with min(...){limit}."
        return self.error(f"this {problem}")

    def _table_starts_after(self, point: Mapping[str, float]) -> float | None:
        at = {name: np.asarray(value) for name, value in point.items()}
        for node in self.expression.walk() if self.expression else ():
            with np.errstate(all="ignore"):
                if node.steps and math.isnan(node.steps.values[0]) and np.isnan(node.evaluate(at)):
                    return node.steps.edges[0]
        return None

    def error(self, problem: str) -> CaseError:
        return bad_value(self.key, self.source, problem)

    def at(self, point: Mapping[str, float]) -> float:
        """The Python function at one point."""
        assert self.function is not None
        used = {name: np.float64(point[name]) for name in self.variables}
        try:
            return float(self.function(**used))
        except OverflowError:
            return math.inf
        except (ArithmeticError, ValueError):
            return math.nan
        except Exception as error:
            at = ", ".join(f"{name} = {value:.6g}" for name, value in used.items())
            raise self.error(f"it raised {error!r} at {at}. Make it return one number.") from error

    def _call_function(self, point: dict[str, Floats]) -> Floats:
        assert self.function is not None
        shape = np.broadcast_shapes(*(axis.shape for axis in point.values()))
        flat = {name: np.broadcast_to(axis, shape).flatten() for name, axis in point.items()}
        size = math.prod(shape)

        def singly(indices: Sequence[int]) -> Floats:
            return np.array([self.at({name: axis[i] for name, axis in flat.items()}) for i in indices])

        try:
            values = np.asarray(self.function(**{name: axis.copy() for name, axis in flat.items()}), dtype=float)
            values = np.broadcast_to(values, size)
        except Exception:
            return singly(range(size)).reshape(shape)
        # A function written for numbers can accept arrays and mean something else by them.
        probes = sorted({0, size // 2, size - 1}) if size else []
        if not np.allclose(values[probes], singly(probes), rtol=1e-9, atol=0, equal_nan=True):
            values = singly(range(size))
        return values.reshape(shape)


def _switch_points(switch: Expression, name: str, low: float, high: float, others: Mapping[str, Floats]) -> Floats:
    if switch.steps is None:
        return changes(partial(_switch_values, switch, name, others), low, high)
    jumps, argument = switch.steps.jumps, switch.operands[0]
    if argument == variable(name):
        return jumps[(jumps > low) & (jumps <= high)]
    return crossings(partial(_switch_values, argument, name, others), jumps, low, high)


def _switch_values(switch: Expression, name: str, others: Mapping[str, Floats], points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.nan_to_num(switch.evaluate({**others, name: points[:, None]}))


def _bind(
    function: Callable[..., Any], variables: Sequence[str], definitions: Definitions
) -> tuple[tuple[str, ...], Callable[..., Any]]:
    """The variables that a function names, and the function with the case's parameters and tables filled in."""
    advice = f"Wrap it in a function whose arguments are named from {', '.join(variables)}."
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise FormulaError(f"its arguments have no names. {advice}") from None
    for name, argument in arguments.items():
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise FormulaError(f"its arguments cannot be given by name. {advice}")
        if name not in variables and name not in definitions and argument.default is argument.empty:
            raise FormulaError(unknown_name(name, variables, [*variables, *definitions]))
    given = {name: value for name, value in definitions.items() if name in arguments}
    used = tuple(name for name in variables if name in arguments)
    return used, partial(function, **given) if given else function


def hazard(distribution: Any) -> Callable[[ArrayLike], Floats]:
    """The rate at which a waiting time ends, as a function of age: h(a) = pdf(a) / sf(a).

    `distribution` is any continuous SciPy distribution, such as `scipy.stats.gamma(3, scale=0.5)`.
    """
    log_survival = getattr(distribution, "logsf", None) or getattr(distribution, "logccdf", None)
    if log_survival is None or not hasattr(distribution, "logpdf"):
        raise bad_value("hazard", distribution, "give a continuous SciPy distribution, such as gamma(3).")

    def distribution_hazard(a: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.exp(distribution.logpdf(a) - log_survival(a)))

    return distribution_hazard
