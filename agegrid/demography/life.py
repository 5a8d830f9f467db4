"""Quadrature over a whole life, however far it reaches beyond the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from agegrid.arrays import Floats, distinct, gaps, subdivide
from agegrid.case.case import Case
from agegrid.model.population import Population
from agegrid.model.scan import gauss, scan

_NODES, _WEIGHTS = gauss(8)
# Integrates the polynomial through the nodes from the start of a panel to each node.
PARTIAL = (
    legendre.legval(2 * _NODES - 1, legendre.legint(np.linalg.inv(legendre.legvander(2 * _NODES - 1, 7)), lbnd=-1)).T
    / 2
)
_EXTENSIONS, _EXTENSION = 9, 8.0
_NEGLIGIBLE = 1e-10
_MOST_PARTS, _MOST_REFINEMENTS, _MOST_ADDED = 300, 6, 3000


def why_no_summaries(population: Population) -> str | None:
    if not population.pair_birth.is_zero:
        return "model.pair_birth is set"
    others = [f"{rate.key} uses {name}" for rate in population.rates[:2] for name in rate.variables if name != "a"]
    return others[0] if others else population.position_effect


class Life:
    """Rates and their integrals at Gauss nodes, on panels from age 0 to some horizon."""

    def __init__(self, population: Population, edges: Floats) -> None:
        self.population, self.edges, self.widths = population, edges, gaps(edges)[:, None]
        self.ages, self.weights = edges[:-1, None] + self.widths * _NODES, self.widths * _WEIGHTS
        rates = np.empty((2, *self.ages.shape))
        rates[0], rates[1] = population.birth(a=self.ages), population.death(a=self.ages)
        self.sound = np.ones(len(self.ages), dtype=bool)
        if not (rates.min() >= 0 and rates.max() <= 1e100):
            self.sound = np.asarray(((rates >= 0).all(axis=0) & (rates[0] < np.inf)).all(axis=1))
            rates = np.where(rates >= 0, np.minimum(rates, 1e100), 0.0)
        self.birth, self.death = rates
        self.hazard, self.hazard_at_edges = self._cumulative(self.death + population.fission * self.birth)
        self.ends = edges[-1] >= population.max_age

    def _cumulative(self, rate: Floats) -> tuple[Floats, Floats]:
        """At the nodes, and at the edges."""
        at_edges = np.concatenate(([0.0], (rate @ _WEIGHTS * self.widths[:, 0]).cumsum()))
        within = np.maximum(self.widths * (rate @ PARTIAL.T), 0.0)
        return np.minimum(at_edges[:-1, None] + within, at_edges[1:, None]), at_edges

    @cached_property
    def births(self) -> tuple[Floats, Floats]:
        """The integral of the birth rate, at the nodes and at the edges."""
        return self._cumulative(self.birth)

    def refined(self, growth: float, shown: float) -> "Life":
        """With panels across which no exponent that matters changes by more than about 1.

        Ages up to `shown` get a bounded number. The young ages that the integrals come from get all that they need.
        """
        life = self
        for ages in (shown, *[0.0] * _MOST_REFINEMENTS):
            parts = np.ceil(life._change(growth, ages).clip(1, _MOST_PARTS)).astype(np.int64)
            added = parts.sum() - len(parts)
            if not added or (life is not self and added > _MOST_ADDED):  # so many are the mark of a divergent integral
                break
            life = Life(self.population, distinct(subdivide(life.edges, parts), 0.0))
            if parts.max() < _MOST_PARTS:
                break
        return life

    def _change(self, growth: float, shown: float) -> Floats:
        least = self.hazard_at_edges + min(growth, 0.0) * self.edges
        matters = np.minimum(least[:-1], least[1:]) < 45 + max(0.0, np.interp(shown, self.edges, least))
        births, discounted = self.births[1], self.edges[:-1] * growth < 45 + shown * abs(growth)
        change = gaps(self.hazard_at_edges) + abs(growth) * self.widths[:, 0] * discounted
        return np.asarray((change + gaps(births) * (births[:-1] < 100)) * matters)

    @cached_property
    def fertility(self) -> Floats:
        return np.asarray(self.population.mean_litter * self.birth)

    @cached_property
    def lived(self) -> "Integral":
        return Integral(self, np.log(self.weights) - self.hazard)

    @cached_property
    def newborns(self) -> "Integral":
        return self.lived.times(self.fertility)

    @cached_property
    def parents_ages(self) -> "Integral":
        return self.newborns.times(self.ages)

    def growth_rate(self) -> float:
        """By Newton's method, on a logarithm that is convex and falling."""
        growth = 0.0
        for _ in range(200 if self.newborns.logarithm > -np.inf else 0):
            births = self.newborns.discounted(growth)
            mean_age = float(np.vdot(births.shares, self.ages))
            growth += (change := births.logarithm / mean_age)
            rounding = 1e-13 + 1e-14 * abs(growth) * mean_age
            if abs(births.logarithm) < rounding or abs(change) < 1e-14 * abs(growth):
                return growth
        return math.nan


