"""Recognise independent lives with no births: pure death, with or without immigration."""

from functools import partial

import numpy as np

from agegrid.arrays import padded
from agegrid.case.case import Case
from agegrid.exact.charts import charts_asked, fits, joined_charts, outer, pairs_within, power_charts
from agegrid.exact.form import MOST_VALUES, ClosedForm, Fields, by_quadrature
from agegrid.exact.lives import Lives
from agegrid.exact.survivors import survivor_distribution
from agegrid.exact.traits import independent, vanishes


def _survivor_fields(case: Case, order: int) -> Fields:
    lives, widths = Lives(case, order), np.diff(case.age_edges)
    each, fixed = lives.founder_cells() / widths, lives.counts * ~lives.poisson
    drawn = lives.newborn_cells(lives.immigration, lives.birth_knots) / widths
    drawn += np.tensordot(lives.counts * lives.poisson, each, 1)
    density = drawn + np.tensordot(fixed, each, 1)
    survival, arrivals = np.clip(each @ widths, 0, 1), drawn @ widths
    fields = {
        "mean": density @ widths,
        "variance": arrivals + fixed @ (survival * (1 - survival)),
        "density": density,
    }
    most = fixed.sum() + 2 * arrivals.max() + 100
    if most * len(case.times) <= MOST_VALUES and len(fixed) * len(case.times) * (most + 3e4) <= 2e9:
        rows = [survivor_distribution(chances, fixed, mean) for chances, mean in zip(survival.T, arrivals, strict=True)]
        fields["probability"] = np.array([padded(row, (max(map(len, rows)),)) for row in rows])
    if case.settings.output.pairs and fits(case, 2):
        fields["pair_density"] = outer(density, density) - pairs_within(lives, each)
    if (sizes := charts_asked(case)) and fixed.sum() * (density.size * len(widths) ** (max(sizes) - 1) + 1e4) <= 5e7:
        charts = power_charts(drawn, lambda _: np.exp(-arrivals), max(sizes))
        for group in np.repeat(np.arange(len(fixed)), fixed.astype(int)):
            charts = joined_charts(charts, each[group], 1 - survival[group])
        fields |= {f"f{size}": charts[size] for size in sizes}
    return fields


def survivor_form(case: Case) -> ClosedForm | None:
    if not (independent(case) and vanishes(case, case.population.birth)):
        return None
    name = "pure death" if vanishes(case, case.population.immigration) else "immigration and death"
    return by_quadrature(name, partial(_survivor_fields, case))
