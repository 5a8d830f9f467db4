"""f_n with no deaths. The ages then tell the whole history, so f_n is one history's density."""

import math
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.history import history_density
from agegrid.exact.lives import density_knots
from agegrid.exact.quadrature import cell_of, rule
from agegrid.exact.traits import reaches_max_age, vanishes


def is_pure_birth(case: Case) -> bool:
    """Whether no one dies and newborns come one at a time."""
    population = case.population
    single = not population.fission and population.largest_litter == 1
    return single and vanishes(case, population.death) and not reaches_max_age(case)


def pure_birth_chart(case: Case, ages: ArrayLike, t: float) -> Floats:
    """f_n(a; t) = f_N(founders; 0) × Π (total birth rate just before each birth) × exp(−∫₀ᵗ total rate ds).

    The last axis of `ages` has the n ages, in any order. Founders of a given age are point masses: list them
    at that age plus t, and the value is a density in the other ages. The rates may depend on anything.
    """
    if not is_pure_birth(case):
        raise Refusal("this form needs budding, one newborn at a time, and no deaths.")
    founders, born = case.population.founders, t - np.asarray(ages, dtype=float)
    if founders.spread:
        orderings = np.vectorize(math.factorial, otypes=[float])((born <= 0).sum(axis=-1))
        return np.asarray(orderings * history_density(case, born, t=t))
    for age in founders.exact_ages:
        born = np.where(abs(born + age) <= 1e-12 * (t + age), -age, born)
    return history_density(case, born, t=t)


def _nodes(case: Case, founders: int, size: int, t: float, order: int, most: float) -> tuple[Floats, Floats]:
    """Times of birth, and weights, of a nested rule over the founders' ages and then each birth in turn."""
    given, survey = case.population.founders.ages, case.survey
    born, weights = np.zeros((1, 0)), np.ones(1)
    if isinstance(given, tuple):
        born = -np.resize(np.array(given, dtype=float), (1, founders))
    edges = t - case.age_edges
    for column in range(born.shape[1], size):
        if len(born) * order > most:
            raise Refusal("f_n has too many dimensions for quadrature.")
        if column < founders and not isinstance(given, tuple):
            cuts = [edges, -density_knots(given), -survey.ages.breaks, t - survey.ages.breaks]
            row, time, weight = rule(np.full(len(born), -given.high), -given.low, cuts, order)
        else:
            switches = (born[:, :, None] + survey.ages.breaks).reshape(len(born), -1)
            cuts = [edges, switches, t - survey.ages.breaks, survey.times.breaks]
            row, time, weight = rule(born.max(axis=1, initial=0), t, cuts, order)
        born, weights = np.column_stack((born[row], time)), weights[row] * weight
        if not len(born):
            return np.zeros((0, size)), weights
    if len(born) > most:
        raise Refusal("f_n has too many dimensions for quadrature.")
    return born, weights


def pure_birth_cells(case: Case, size: int, order: int, most_nodes: float) -> Floats:
    """The cell averages of f_n, as [time, age, ..., age]. Refuses if that takes more than `most_nodes`."""
    edges, (fewest, most) = case.age_edges, case.population.founders.count_range
    rules = []
    for index, time in enumerate(case.times):
        for founders in range(fewest, min(most, size) + 1):
            rules.append((index, time, *_nodes(case, founders, size, time, order, most_nodes)))
            most_nodes -= len(rules[-1][2])
    chances = np.zeros((len(case.times), *[len(edges) - 1] * size))
    for index, time, born, weights in rules:
        cells = cell_of(time - born, edges, (born <= 0) & (case.population.founders.spread is None))
        np.add.at(chances[index], tuple(cells.T), weights * history_density(case, born, t=time))
    total = sum(chances.transpose(0, *axes) for axes in permutations(range(1, size + 1)))
    return np.asarray(total / (edges[1] - edges[0]) ** size)
