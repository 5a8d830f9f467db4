"""The tree that a formula is parsed into."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats
from agegrid.model.operations import OPERATIONS

_MOST_TERMS = 12


@dataclass(frozen=True)
class Steps:
    """A step function: `values[0]` below the first edge, and `values[k]` from `edges[k - 1]` on."""

    edges: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.values) != len(self.edges) + 1 or not (np.diff(self.edges) > 0).all():
            raise ValueError("steps need rising edges, and one more value than edges")

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.edges, dtype=float), np.array(self.values, dtype=float)

    @property
    def jumps(self) -> Floats:
        """The edges at which the value changes."""
        edges, values = self._arrays
        return np.asarray(edges[values[1:] != values[:-1]])

    def __call__(self, argument: Floats) -> Floats:
        edges, values = self._arrays
        return np.where(np.isnan(argument), np.nan, values[np.searchsorted(edges, argument, side="right")])


@dataclass(frozen=True)
class Expression:
    """A number, a variable, a "table" of `steps` at its one operand, or one of `OPERATIONS` applied to operands."""

    operation: str
    operands: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""
    steps: Steps | None = None

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.operation == "variable":
            return frozenset([self.name])
        return frozenset().union(*(operand.variables for operand in self.operands))

    def evaluate(self, point: Mapping[str, Floats]) -> Floats:
        if self.operation == "number":
            return np.asarray(self.value)
        if self.operation == "variable":
            return point[self.name]
        if self.steps is not None:
            return self.steps(self.operands[0].evaluate(point))
        return OPERATIONS[self.operation](*[operand.evaluate(point) for operand in self.operands])

    def walk(self) -> Iterator["Expression"]:
        """Every node, operands first."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    def separated(self, names: frozenset[str]) -> list[tuple["Expression", "Expression"]] | None:
        """This as a short sum of products: a factor in `names` only, times one without them. None if it is not."""
        if not self.variables & names:
            return [(number(1), self)]
        if self.variables <= names:
            return [(self, number(1))]
        first, *rest = self.operands
        if self.operation == "divide":
            return (
                apply("multiply", first, apply("divide", number(1), *rest)).separated(names)
                if first != number(1)
                else None
            )
        if self.operation == "where" and (first.variables <= names or not first.variables & names):
            side, terms = int(not first.variables <= names), []
            for taken, branch in enumerate(rest):
                if (parts := branch.separated(names)) is None:
                    return None
                for factors in map(list, parts):
                    factors[side] = apply("where", first, *[factors[side], number(0)][:: -1 if taken else 1])
                    terms.append((factors[0], factors[1]))
            return terms if len(terms) <= _MOST_TERMS else None
        if self.operation not in ("add", "multiply"):
            return None
        left, right = first.separated(names), rest[0].separated(names)
        if left is None or right is None or len(left) * len(right) > _MOST_TERMS:
            return None
        if self.operation == "add":
            return left + right
        return [(_times(a, c), _times(b, d)) for a, b in left for c, d in right]

    def switches(self) -> Iterator["Expression"]:
        """Piecewise constant expressions, one of which changes wherever this one jumps or has a kink."""
        for node in self.walk():
            if node.operation in ("less", "at_most"):
                yield node
            elif node.operation in ("min", "max"):
                yield apply("less", *node.operands)
            elif node.operation in ("abs", "gamma_hazard"):
                yield apply("less", node.operands[0], number(0))
            elif node.operation in ("floor", "table"):
                yield node


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def variable(name: str) -> Expression:
    return Expression("variable", name=name)


def _times(left: Expression, right: Expression) -> Expression:
    return right if left == number(1) else left if right == number(1) else apply("multiply", left, right)


def apply(operation: str, *operands: Expression) -> Expression:
    """An operation on expressions, worked out at once where they are numbers."""
    if operation == "where" and operands[0].operation == "number" and not np.isnan(operands[0].value):
        return operands[1] if operands[0].value else operands[2]
    return _folded(Expression(operation, operands))


def look_up(steps: Steps, argument: Expression) -> Expression:
    """A table's value at `argument`."""
    return _folded(Expression("table", (argument,), steps=steps))


def _folded(node: Expression) -> Expression:
    if node.variables:
        return node
    with np.errstate(all="ignore"):
        return number(float(node.evaluate({})))
