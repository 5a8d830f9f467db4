"""The probability density of one history of a budding population: the summand of GENSOL."""

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.errors import Refusal, bad_value
from agegrid.exact.quadrature import rule, totals
from agegrid.exact.traits import values
from agegrid.model.founders import Founders
from agegrid.model.population import Population
from agegrid.model.scan import scan

_ORDER = 7
_CHUNK = 100_000


def _rates(population: Population, born: Floats, gone: Floats, time: Floats) -> tuple[Floats, Floats, Floats]:
    """Just before each row's time: the total rate of litters, of lone newborns, and each one's death rate."""
    now = time[:, None]
    alive = (born < now) & (now <= gone)
    ages, size = np.where(alive, now - born, 0.0), alive.sum(axis=1, keepdims=True)
    litters = (alive * values(population.birth, a=ages, n=size, t=now)).sum(axis=1)
    lone = values(population.immigration, n=size, t=now)[:, 0]
    if not population.pair_birth.is_zero:
        i, j = np.triu_indices(born.shape[1], 1)
        each = values(population.pair_birth, a=ages[:, i], a2=ages[:, j], n=size, t=now)
        lone = lone + (alive[:, i] * alive[:, j] * each).sum(axis=1)
    return litters, lone, alive * values(population.death, a=ages, n=size, t=now)


def _exposure(case: Case, born: Floats, gone: Floats, end: float) -> Floats:
    """The integral of the total rate of events that change the population."""
    population, survey = case.population, case.survey

    def total(row: Ints, time: Floats) -> Floats:
        litters, lone, deaths = _rates(population, born[row], gone[row], time)
        return np.asarray((1 - population.offspring[0]) * litters + lone + deaths.sum(axis=1))

    def knots(row: int) -> Floats:
        events = np.append(born[row], gone[row])
        return scan(lambda time: total(np.full(len(time), row), time)[:, None], 0, end, events).knots

    cuts = [born, gone, survey.times.knots, (born[:, :, None] + survey.ages.knots).reshape(len(born), -1)]
    if survey.moving_breaks:
        # Such a rate switches at times that depend on the history, so each history is searched.
        found = [knots(row) for row in range(len(born))]
        cuts.append(np.array([np.resize(each, max(map(len, found))) for each in found]))
    row, time, weight = rule(0, np.full(len(born), end), cuts, _ORDER)
    return totals(row, weight * total(row, time), len(born))


def _founding(founders: Founders, born: Floats) -> Floats:
    """The chance of this many founders, times the density of their ages."""
    founder: Bools = born <= 0
    count = founder.sum(axis=1)
    chance = founders.count_probabilities(count)
    if isinstance(founders.ages, tuple):
        given = np.resize(np.sort(founders.ages or [0.0]), born.shape[1])
        ages = np.sort(np.where(founder, -born, np.inf), axis=1)
        return np.asarray(chance * (np.isclose(ages, given, rtol=1e-12, atol=0) | np.isinf(ages)).all(axis=1))
    inside = founder & (-born >= founders.ages.low) & (-born <= founders.ages.high)
    each = 1.0 * ~founder
    each[inside] = founders.ages.pdf(-born[inside])
    return np.asarray(chance * each.prod(axis=1))


def _densities(case: Case, born: Floats, died: Floats, end: float) -> Floats:
    population = case.population
    gone = np.minimum(died, born + population.max_age)
    litter_chances = np.append(population.offspring, np.zeros(born.shape[1] + 1))
    density = _founding(population.founders, born) * np.exp(-_exposure(case, born, gone, end))
    for who in range(born.shape[1]):
        together = born == born[:, who, None]
        if len(rows := np.flatnonzero((born[:, who] > 0) & ~together[:, :who].any(axis=1))):
            litters, lone, _ = _rates(population, born[rows], gone[rows], born[rows, who])
            size = together[rows].sum(axis=1)
            density[rows] *= litter_chances[size] * litters + (size == 1) * lone
        if len(rows := np.flatnonzero(died[:, who] <= end)):
            density[rows] *= _rates(population, born[rows], gone[rows], died[rows, who])[2][:, who]
    return density


def history_density(case: Case, born: ArrayLike, died: ArrayLike = np.inf, t: float | None = None) -> Floats:
    """p(founders) × Π (rate of each event, just before it) × exp(−∫₀ᵗ total rate ds).

    The last axis of `born` and `died` lists everyone who lives before t, by default the case's end. A founder
    of age a is born at −a. Littermates share one time of birth. `died` is inf for anyone who outlives t or
    dies by reaching `max_age`.

    This is a density in the times of the events, and in the founders' ages if those are drawn. Founders and
    littermates are told apart by their column, and parents are not recorded. So the total is 1 over each
    choice of who dies, with births integrated in their order in time.
    """
    if case.population.fission:
        raise Refusal("histories are for budding. In fission, a birth also needs its parent.")
    end = case.end if t is None else float(t)
    if not 0 <= end <= case.end:
        raise bad_value("t", t, f"expected a time from 0 to time.end, which is {case.end:g}.")
    births, deaths = np.broadcast_arrays(np.atleast_1d(np.asarray(born, dtype=float)), np.asarray(died, dtype=float))
    if not (np.isfinite(births) & (births <= end) & (deaths > np.maximum(births, 0))).all():
        raise bad_value("born", births.tolist(), "everyone must be born by t, and die after both birth and time 0.")
    shape, people = births.shape[:-1], births.shape[-1]
    births, deaths = (array.reshape(int(np.prod(shape)), people) for array in (births, deaths))
    step = 1 + _CHUNK // ((people + 1) ** 2 * (len(case.survey.ages.knots) + len(case.survey.times.knots)))
    parts = [_densities(case, births[i : i + step], deaths[i : i + step], end) for i in range(0, len(births), step)]
    return np.concatenate([np.empty(0), *parts]).reshape(shape)