class Integral:
    """Over a life, from the logarithm of each node's part, so that nothing overflows."""

    def __init__(self, life: Life, terms: Floats) -> None:
        self.life, self.terms, peak = life, terms, float(terms.max())
        parts = np.exp(terms - peak) if peak > -math.inf else np.zeros(terms.shape)
        total = float(parts.sum()) or 1.0
        self.logarithm, self.shares = peak + math.log(total), parts / total

    def times(self, factor: Floats) -> "Integral":
        with np.errstate(divide="ignore"):
            return Integral(self.life, self.terms + np.log(factor))

    def discounted(self, growth: float) -> "Integral":
        return Integral(self.life, self.terms - growth * self.life.ages) if growth else self

    def beyond(self, age: float) -> "Integral":
        return Integral(self.life, np.where(self.life.edges[1:, None] > age, self.terms, -np.inf))

    @cached_property
    def tail_share(self) -> float:
        """How much comes from the last half of the horizon."""
        life = self.life
        return 0.0 if life.ends else float(self.shares[life.ages > life.edges[-1] / 2].sum())


def lives_of(case: Case, marks: Floats) -> Callable[[int], Life]:
    """Gives the life up to ever further horizons."""
    population = case.population
    rates, edges = [rate for rate in population.rates[:2] if rate.uses("a")], [np.zeros(1)]

    def curves(ages: Floats) -> Floats:
        values = np.array([rate(a=ages) for rate in rates]).T
        return np.where(values >= 0, np.minimum(values, 1e100), 0.0)

    def life(extension: int) -> Life:
        while len(edges) < extension + 2:
            low = edges[-1][-1]
            high = min(population.max_age, low * _EXTENSION or 4 * max(marks[-1], case.end))
            known = np.concatenate([np.empty(0), *(rate.breaks("a", low, high, {}) for rate in rates)])
            knots = scan(curves, low, high, known).knots if rates else np.array([low, high])
            edges.append(np.concatenate((subdivide(knots, 2), subdivide(np.array([low, high]), 32))))
        return Life(population, distinct(np.concatenate((*edges, marks[marks < edges[-1][-1]])), 0.0))

    return life


@dataclass(frozen=True)
class Settled:
    life: Life
    growth: float
    stable: Integral  # the time lived, discounted at that rate
    renewing: Integral  # the newborns, likewise


def settle(case: Case, marks: Floats) -> Settled:
    """Extend the horizon until nothing that converges has a tail left."""
    lives, shown = lives_of(case, marks), marks[-1]
    for extension in range(_EXTENSIONS):
        coarse = lives(extension)
        life = coarse.refined(0.0, shown)
        growth = life.growth_rate()
        for _ in range(2 if abs(growth) * life.widths.max() > 1 else 0):
            life = coarse.refined(growth, shown)
            growth = life.growth_rate()
        rate = 0.0 if math.isnan(growth) else growth
        stable, renewing = life.lived.discounted(rate), life.newborns.discounted(rate)
        tails = [each.tail_share for each in (life.lived, life.parents_ages, renewing.beyond(marks[-2]), stable)]
        late = math.isnan(growth) and not case.population.birth.is_zero and life.hazard_at_edges[-1] < 700
        if life.ends or not life.sound.all() or (max(tails) < _NEGLIGIBLE and not late):
            break
    return Settled(life, growth, stable, renewing)
