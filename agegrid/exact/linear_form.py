"""Recognise linear birth and death, and the Yule-Furry process."""

import math

import numpy as np

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.birth_death import (
    binomial,
    birth_death_mean,
    birth_death_variance,
    from_lines,
    line_chances,
)
from agegrid.exact.charts import charts_asked, fits, joined_charts, outer, pairs_within, power_charts
from agegrid.exact.form import MOST_VALUES, ClosedForm, Fields, bounded, by_quadrature
from agegrid.exact.lives import Lives
from agegrid.exact.survivors import convolve, survivor_distribution
from agegrid.exact.traits import constant, reaches_max_age, vanishes
from agegrid.exact.yule import yule_descendants, yule_distribution

_MOST_TERMS = 1.5e7


def _linear_rates(case: Case) -> tuple[float, float] | None:
    """The constant rates at which each individual adds one and takes one away, if nothing else happens."""
    population = case.population
    birth, death = constant(case, population.birth), constant(case, population.death)
    if birth is None or death is None or reaches_max_age(case):
        return None
    if not vanishes(case, population.pair_birth, population.immigration):
        return None
    # The chances that a birth changes the size by −1, 0, 1, and more.
    less, _, more, *others = (*[0.0] * (not population.fission), *population.offspring, 0.0, 0.0)
    return None if birth and any(others) else (birth * more, death + birth * less)


def _linear_sizes(case: Case, birth: float, death: float) -> Fields:
    founders, times = case.population.founders, case.times
    if (birth - death) * case.end > 300:
        raise Refusal("the population is too large for floating point.")
    drawn = founders.count * founders.poisson
    mean = birth_death_mean(times, birth, death, founders.mean_size)
    variance = birth_death_variance(times, birth, death, founders.mean_size)
    variance = variance + drawn * birth_death_mean(times, birth, death) ** 2
    fields = {"mean": mean, "variance": variance}
    fields["birth_flux"] = mean * case.population.mean_litter * (constant(case, case.population.birth) or 0)

    extinct, alive, single = np.array([line_chances(time, birth, death) for time in times]).T
    top = (mean + 12 * np.sqrt(variance) + 40 / single).max()
    lines = np.minimum(founders.size_range[1], 28 * np.sqrt(founders.mean_size * alive * extinct + drawn * alive) + 30)
    terms = lines @ (np.minimum(top, 28 * np.sqrt(variance) + 160 / single) + 1000)
    if top * len(times) <= MOST_VALUES and terms <= _MOST_TERMS:
        fixed = round(founders.mean_size - drawn)
        fields["probability"] = np.array(
            [
                from_lines(convolve(binomial(fixed, s, q), survivor_distribution([], [], drawn * s)), p, int(top))
                for q, s, p in zip(extinct, alive, single, strict=True)
            ]
        )
    return fields


def _yule_ages(case: Case, birth: float, order: int) -> Fields:
    """X⁽¹⁾ = N y + Σ d_i, and X⁽²⁾ = X⁽¹⁾⊗X⁽¹⁾ − Σ d_i⊗d_i + N y⊗y, for founders d_i with descendants y."""
    lives, edges, times = Lives(case, order), case.age_edges, case.times
    founders, widths = case.population.founders, np.diff(edges)
    each = lives.founder_cells() / widths
    young = yule_descendants(edges[:-1], np.append(edges[1:-1], np.inf), times[:, None], birth) / widths
    density = np.tensordot(lives.counts, each, 1) + founders.count * young
    fields = {"density": density}
    if case.settings.output.pairs and fits(case, 2):
        pairs = outer(density, density) - pairs_within(lives, each) + founders.count * outer(young, young)
        fields["pair_density"] = pairs + founders.poisson * (
            outer(density, young) + outer(young, density - founders.count * young)
        )
    if (sizes := charts_asked(case)) and not founders.poisson and 0 < founders.count <= 20:
        # Given the size, the descendants' ages are independent with a density proportional to y.
        count, total = int(founders.count), np.maximum(young @ widths, 1e-300)[:, None]
        charts = power_charts(
            young / total,
            lambda k: math.factorial(k) * yule_distribution(count + k, times, birth, count),
            max(sizes),
        )
        for founder in np.repeat(each, lives.counts.astype(int), axis=0):
            charts = joined_charts(charts, founder, 0 * times)
        fields |= {f"f{size}": charts[size] for size in sizes}
    return fields


def linear_form(case: Case) -> ClosedForm | None:
    if (rates := _linear_rates(case)) is None:
        return None
    (birth, death), sizes = rates, _linear_sizes(case, *rates)
    if death or not birth:
        return bounded("linear birth and death", sizes)
    if case.population.fission:
        return bounded("Yule-Furry", sizes)
    return by_quadrature("Yule-Furry", lambda order: sizes | _yule_ages(case, birth, order))
