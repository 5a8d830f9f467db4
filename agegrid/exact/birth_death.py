"""Linear birth and death: each individual buds at the constant rate β and dies at the constant rate μ."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from agegrid.arrays import Floats

_NEGLIGIBLE = 1e-40


def birth_death_mean(t: ArrayLike, birth: float, death: float, founders: float = 1) -> Floats:
    """E n = N e^(rt), with r = β − μ."""
    return np.asarray(founders * np.exp((birth - death) * np.asarray(t, dtype=float)))


def birth_death_variance(t: ArrayLike, birth: float, death: float, founders: float = 1) -> Floats:
    """Var n = N (β + μ) e^(rt) (e^(rt) − 1)/r, which is 2Nβt at r = 0."""
    time = np.asarray(t, dtype=float)
    growth = time * special.exprel((birth - death) * time)
    return np.asarray((birth + death) * birth_death_mean(time, birth, death, founders) * growth)


def line_chances(t: float, birth: float, death: float) -> tuple[float, float, float]:
    """One founder's line: the chances that it is extinct, that it is not, and that it then has one member."""
    growth = abs(birth - death) * t
    # In terms of e^(−|r|t), which cannot overflow.
    decay, span = math.exp(-growth), t * float(special.exprel(-growth))
    now, start = (1.0, decay) if birth > death else (decay, 1.0)
    total = start + birth * span
    return min(1.0, death * span / total), min(1.0, now / total), start / total


def binomial(count: int, chance: float, complement: float) -> Floats:
    """The binomial distribution on 0..count, from whichever of the two chances keeps more digits."""
    smaller = np.asarray(stats.binom.pmf(np.arange(count + 1), count, max(0.0, min(chance, complement))))
    return smaller if chance <= complement else smaller[::-1]


def from_lines(lines: Floats, single: float, top: int) -> Floats:
    """P(n) = Σ_k lines[k] C(n − 1, k − 1) p^k (1 − p)^(n − k): each living line has a geometric size."""
    chances = np.zeros(top + 1)
    chances[0] = lines[0]
    for k in np.flatnonzero(lines[1 : top + 1] > _NEGLIGIBLE) + 1 if single > 1e-290 else ():
        middle, reach = k * (1 - single) / single, (14 * math.sqrt(k * (1 - single)) + 80) / single
        extra = np.arange(int(min(max(0, middle - reach), top)), int(min(middle + reach, top - k)) + 1)
        chances[k + extra] += lines[k] * stats.nbinom.pmf(extra, k, single)
    return chances


def birth_death_distribution(t: float, birth: float, death: float, founders: int = 1, *, top: int) -> Floats:
    """P(n, t) for n = 0..top: a binomial number of lines survive, and each has a geometric size.

    No term is negative, unlike in the usual alternating sum, so this holds for any number of founders.
    Probabilities below 1e-30 may be given as 0.
    """
    extinct, alive, single = line_chances(t, birth, death)
    return from_lines(binomial(founders, alive, extinct), single, top)
