"""Find the age at which fertility starts. Counting adults apart helps only if the split is there."""

import numpy as np

from agegrid.case.case import Case

_POINTS = 1024


def age_of_maturity(case: Case) -> float | None:
    """None where newborns are already fertile, or where levels count twins."""
    population = case.population
    if population.has_twins or not (population.birth.uses("a") or population.pair_birth.uses("a")):
        return None
    oldest = population.oldest(case.end)
    ages = oldest * (np.arange(_POINTS) + 0.5) / _POINTS
    sizes = np.repeat([2.0, max(3.0, population.founders.mean_size)], 3)
    point = {
        "a": ages[:, None],
        "a2": ages[:, None],
        "n": sizes,
        "t": case.end * np.tile([0.137, 0.419, 0.773], 2),
    } | population.positions((np.arange(6) + 0.5) / 6)
    fertility, death = (
        np.broadcast_to(np.clip(np.nan_to_num(rate), 0, 1e100), (_POINTS, len(sizes))).mean(axis=1)
        for rate in (
            population.birth(**point) + population.pair_birth(**point) * sizes / 2,
            population.death(**point),
        )
    )
    # Judged at the ages that a fair share of the breeders live to.
    births = np.cumsum(fertility * np.exp(-np.cumsum(death + population.fission * fertility) * oldest / _POINTS))
    peak = fertility[: np.searchsorted(births, 0.7 * births[-1]) + 1].max()
    start = int(np.argmax(fertility > 0.3 * peak))
    if start < 2 or fertility[: start // 2].mean() > 0.06 * peak:
        return None
    breaks = case.survey.ages.breaks
    near = breaks[abs(breaks - ages[start]) <= 1.01 * oldest / _POINTS]
    return float(near[0] if len(near) else ages[start])
