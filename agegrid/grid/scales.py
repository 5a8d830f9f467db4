"""How long a step may be before it averages a model's rates away."""

from functools import lru_cache, reduce

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.case.case import Case
from agegrid.model.population import Population
from agegrid.model.rate import Rate

_AGES, _TIMES = 512, 4096


@lru_cache(maxsize=8)
def longest_step(population: Population, end: float, largest: int | None) -> float:
    """The step of the coarsest grid that sees how the rates vary with age and time.

    Coarser grids can agree with each other and all be wrong, as when every step spans whole seasons.
    """
    typical = max(1.0, min(max(2.0, population.founders.mean_size), (largest or np.inf) - 1.0))
    sizes = np.array([1.0, 2.0, typical])
    # Three samples of the other variables, in which sizes and times vary together.
    spread, span, longest = np.array([0.137, 0.773, 0.419]), population.oldest(end), end

    def along(rate: Rate, name: str, span: float, points: int) -> Floats:
        point = {
            "a": span * spread,
            "a2": span * spread,
            "t": end * spread,
            "n": sizes,
            "singlets": sizes,
            "doublets": 0,
        } | population.positions(spread)
        point[name] = (end if name == "t" else span) * (np.arange(points)[:, None] + 0.5) / points
        return np.asarray(rate.or_zero(**point) + np.zeros((points, 1)))

    if population.uses("a"):
        for _ in range(4):  # close in on the ages that anyone lives to
            ending = [population.death, population.birth][: 1 + population.fission]
            loss = reduce(np.add, (along(rate, "a", span, _AGES) for rate in ending)).min(axis=1)
            survival = np.exp(-np.cumsum(loss) * span / _AGES)
            if survival[_AGES // 4] > 1e-6:
                break
            span *= (np.argmax(survival < 1e-6) + 1) / _AGES
        ageing = [along(rate, "a", span, _AGES) for rate in (*population.rates, *population.motion) if rate.uses("a")]
        longest = min(longest, resolving(np.hstack(ageing), survival, span)) if ageing else longest
    for rate in population.rates:
        if rate.uses("t"):
            longest = min(longest, resolving(along(rate, "t", span, _TIMES), np.ones(_TIMES), end))
    return longest


def resolving(rate: Floats, weight: Floats, span: float) -> float:
    """The longest window whose running mean keeps half of a rate's variation, or loses too little to matter."""
    points, curves = len(rate), np.ascontiguousarray(rate.T)
    variation = abs(curves - (curves @ weight)[:, None] / max(weight.sum(), 1e-300)) @ weight
    reaches, low, high = _windows(points)
    total = np.concatenate((np.zeros((len(curves), 1)), curves.cumsum(axis=1)), axis=1)
    missed = (abs(curves[:, None] - (total.take(high, axis=1) - total.take(low, axis=1)) / (high - low)) @ weight).T
    effect = missed / points * span * np.minimum(1.0, 2 * reaches / max(weight.sum(), 1e-300))[:, None]
    blurred = ((missed > 0.5 * variation) & (effect > 1e-4)).any(axis=1)
    return float(2 * reaches[max(0, int(np.argmax(blurred)) - 1)] / points * span) if blurred.any() else span


@lru_cache(maxsize=4)
def _windows(points: int) -> tuple[Ints, Ints, Ints]:
    """Some reaches, and the ends of the window of each around each point."""
    reaches = np.array(sorted({int(2 * (points // 2 / 2) ** (k / 13) + 1e-9) for k in range(14)}))
    place = np.arange(points)
    return reaches, np.maximum(place - reaches[:, None], 0), np.minimum(place + reaches[:, None] + 1, points)


def typical_rate(case: Case) -> float:
    """Roughly the events per unit time of one of the faster individuals."""
    population = case.population
    size = max(2.0, min(case.survey.reach.largest or np.inf, 4 * population.founders.mean_size + 8) / 2)
    shares = (np.arange(16) + 0.5) / 16
    ages = population.oldest(case.end) * shares
    point: dict[str, Floats | float] = {
        "a": ages,
        "a2": ages,
        "t": case.end * shares[:, None],
        "n": size,
        "singlets": size,
        "doublets": 0,
        **population.positions(shares[:, None] * 7 % 1),
    }
    birth, death, pair, arrival = (rate.or_zero(**point) if not rate.is_zero else 0.0 for rate in population.rates)
    by_time = np.zeros((2, 16, 16))
    by_time[0], by_time[1] = birth + death + pair * (size - 1) / 2 + arrival / size, death
    each, dying = np.minimum(by_time, 1e30).sum(axis=1) / 16
    survival = np.exp(-0.1 * np.minimum(dying.cumsum() * ages[0] * 2, 600))
    return float(each @ survival / survival.sum()) + 1e-9 / case.end
