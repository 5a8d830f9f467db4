"""Recognise the hazard of a gamma distribution from its values."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from agegrid.arrays import Floats
from agegrid.exact.traits import AGREEMENT
from agegrid.model.operations import unit_gamma_hazard


def gamma_hazard(ages: Floats, shape: float, rate: float) -> Floats:
    with np.errstate(all="ignore"):
        return rate * unit_gamma_hazard(rate * ages, np.asarray(float(shape)))


def fit_gamma(hazard: Callable[[Floats], Floats], ages: Floats) -> tuple[float, float] | None:
    """The shape α and rate λ of the gamma distribution that has this hazard at these ages, if one has.

    The first guess comes from h'/h − h = (α − 1)/a − λ, which is the log-derivative of the density.
    """
    found = hazard(ages)
    late = ages > 1e-3 * ages[-1]
    clear = late & (found > 1e-3 * found[late].max())
    if not found[late].max() > 0 or clear.sum() < 3:
        return None
    a, h = ages[clear], found[clear]
    slope = (hazard(a) - hazard(a * (1 - 1e-7))) / (1e-7 * a * h) - h
    power, rate = np.linalg.lstsq(np.column_stack((1 / a, -np.ones_like(a))), slope)[0]
    if not (-1 < power < 1e4 and rate > 0):
        return None

    def polished(misfit: Callable[[Floats], Floats], *guess: float) -> Floats:
        def finite(logs: Floats) -> Floats:
            return np.nan_to_num(misfit(np.exp(np.clip(logs, -99, 99))), nan=1e9).clip(-1e9, 1e9)

        fit = optimize.least_squares(
            finite, np.log(guess), xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=20, method="trf"
        )
        return np.asarray(np.exp(fit.x))

    with np.errstate(all="ignore"):
        shape, rate = polished(lambda x: gamma_hazard(a, x[0], x[1]) / h - 1, power + 1, rate)
        if abs(shape - round(shape)) < 1e-8 * shape:
            shape = round(shape)
            (rate,) = polished(lambda x: gamma_hazard(a, shape, x[0]) / h - 1, rate)
    fits = np.allclose(gamma_hazard(ages, shape, rate), found, rtol=AGREEMENT, atol=AGREEMENT * h.max())
    return (float(shape), float(rate)) if fits else None
