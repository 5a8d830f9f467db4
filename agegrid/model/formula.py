"""Parse a formula into an expression. Python's parser reads the syntax; nothing is executed."""

import ast
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import islice, pairwise

from agegrid.errors import suggest
from agegrid.locks import ignoring_warnings
from agegrid.model.expression import Expression, Steps, apply, look_up, number, variable

LONGEST_FORMULA = 10_000
DEEPEST_NESTING = 150
MOST_OPERATIONS = 20_000

# What a case gives names to: its parameters and its tables.
Definitions = Mapping[str, float | Steps]

VARIABLES = {
    "a": "age",
    "a2": "the partner's age, which only pair_birth has",
    "n": "the population size",
    "t": "time",
    "x": "position, which only birth and death may use (diffusion may not), and which needs space.x",
    "y": "the second axis of position, which only birth and death may use, and which needs space.y",
    "singlets": "a count that only binary fission has",
    "doublets": "a count that only binary fission has",
}

_ZERO, _ONE, _NAN = number(0), number(1), number(math.nan)
_WORDS = ("and", "or", "not")
_IDENTIFIER = re.compile(r"(?<![\w.])[^\W\d]\w*")


class FormulaError(ValueError):
    """A formula that cannot be read. The message says why, and what to write."""


def _if_positive(parameters: Sequence[Expression], value: Expression) -> Expression:
    return apply("where", apply("less", _ZERO, reduce(partial(apply, "min"), parameters)), value, _NAN)


def _gamma_hazard(age: Expression, shape: Expression, scale: Expression) -> Expression:
    unit = apply("gamma_hazard", apply("divide", age, scale), shape)
    return _if_positive([shape, scale], apply("divide", unit, scale))


def _weibull_hazard(age: Expression, shape: Expression, scale: Expression) -> Expression:
    rise = apply("power", apply("divide", age, scale), apply("subtract", shape, _ONE))
    hazard = apply("multiply", apply("divide", shape, scale), rise)
    return _if_positive([shape, scale], apply("where", apply("less", age, _ZERO), _ZERO, hazard))


def _lognormal_hazard(age: Expression, sigma: Expression, scale: Expression) -> Expression:
    score = apply("divide", apply("log", apply("divide", age, scale)), sigma)
    hazard = apply("divide", apply("normal_hazard", score), apply("multiply", sigma, age))
    return _if_positive([sigma, scale], apply("where", apply("at_most", age, _ZERO), _ZERO, hazard))


def _not(value: Expression) -> Expression:
    return apply("equal", value, _ZERO)


def _and(left: Expression, right: Expression) -> Expression:
    return apply("where", left, _not(_not(right)), _ZERO)


def _or(left: Expression, right: Expression) -> Expression:
    return apply("where", left, _ONE, _not(_not(right)))


def _folded(operation: str) -> Callable[..., Expression]:
    return lambda *operands: reduce(partial(apply, operation), operands)


# Each function, with the arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Expression], tuple[str, ...]]] = {
    **{
        name: (partial(apply, name), ("value",))
        for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")
    },
    "min": (_folded("min"), ("first", "second", "...")),
    "max": (_folded("max"), ("first", "second", "...")),
    "where": (partial(apply, "where"), ("condition", "if_true", "if_false")),
    "gamma_hazard": (_gamma_hazard, ("a", "shape", "scale")),
    "weibull_hazard": (_weibull_hazard, ("a", "shape", "scale")),
    "lognormal_hazard": (_lognormal_hazard, ("a", "sigma", "scale")),
}

RESERVED = frozenset([*VARIABLES, *FUNCTIONS, *_WORDS, "pi"])

_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_COMPARISONS: dict[type[ast.cmpop], Callable[[Expression, Expression], Expression]] = {
    ast.Lt: partial(apply, "less"),
    ast.LtE: partial(apply, "at_most"),
    ast.Gt: lambda left, right: apply("less", right, left),
    ast.GtE: lambda left, right: apply("at_most", right, left),
    ast.Eq: partial(apply, "equal"),
    ast.NotEq: lambda left, right: _not(apply("equal", left, right)),
}
_GRAMMAR = "A formula has numbers, names, + - * / ^, comparisons, and, or, not, and functions such as exp(a)."


def parse(text: str, variables: Sequence[str], definitions: Definitions) -> Expression:
    """The expression that `text` spells, with the parameters and tables put in."""
    if len(text) > LONGEST_FORMULA:
        raise FormulaError(f"the formula is longer than {LONGEST_FORMULA:,} characters. Shorten it.")
    expression = _Reader(variables, definitions).read(_syntax(text), 0)
    if next(islice(expression.walk(), MOST_OPERATIONS, None), None):
        raise FormulaError(f"the formula needs more than {MOST_OPERATIONS:,} operations. Simplify it.")
    return expression


