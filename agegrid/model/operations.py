"""The operations that formulas are made of, on arrays. Each passes NaN on, so none hides a bad value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from agegrid.arrays import Floats

_TAIL_TERMS = 40


def unit_gamma_hazard(x: Floats, shape: Floats) -> Floats:
    """The hazard of a gamma distribution of scale 1."""
    from scipy import special

    x, shape = np.broadcast_arrays(x, shape)
    survival = special.gammaincc(shape, x)
    hazard = np.array(np.exp(special.xlogy(shape - 1, x) - x - special.gammaln(shape)) / survival)
    far = survival < 1e-30
    if far.any():
        # Both parts underflow in the tail, where Legendre's continued fraction converges fast.
        z, k, fraction = x[far], shape[far], np.zeros(far.sum())
        for term in range(_TAIL_TERMS, 0, -1):
            fraction = term * (k - term) / (z + 2 * term + 1 - k + fraction)
        hazard[far] = 1 + (1 - k + fraction) / z
    return np.where(shape > 0, np.where(x < 0, 0.0, hazard), np.nan)


def normal_hazard(z: Floats) -> Floats:
    """The hazard of the standard normal distribution."""
    from scipy import special

    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)))


def _truth(test: Callable[[Floats, Floats], Any]) -> Callable[[Floats, Floats], Floats]:
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def _where(condition: Floats, yes: Floats, no: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


OPERATIONS: dict[str, Callable[..., Floats]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "less": _truth(np.less),
    "at_most": _truth(np.less_equal),
    "equal": _truth(np.equal),
    "gamma_hazard": unit_gamma_hazard,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "normal_hazard": normal_hazard,
    "where": _where,
}
