"""The Yule-Furry process: budding at the constant rate β, and no death.

The age formulas are for one founder whose age is exponential with rate λ, here `age_rate` (APPASTUFF).
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from agegrid.arrays import Floats


def yule_distribution(n: ArrayLike, t: ArrayLike, birth: float, founders: int = 1) -> Floats:
    """P(n, t) = C(n − 1, N − 1) p^N (1 − p)^(n − N), with p = e^(−βt)."""
    return np.asarray(stats.nbinom.pmf(np.subtract(n, founders), founders, np.exp(-birth * np.asarray(t))))


def yule_density(a: ArrayLike, t: ArrayLike, birth: float, age_rate: float) -> Floats:
    """X⁽¹⁾(a, t) = β e^(β(t − a)) for a < t, and λ e^(−λ(a − t)) otherwise."""
    born = np.subtract(t, a)
    rate = np.where(born > 0, birth, age_rate)
    return np.asarray(rate * np.exp(rate * born))


def yule_pair_density(a: ArrayLike, b: ArrayLike, t: ArrayLike, birth: float, age_rate: float) -> Floats:
    """X⁽²⁾(a, b, t) = k X⁽¹⁾(a, t) X⁽¹⁾(b, t), where k is how many of the two ages are below t."""
    descendants = 1.0 * np.less(a, t) + np.less(b, t)
    return np.asarray(descendants * yule_density(a, t, birth, age_rate) * yule_density(b, t, birth, age_rate))


def yule_descendants(low: ArrayLike, high: ArrayLike, t: ArrayLike, birth: float) -> Floats:
    """One founder's expected descendants with ages in [low, high]: the integral of β e^(β(t − a)) below t."""
    latest, earliest = np.maximum(np.subtract(t, low), 0), np.maximum(np.subtract(t, high), 0)
    return np.asarray(np.exp(birth * earliest) * np.expm1(birth * (latest - earliest)))


def _founder(low: ArrayLike, high: ArrayLike, t: ArrayLike, age_rate: float) -> Floats:
    older = [np.exp(-age_rate * np.maximum(np.subtract(age, t), 0)) for age in (low, high)]
    return np.asarray(older[0] - older[1])


def yule_window_mean(low: ArrayLike, high: ArrayLike, t: ArrayLike, birth: float, age_rate: float) -> Floats:
    """E = f + y for ages in [low, high]: the founder's chance f of being there, and y descendants."""
    return _founder(low, high, t, age_rate) + yule_descendants(low, high, t, birth)


def yule_window_variance(low: ArrayLike, high: ArrayLike, t: ArrayLike, birth: float, age_rate: float) -> Floats:
    """Var = ∬X⁽²⁾ + ∫X⁽¹⁾ − (∫X⁽¹⁾)² = f (1 − f) + y (1 + y)."""
    founder, young = _founder(low, high, t, age_rate), yule_descendants(low, high, t, birth)
    return founder * (1 - founder) + young * (1 + young)
