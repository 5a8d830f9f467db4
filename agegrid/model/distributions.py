"""The named distributions of founders' ages, with the methods that SciPy's have.

Those take longer to import than most cases take to solve, and longer to call than a step of the mean field.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from agegrid.arrays import Floats

_Function = Callable[[Floats, float], Floats]


class _Family(NamedTuple):
    """Of unit scale. Each function takes the shape as well."""

    scipy_name: str
    support: tuple[float, float]
    pdf: _Function
    cdf: _Function
    sf: _Function
    ppf: _Function
    isf: _Function


def _bell(z: Floats) -> Floats:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


_WEIBULL = _Family(
    "weibull_min",
    (0, np.inf),
    lambda x, k: k * np.exp(special.xlogy(k - 1, x) - x**k),
    lambda x, k: -np.expm1(-(x**k)),
    lambda x, k: np.exp(-(x**k)),
    lambda q, k: (-np.log1p(-q)) ** (1 / k),
    lambda q, k: (-np.log(q)) ** (1 / k),
)
_FAMILIES = {
    "weibull": _WEIBULL,
    "exponential": _WEIBULL._replace(scipy_name="expon"),
    "gamma": _Family(
        "gamma",
        (0, np.inf),
        lambda x, k: np.exp(special.xlogy(k - 1, x) - x - special.gammaln(k)),
        lambda x, k: special.gammainc(k, x),
        lambda x, k: special.gammaincc(k, x),
        lambda q, k: special.gammaincinv(k, q),
        lambda q, k: special.gammainccinv(k, q),
    ),
    "lognormal": _Family(
        "lognorm",
        (0, np.inf),
        lambda x, k: np.where(x > 0, _bell(np.log(x) / k) / (k * x), 0.0),
        lambda x, k: special.ndtr(np.log(x) / k),
        lambda x, k: special.ndtr(-np.log(x) / k),
        lambda q, k: np.exp(k * special.ndtri(q)),
        lambda q, k: np.exp(-k * special.ndtri(q)),
    ),
    "normal": _Family(
        "norm",
        (-np.inf, np.inf),
        lambda x, _: _bell(x),
        lambda x, _: special.ndtr(x),
        lambda x, _: special.ndtr(-x),
        lambda q, _: special.ndtri(q),
        lambda q, _: -special.ndtri(q),
    ),
    "uniform": _Family(
        "uniform",
        (0, 1),
        lambda x, _: 0 * x + 1,
        lambda x, _: x,
        lambda x, _: 1 - x,
        lambda q, _: q,
        lambda q, _: 1 - q,
    ),
}


@dataclass(frozen=True)
class Named:
    name: str
    shape: float | None
    location: float
    scale: float

    def _at(self, function: _Function, ages: ArrayLike) -> Floats:
        low, high = _FAMILIES[self.name].support
        with np.errstate(all="ignore"):
            unit = (np.asarray(ages, dtype=float) - self.location) / self.scale
            return function(np.minimum(np.maximum(unit, low), high), self.shape or 1.0)

    def _age(self, function: _Function, shares: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return self.location + self.scale * function(np.asarray(shares, dtype=float), self.shape or 1.0)

    def support(self) -> tuple[float, float]:
        low, high = _FAMILIES[self.name].support
        return self.location + self.scale * low, self.location + self.scale * high

    def pdf(self, ages: Floats) -> Floats:
        low, high = self.support()
        return np.where((ages >= low) & (ages <= high), self._at(_FAMILIES[self.name].pdf, ages) / self.scale, 0.0)

    def cdf(self, ages: ArrayLike) -> Floats:
        return self._at(_FAMILIES[self.name].cdf, ages)

    def sf(self, ages: ArrayLike) -> Floats:
        return self._at(_FAMILIES[self.name].sf, ages)

    def ppf(self, shares: ArrayLike) -> Floats:
        return self._age(_FAMILIES[self.name].ppf, shares)

    def isf(self, shares: ArrayLike) -> Floats:
        return self._age(_FAMILIES[self.name].isf, shares)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        from scipy import stats

        family, shapes = getattr(stats, _FAMILIES[self.name].scipy_name), [self.shape] if self.shape else []
        return np.asarray(family.rvs(*shapes, self.location, self.scale, size, random_state=random_state))
