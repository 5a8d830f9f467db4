"""Binary fission from one newborn, with gamma division times of shape α and mean 1, and no death.

B(t) is the rate of divisions, so newborns appear at the rate 2B(t). T(t) is the mean size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from agegrid.arrays import Floats
from agegrid.errors import bad_value
from agegrid.exact.quadrature import rule


def _checked(t: ArrayLike, shape: float) -> Floats:
    times = np.asarray(t, dtype=float)
    if not 0 < shape < math.inf:
        raise bad_value("shape", shape, "expected a positive number.")
    if not (np.isfinite(times) & (times >= 0)).all():
        raise bad_value("t", times.tolist(), "expected finite times from 0 up.")
    return times


def pole_sum(t: Floats, shape: float, factor: Callable[[Any], Any]) -> Floats:
    """Σ factor(s) s e^(α(s − 1)t)/(2α), over the roots s of s^α = 2.

    For even α the two outermost roots are one point, on the negative axis, so each counts half.
    """
    turns = np.arange(-(shape // 2), shape // 2 + 1)
    roots = 2 ** (1 / shape) * np.exp(2j * np.pi * turns / shape)
    residues = np.where(2 * abs(turns) == shape, 0.5, 1.0) * factor(roots) * roots / (2 * shape)
    return np.asarray((np.exp(shape * t[..., None] * (roots - 1)) @ residues).real)


def cut_integral(t: Floats, shape: float, factor: Callable[[Any], Any]) -> Floats:
    """(1/π) ∫₀^∞ factor(−r) e^(−α(r + 1)t) r^α sin πα / (r^2α − 4 r^α cos πα + 4) dr.

    With r^α = 2e^v the fraction is sin πα / (8 sinh²(v/2) + 8 sin²(πα/2)). Near an even α that is a narrow
    peak at v = 0, so the panels shrink towards it.
    """
    if shape == round(shape):
        return np.zeros(t.shape)
    offset = math.pi * (shape - 2 * round(shape / 2))
    near, step = np.geomspace(abs(offset) / 8, 1, 50), min(1.0, shape)
    _, v, weight = rule(-40, 150 * step, [near, -near, np.arange(-40, 150 * step, step)], 12)
    r = np.exp((v + math.log(2)) / shape)
    peak = math.sin(offset) / (8 * np.sinh(v / 2) ** 2 + 8 * math.sin(offset / 2) ** 2)
    terms = weight * peak * factor(-r) * r / (math.pi * shape)
    return np.array([np.exp(-shape * time * (r + 1)) @ terms for time in t.flat]).reshape(t.shape)


def _inverse(t: Floats, shape: float, factor: Callable[[Any], Any]) -> Floats:
    """e^(−αt) times the inverse Laplace transform, at αt, of factor(s)/(s^α − 2)."""
    return pole_sum(t, shape, factor) + cut_integral(t, shape, factor)


def division_rate(t: ArrayLike, shape: float) -> Floats:
    """B(t) = α (poles + cut) with factor 1: PHIFORMULA, with a plus before the cut integral."""
    times = _checked(t, shape)
    start = math.inf if shape < 1 else float(shape == 1)
    return np.where(times > 0, np.maximum(shape * _inverse(times, shape, np.ones_like), 0), start)


def division_mean(t: ArrayLike, shape: float) -> Floats:
    """T(t) = poles + cut with factor 1/(s − 1): MFORMULA1, with a minus before the cut integral."""
    times = _checked(t, shape)
    return np.where(times > 0, _inverse(times, shape, lambda s: 1 / (s - 1)), 1.0)


def division_density(a: ArrayLike, t: ArrayLike, shape: float) -> Floats:
    """T(a, t) = 2B(t − a) Q(α, αa) for a < t (TFULLFORMULA), where Q is the chance of not yet dividing.

    The founder adds a point mass Q(α, αt) at a = t, which is not included.
    """
    ages = _checked(a, shape)
    born = _checked(t, shape) - ages
    rate = np.where(born > 0, division_rate(np.maximum(born, 0), shape), 0.0)
    return np.asarray(2 * rate * special.gammaincc(shape, shape * ages))


def _generations(t: Floats, shape: float) -> Floats:
    """Every k that matters: the terms peak near kα = 2^(1/α) αt."""
    peak = 2 ** (1 / shape) * shape * float(t.max(initial=0))
    return np.arange(1.0, (peak + 12 * math.sqrt(peak) + 40) / shape + 2)


def division_rate_series(t: ArrayLike, shape: float) -> Floats:
    """B(t) = Σ_k 2^(k − 1) α (αt)^(kα − 1) e^(−αt)/Γ(kα), summed over the generations k ≥ 1."""
    times = _checked(t, shape)
    k, x = _generations(times, shape), shape * times[..., None]
    logs = (k - 1) * math.log(2) + special.xlogy(k * shape - 1, x) - x - special.gammaln(k * shape)
    return np.asarray(shape * np.exp(logs).sum(axis=-1))


def division_mean_series(t: ArrayLike, shape: float) -> Floats:
    """T(t) = 1 + Σ_k 2^(k − 1) P(kα, αt), with P the regularised incomplete gamma function."""
    times = _checked(t, shape)
    k = _generations(times, shape)
    return np.asarray(
        1 + np.ldexp(special.gammainc(k * shape, shape * times[..., None]), k.astype(int) - 1).sum(axis=-1)
    )


def markov_mean(t: ArrayLike) -> Floats:
    """T(t) = e^t, for α = 1."""
    return np.asarray(np.exp(t), dtype=float)


def galton_watson_mean(t: ArrayLike) -> Floats:
    """T(t) = 2^⌊t⌋, for divisions at exactly age 1: the limit α → ∞ between whole times."""
    return np.asarray(np.exp2(np.floor(t)), dtype=float)
