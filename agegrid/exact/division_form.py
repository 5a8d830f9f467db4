"""Recognise binary fission of newborn founders with gamma division times."""

import math

import numpy as np
from scipy import special

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.exact.division import division_mean, division_mean_series, division_rate, division_rate_series
from agegrid.exact.form import ClosedForm, Fields, compared
from agegrid.exact.hazards import fit_gamma
from agegrid.exact.quadrature import cell_of, rule, totals
from agegrid.exact.traits import age_probes, depends, independent, reaches_max_age, values, vanishes


def _division_counts(case: Case, shape: float, mean_time: float, order: int) -> Floats:
    """TFULLFORMULA integrated over each age cell, for one founder."""
    edges, rows = case.age_edges, []
    # B and the survival both go like a power of time from 0.
    graded, step = 4.0 ** -np.arange(30 / min(shape, 1)), min(1, 2 ** (1 - 1 / shape)) / math.sqrt(shape)
    for t in case.times / mean_time:
        cuts = [t - edges / mean_time, t * graded, t - t * graded[:20], np.arange(0, t, step)]
        _, born, weight = rule(0, t, cuts, order)
        ages = np.append(t - born, t)
        arrivals = np.append(2 * weight * division_rate_series(born, shape), 1.0)
        cells = cell_of(ages * mean_time, edges, np.arange(len(ages)) == len(born))
        rows.append(totals(cells, arrivals * special.gammaincc(shape, shape * ages), len(edges) - 1))
    return np.array(rows)


def division_form(case: Case) -> ClosedForm | None:
    population, founders = case.population, case.population.founders
    if not (population.fission and population.offspring == (0, 0, 1) and independent(case)):
        return None
    if not vanishes(case, population.death, population.immigration) or depends(population.birth, "t"):
        return None
    if founders.age_range != (0, 0) or reaches_max_age(case):
        return None
    if (fit := fit_gamma(lambda ages: values(population.birth, a=ages), age_probes(case))) is None:
        return None
    shape, mean_time, size = fit[0], fit[0] / fit[1], founders.mean_size
    t = case.times / mean_time
    if not 0.1 <= shape <= 1000 or (2 ** (1 / shape) - 1) * shape * t[-1] > 100 or len(t) * (t[-1] + 5) ** 2 > 1e5:
        return None

    def fields(rate: Floats, mean: Floats, order: int) -> Fields:
        density = _division_counts(case, shape, mean_time, order) / np.diff(case.age_edges)
        return {"birth_flux": 2 * size * rate / mean_time, "mean": size * mean, "density": size * density}

    series = fields(division_rate_series(t, shape), division_mean_series(t, shape), 9)
    return compared("gamma division", series, fields(division_rate(t, shape), division_mean(t, shape), 12))
