"""Quadrature over a whole life, however far it reaches beyond the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from agegrid.arrays import Floats, subdivide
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


def why_no_summaries(population: Population) -> str | None:
    if not population.pair_birth.is_zero:
        return "model.pair_birth is set"
    others = [f"{rate.key} uses {name}" for rate in population.rates[:2] for name in rate.variables if name != "a"]
    return others[0] if others else population.position_effect


class Life:
    """Rates and their integrals at Gauss nodes, on panels from age 0 to some horizon."""

    def __init__(self, population: Population, edges: Floats) -> None:
        self.population, self.edges, self.widths = population, edges, np.diff(edges)[:, None]
        self.ages, self.weights = edges[:-1, None] + self.widths * _NODES, self.widths * _WEIGHTS
        self.birth, death = (np.broadcast_to(rate(a=self.ages), self.ages.shape) for rate in population.rates[:2])
        self.sound = np.asarray(((self.birth >= 0) & (death >= 0) & (self.birth < np.inf)).all(axis=1))
        self.birth, self.death = (np.where(rate >= 0, rate, 0.0).clip(max=1e100) for rate in (self.birth, death))
        self.hazard, self.hazard_at_edges = self.cumulative(self.death + population.fission * self.birth)
        self.ends = edges[-1] >= population.max_age

    def cumulative(self, rate: Floats) -> tuple[Floats, Floats]:
        at_edges = np.append(0.0, np.cumsum((rate * self.weights).sum(axis=1)))
        return np.clip(
            at_edges[:-1, None] + self.widths * (rate @ PARTIAL.T), at_edges[:-1, None], at_edges[1:, None]
        ), at_edges

    def refined(self, growth: float, shown: float) -> "Life":
        """With panels across which no exponent that matters changes by more than about 1."""
        least = self.hazard_at_edges + min(growth, 0.0) * self.edges
        matters = np.minimum(least[:-1], least[1:]) < 45 + max(0.0, np.interp(shown, self.edges, least))
        births = self.cumulative(self.birth)[1]
        change = np.diff(self.hazard_at_edges) + abs(growth) * self.widths[:, 0] * (
            self.edges[:-1] * growth < 45 + shown * abs(growth)
        )
        parts = (
            np.ceil((change + np.diff(births) * (births[:-1] < 100)).clip(1, 300) * matters).clip(1).astype(np.int64)
        )
        return self if parts.max() == 1 else Life(self.population, subdivide(self.edges, parts))

    def log_terms(self, factor: Floats | float, growth: float) -> Floats:
        """The logarithm of each node's part in the integral of factor * S * exp(-growth * a)."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(factor * self.weights) - self.hazard - growth * self.ages)

    def log_integral(self, factor: Floats | float, growth: float = 0.0) -> float:
        terms = self.log_terms(factor, growth)
        peak = terms.max()
        return float(peak + np.log(np.exp(terms - peak).sum())) if peak > -np.inf else -math.inf

    def tail_share(self, factor: Floats | float, growth: float = 0.0, beyond: float = 0.0) -> float:
        """How much of an integral from some age on comes from the last half of the horizon."""
        terms = self.log_terms(factor, growth)[self.edges[1:] > beyond]
        if self.ends or not terms.size or terms.max() == -np.inf:
            return 0.0
        parts = np.exp(terms - terms.max())
        return float(parts[self.ages[self.edges[1:] > beyond] > self.edges[-1] / 2].sum() / parts.sum())

    @cached_property
    def fertility(self) -> Floats:
        return self.population.mean_litter * self.birth

    def growth_rate(self) -> float:
        """By Newton's method, on a logarithm that is convex and falling."""
        growth, undiscounted, ages = 0.0, self.log_terms(self.fertility, 0.0).ravel(), self.ages.ravel()
        for _ in range(200 if undiscounted.max() > -np.inf else 0):
            terms = undiscounted - growth * ages
            parts = np.exp(terms - terms.max())
            level = terms.max() + math.log(parts.sum())
            growth += (change := float(level * parts.sum() / (parts @ ages)))
            if abs(level) < 1e-13 * (1 + abs(growth * self.edges[-1]) * 1e-2) or abs(change) < 1e-14 * abs(growth):
                return growth
        return math.nan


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
            edges.append(np.union1d(subdivide(knots, 2), np.linspace(low, high, 33)))
        joined = np.unique(np.concatenate(edges))
        return Life(population, np.union1d(joined, marks[marks < joined[-1]]))

    return life


@dataclass(frozen=True)
class Settled:
    life: Life
    growth: float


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
        tails = (
            life.tail_share(1.0),
            life.tail_share(life.fertility * life.ages),
            life.tail_share(life.fertility, rate, marks[-2]),
            life.tail_share(1.0, rate),
        )
        late = math.isnan(growth) and not case.population.birth.is_zero and life.hazard_at_edges[-1] < 700
        if life.ends or not life.sound.all() or (max(tails) < _NEGLIGIBLE and not late):
            break
    return Settled(life, growth)
