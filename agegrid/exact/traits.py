"""What a case's rates depend on, from their expressions and from probing them."""

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.model.expression import Expression, number
from agegrid.model.rate import Rate

COUNTS = ("n", "singlets", "doublets")
# Probed values this close, relatively, are taken to be the same.
AGREEMENT = 1e-11


def _is_zero(expression: Expression) -> bool:
    if expression.operation == "multiply":
        return any(map(_is_zero, expression.operands))
    return _is_zero(expression.operands[0]) if expression.operation == "divide" else expression == number(0)


def _variables(expression: Expression) -> frozenset[str]:
    if _is_zero(expression):
        return frozenset()
    return frozenset().union(*map(_variables, expression.operands)) or frozenset([expression.name]) - {""}


def depends(rate: Rate, *names: str) -> bool:
    """Whether a rate uses any of these variables, other than in a term that is multiplied by 0."""
    return bool(_variables(rate.expression) & set(names)) if rate.expression else rate.uses(*names)


def values(rate: Rate, **point: ArrayLike) -> Floats:
    """The rate, broadcast over every variable given. Bad values, which no one can reach, are 0."""
    shape = np.broadcast_shapes(*map(np.shape, point.values()))
    lone: dict[str, ArrayLike] = {"a": 0.0, "a2": 0.0, "t": 0.0, "n": 1.0, "singlets": 1.0, "doublets": 0.0}
    return np.broadcast_to(rate.checked(False, **lone | point), shape)


def probes(knots: Floats, count: int) -> Floats:
    """Points all along an axis, and within every panel between the knots."""
    golden = np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(np.concatenate((knots[-1] * golden, (knots[1:] + knots[:-1]) / 2)))


def age_probes(case: Case) -> Floats:
    return probes(case.survey.ages.knots, 200)


def time_probes(case: Case, *rates: Rate) -> Floats:
    varies = any(depends(rate, "t") for rate in rates)
    return probes(case.survey.times.knots, 40) if varies else np.zeros(1)


def constant(case: Case, rate: Rate) -> float | None:
    """The rate's one value, or None if it has more."""
    if depends(rate, *COUNTS, "a2") or (case.survey.moving_breaks and depends(rate, "a", "t")):
        return None
    found = values(rate, a=age_probes(case)[:, None], t=time_probes(case, rate))
    return float(np.median(found)) if np.ptp(found) <= AGREEMENT * found.max() else None


def vanishes(case: Case, *rates: Rate) -> bool:
    return all(constant(case, rate) == 0 for rate in rates)


def independent(case: Case) -> bool:
    """Whether every individual lives and breeds regardless of the others."""
    population = case.population
    return vanishes(case, population.pair_birth) and not any(depends(r, *COUNTS) for r in population.rates)


def reaches_max_age(case: Case) -> bool:
    return case.population.founders.age_range[1] + case.end >= case.population.max_age * (1 - 1e-9)