def _syntax(text: str) -> ast.expr:
    # The prefix frees names such as `lambda`, which Python keeps for itself.
    source = _IDENTIFIER.sub(lambda name: name[0] if name[0] in _WORDS else "_" + name[0], text)
    source = " ".join(source.replace("^", "**").split())
    if not source:
        raise FormulaError("the formula is empty. Write a number or a formula, or remove the key.")
    if "#" in source:
        raise FormulaError("a formula cannot hold a # comment. Put the comment after the closing quote.")
    if "," in text and (comma := re.search(r"(?<![\w.])\d+,\d+(?![\d.])", text)) and _is_decimal_comma(text, comma):
        raise FormulaError(f"{comma[0]} looks like a decimal comma. Write a point, or a space after the comma.")
    try:
        with ignoring_warnings():
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError):
        raise FormulaError(f"the formula cannot be read. {_syntax_advice(text)}") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _is_decimal_comma(text: str, comma: re.Match[str]) -> bool:
    """min and max take any number of arguments, so max(0, 1,5 - a) would be read without complaint."""
    folds = re.search(r"\b(min|max)\s*\([^()]*$", text[: comma.start()])
    if not folds:
        return bool(re.search(r",0\d", comma[0]))
    arguments = re.sub(r"\([^()]*\)", "", text[folds.start() :].partition("(")[2]).partition(")")[0]
    return bool(re.search(r",\s|,0\d", arguments))


def _syntax_advice(text: str) -> str:
    if text.count("(") != text.count(")"):
        return f"It opens {text.count('(')} brackets and closes {text.count(')')}: make them match."
    if stranger := re.search(r"[^\w\s.,()+\-*/^<>=!]", text):
        return f"It has the character {stranger[0]!r}. {_GRAMMAR}"
    if re.search(r"\b(if|else)\b", text):
        return "Write a choice as where(condition, if_true, if_false)."
    if re.search(r"(?<![<>=!])=(?!=)", text):
        return "Compare with ==, <= or >=, and give a function its arguments in order, without names."
    if re.search(r"[\d)]\s*[^\W\d]|\w\s+\w", text):
        return "Check that every product has its *, as in 2 * a, and every operator both its sides."
    return f"Check that every operator has both its sides. {_GRAMMAR}"


def _too_deep() -> FormulaError:
    return FormulaError(f"the formula nests more than {DEEPEST_NESTING} operations deep. Simplify it.")


class _Reader:
    def __init__(self, variables: Sequence[str], definitions: Definitions) -> None:
        self.names = {name: variable(name) for name in variables}
        self.variables, self.functions = variables, dict(FUNCTIONS)
        for name, value in {**definitions, "pi": math.pi}.items():
            if isinstance(value, Steps):
                self.functions[name] = partial(look_up, value), ("a",)
            else:
                self.names[name] = number(value)

    def read(self, node: ast.expr, depth: int) -> Expression:
        if depth > DEEPEST_NESTING:
            raise _too_deep()
        read = partial(self.read, depth=depth + 1)
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return number(value if value < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name[1:])
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return read(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return apply("subtract", _ZERO, read(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _not(read(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return apply(_ARITHMETIC[type(op)], read(left), read(right))
            case ast.BoolOp(op=op, values=values):
                terms = [read(value, depth=depth + len(values)) for value in values]
                return reduce(_and if isinstance(op, ast.And) else _or, terms)
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = pairwise(read(side, depth=depth + len(ops)) for side in [left, *others])
                return reduce(_and, (_COMPARISONS[type(op)](*two) for op, two in zip(ops, sides, strict=True)))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name[1:], [read(each, depth=depth + len(arguments)) for each in arguments])
            case ast.Call(keywords=[]):
                raise FormulaError("a bracket follows a value. Write a product with *, as in 2 * (a + 1).")
            case ast.Call():
                raise FormulaError("give a function its arguments in order, without names.")
            case ast.Tuple():
                raise FormulaError("a comma stands outside a function. Write decimals with a point: 0.5.")
        raise FormulaError(f"the formula uses something that formulas do not have. {_GRAMMAR}")

    def _name(self, name: str) -> Expression:
        if name in self.names:
            return self.names[name]
        if name in self.functions:
            raise FormulaError(f"{name} is a function. Write {name}({', '.join(self.functions[name][1])}).")
        raise FormulaError(unknown_name(name, self.variables, list(self.names)))

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        if name in self.names:
            raise FormulaError(f"{name} is not a function. Write a product with *, as in {name} * (...).")
        if name not in self.functions:
            raise FormulaError(f"there is no function or table {name}. {suggest(name, self.functions)}")
        build, expected = self.functions[name]
        if not (len(arguments) >= 2 if "..." in expected else len(arguments) == len(expected)):
            raise FormulaError(f"{name} is given {len(arguments)} argument(s). Write {name}({', '.join(expected)}).")
        return build(*arguments)


def unknown_name(name: str, variables: Sequence[str], known: Sequence[str]) -> str:
    """Why `name` cannot be used here, and what can."""
    if name in VARIABLES:
        return f"{name} is {VARIABLES[name]}. Here you can use {', '.join(variables)} and parameters."
    advice = "Did you mean a?" if name == "age" and "a" in variables else suggest(name, known)
    return f"{name} is not defined. {advice} Or give {name} a value under [parameters]."
