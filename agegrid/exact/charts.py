"""Densities of several ages, built from those of independent individuals."""

from collections.abc import Callable

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.exact.form import MOST_VALUES
from agegrid.exact.lives import Lives


def fits(case: Case, age_axes: int) -> bool:
    return bool(len(case.times) * (len(case.age_edges) - 1) ** age_axes <= MOST_VALUES)


def charts_asked(case: Case) -> list[int]:
    return [n for n in case.settings.output.charts if fits(case, n) and not case.population.fission]


def pairs_within(lives: Lives, each: Floats) -> Floats:
    """Σ_i d_i(a) d_i(b) over a fixed number of founders: the pairs of a founder with itself."""
    return np.asarray(np.einsum("g,gta,gtb->tab", lives.counts * ~lives.poisson, each, each))


def power_charts(density: Floats, weight: Callable[[int], Floats], most: int) -> list[Floats]:
    """f_n = weight(n) Π_i density(a_i) for n = 0..most, as [time, age, ..., age]."""
    charts, product = [], np.ones(len(density))
    for size in range(most + 1):
        product = outer(product, density) if size else product
        charts.append((product.T * weight(size)).T)
    return charts


def outer(chart: Floats, density: Floats) -> Floats:
    """At each time, the product with one more age axis."""
    return np.asarray(np.einsum("t...,ta->t...a", chart, density))


def joined_charts(charts: list[Floats], density: Floats, absent: Floats) -> list[Floats]:
    """f_n after an independent individual is added: f_n P(absent) + Σ_i density(a_i) f_(n−1)(the others)."""
    joined = [(chart.T * absent).T for chart in charts]
    for size in range(1, len(charts)):
        product = outer(charts[size - 1], density)
        joined[size] = joined[size] + sum(np.moveaxis(product, -1, axis + 1) for axis in range(size))
    return joined
