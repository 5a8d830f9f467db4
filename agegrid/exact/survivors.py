"""Populations with no births: founders and immigrants who live and die independently."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.birth_death import binomial
from agegrid.exact.lives import Lives
from agegrid.exact.traits import vanishes


def survivor_distribution(survival: ArrayLike, counts: ArrayLike = 1, poisson_mean: float = 0.0) -> Floats:
    """P(n) from n = 0 for Σ_i Binomial(counts[i], survival[i]) + Poisson(poisson_mean).

    The Poisson term is the immigrants, whose mean is ∫ I(t − a) U(0, a) da, or a Poisson number of founders.
    """
    most = int(poisson_mean + 12 * math.sqrt(poisson_mean) + 25) if poisson_mean else 0
    chances = np.asarray(stats.poisson.pmf(np.arange(most + 1), poisson_mean))
    chances /= chances.sum()
    for chance, count in np.broadcast(survival, counts):
        group = np.array([1 - chance, chance]) if count == 1 else binomial(int(count), chance, 1 - chance)
        chances = convolve(chances, np.maximum(group, 0))
    return chances


def convolve(first: Floats, second: Floats) -> Floats:
    """The distribution of a sum. Only the stretches that are not 0 are multiplied."""
    (a, b), (c, d) = (np.flatnonzero(chances)[[0, -1]] for chances in (first, second))
    total = np.zeros(len(first) + len(second) - 1)
    total[a + c : b + d + 1] = np.convolve(first[a : b + 1], second[c : d + 1])
    return total


def pure_death_chart(case: Case, ages: ArrayLike, t: float) -> Floats:
    """f_n(a; t) = N!/(N − n)! (1 − S)^(N − n) Π_i g(a_i − t) U(a_i − t, a_i), with S = ∫ g(a) U(a, a + t) da.

    The last axis of `ages` has the n ages. The founders' ages are drawn from g, and death ignores the size.
    For a Poisson number of founders with mean N, the factor before the product is N^n e^(−NS).
    """
    population, founders = case.population, case.population.founders
    if not vanishes(case, population.birth, population.immigration) or not founders.spread or founders.twins:
        raise Refusal("this form needs a case with no newborns, and founders whose ages are drawn.")
    if not 0 <= t <= case.end:
        raise Refusal(f"t must be from 0 to time.end, which is {case.end:g}.")
    lives, start, count = Lives(case, 12), np.asarray(ages, dtype=float) - t, founders.count
    size, survival = start.shape[-1], min(1.0, lives.founders(np.array([float(t)]), np.empty(0))[3].sum())
    if founders.poisson:
        ways = count**size * math.exp(-count * survival)
    else:
        ways = special.perm(int(count), size) * (1 - survival) ** max(count - size, 0)
    inside = (start >= founders.spread.low) & (start <= founders.spread.high)
    each = np.zeros(start.shape)
    each[inside] = founders.spread.pdf(start[inside]) * lives.survival(start[inside], 0, t)
    return np.asarray(ways * each.prod(axis=-1))
