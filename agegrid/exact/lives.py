"""Survival along a life whose rates ignore everyone else, and where that leaves the founders."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Floats, Ints, subdivide
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.quadrature import antiderivative, cell_of, rule, totals
from agegrid.exact.traits import depends, independent, values
from agegrid.model.founders import AgeDistribution
from agegrid.model.scan import scan

_MOST_NODES = 1.5e7
_CHUNK = 200_000


def density_knots(spread: AgeDistribution) -> Floats:
    """Points between which the founders' age density is smooth."""
    return scan(lambda ages: spread.pdf(ages)[:, None], spread.low, spread.high, spread.breaks).knots


class Lives:
    """The integrals of one case, by Gauss rules of one order.

    The founders are in groups of like individuals: single founders first, then pairs of twins.
    """

    def __init__(self, case: Case, order: int) -> None:
        if not independent(case):
            raise Refusal("this form needs rates that ignore the population, and no pair births.")
        if case.survey.moving_breaks:
            raise Refusal("this form needs rates whose jumps and kinks stay at one age or one time.")
        self.case, self.population, self.order, self._nodes = case, case.population, order, 0.0
        founders = case.population.founders
        ages, counts = np.unique(founders.ages if isinstance(founders.ages, tuple) else [], return_counts=True)
        singles = counts if len(ages) != 1 and not founders.spread else [founders.count]
        self.counts: Floats = np.concatenate((singles, np.full(len(founders.twins), 2.0)))
        self.twin = np.arange(len(self.counts)) >= len(singles)
        self.poisson = founders.poisson & ~self.twin
        self._exact_ages = np.concatenate((ages, founders.twins))
        self._exits = [self.population.death, *[self.population.birth] * self.population.fission]

    def spend(self, nodes: float) -> None:
        self._nodes += nodes
        if self._nodes > _MOST_NODES:
            raise Refusal("this form would take too long on this case. Use a solver, or shorten the run.")

    def _exit_rate(self, **point: ArrayLike) -> Floats:
        return np.asarray(sum(values(rate, **point) for rate in self._exits))

    @cached_property
    def _exposure(self) -> Callable[[Floats, Floats, Floats], Floats]:
        survey = self.case.survey
        if not any(depends(rate, "t") for rate in self._exits):
            by_age = antiderivative(lambda a: self._exit_rate(a=a), subdivide(survey.ages.knots, 4), self.order)
            return lambda age, time, span: by_age(age + span) - (by_age(age) if age.any() else 0)
        if not any(depends(rate, "a") for rate in self._exits):
            by_time = antiderivative(lambda t: self._exit_rate(t=t), subdivide(survey.times.knots, 4), self.order)
            return lambda age, time, span: by_time(time + span) - by_time(time)
        return self._along_lines

    def _along_lines(self, age: Floats, time: Floats, span: Floats) -> Floats:
        ages, times = self.case.survey.ages.knots, self.case.survey.times.knots
        exposure, step = np.zeros(len(age)), 1 + _CHUNK // (len(ages) + len(times))
        for first in range(0, len(age), step):
            a, t, length = (array[first : first + step] for array in (age, time, span))
            row, since, weight = rule(0, length, [ages - a[:, None], times - t[:, None]], self.order // 2 + 1)
            self.spend(len(row) / 4)
            rates = self._exit_rate(a=a[row] + since, t=t[row] + since)
            exposure[first : first + step] = totals(row, weight * rates, len(a))
        return exposure

    def survival(self, age: ArrayLike, time: ArrayLike, span: ArrayLike) -> Floats:
        """U = exp(−∫₀^span γ(age + s, time + s) ds), where γ is death, plus fission. It is 0 from max_age."""
        a, t, length = np.broadcast_arrays(*(np.asarray(array, dtype=float) for array in (age, time, span)))
        self.spend(a.size + 2000)
        alive = a + length < self.population.max_age * (1 - 1e-14)
        return np.asarray(alive * np.exp(-np.maximum(self._exposure(a, t, length), 0)))

    def fertility(self, ages: Floats, times: Floats) -> Floats:
        """Newborns per individual per unit time."""
        return self.population.mean_litter * values(self.population.birth, a=ages, t=times)

    @cached_property
    def age_knots(self) -> Floats:
        """Ages between which both the rates and a newborn's survival are smooth."""
        end, knots = self.case.end, self.case.survey.ages.knots
        ages = np.unique(np.append(np.geomspace(1e-9 * end, end, 120), np.linspace(0, end, 120)))
        ages = ages[ages < self.population.max_age]
        exposure = np.maximum.accumulate(self._exposure(0 * ages, 0 * ages, ages))
        steep = np.interp(np.arange(2.0, min(exposure[-1], 60), 2), exposure, ages)
        # These rules are of a higher order than the survey's, so need fewer panels towards a singular birth.
        early = knots[(knots > 0) & (knots < 1e-6 * end)]
        early = early[np.unique(np.floor(np.log(early)), return_index=True)[1]]
        kept = early, knots[knots >= 1e-6 * end], self.case.survey.ages.breaks
        return np.unique(np.concatenate((*kept, steep, np.linspace(0, knots[-1], 5))))

    @cached_property
    def _density_knots(self) -> Floats:
        assert self.population.founders.spread
        return density_knots(self.population.founders.spread)

    def founders(self, times: Floats, cuts: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Nodes for g(a) U(a, a + t) da, for one founder a group: their time, group, present age and mass."""
        spread = self.population.founders.spread
        row, group = np.divmod(np.arange(len(times) * len(self._exact_ages)), max(1, len(self._exact_ages)))
        start, mass = self._exact_ages[group], np.ones(len(row))
        if spread:
            shifted = np.append(self.age_knots, cuts) - times[:, None]
            high = np.minimum(spread.high, self.population.max_age - times)
            drawn, age, weight = rule(spread.low, high, [self._density_knots, self.age_knots, shifted], self.order)
            row, group = np.append(row, drawn), np.append(group + 1, 0 * drawn)
            start, mass = np.append(start, age), np.append(mass, weight * spread.pdf(age))
        return row, group, start + times[row], mass * self.survival(start, 0, times[row])

    def founder_cells(self) -> Floats:
        """The chance that one founder is alive and in each age cell, as [group, time, cell]."""
        edges, times, groups = self.case.age_edges, self.case.times, len(self.counts)
        self.spend(groups * len(times) * len(edges))
        chances = np.zeros((groups, len(times), len(edges) - 1))
        exact = self.twin | (self.population.founders.spread is None)
        for index, time in enumerate(times):
            _, group, age, mass = self.founders(np.array([time]), edges)
            np.add.at(chances[:, index], (group, cell_of(age, edges, exact[group])), mass)
        return chances

    def newborns(self, times: Floats, births: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Nodes for U(0, a) da over those born in the run: their time, age, time of birth and mass.

        `births` are the times of birth between which the flux is smooth.
        """
        oldest, now, ages = (
            np.minimum(times, self.population.max_age),
            times[:, None],
            np.append(self.age_knots, cuts),
        )
        # Rates may be singular at age 0 and the flux at time 0, so measure each half from its own end.
        young, age, near = rule(0, np.minimum(times / 2, oldest), [ages, now - births], self.order)
        old, born, far = rule(times - oldest, times / 2, [now - ages, births], self.order)
        age, born = np.append(age, times[old] - born), np.append(times[young] - age, born)
        return np.append(young, old), age, born, np.append(near, far) * self.survival(0, born, age)

    def newborn_cells(self, flux: Callable[[Floats], Floats], births: Floats, together: int = 1) -> Floats:
        """∫ flux(t − a) U(0, a)^together da over each age cell, as [time, cell]."""
        edges, rows = self.case.age_edges, []
        for time in self.case.times:
            _, age, born, mass = self.newborns(np.array([time]), births, edges)
            if together > 1:
                mass = mass * self.survival(0, born, age) ** (together - 1)
            rows.append(totals(cell_of(age, edges, False), mass * flux(born), len(edges) - 1))
        return np.array(rows)

    def immigration(self, times: Floats) -> Floats:
        return values(self.population.immigration, t=times)

    @cached_property
    def birth_knots(self) -> Floats:
        """Times of birth between which immigration and a newborn's survival are smooth."""
        survey = self.case.survey
        corners = np.subtract.outer(survey.times.breaks, survey.ages.breaks).ravel()
        return np.append(survey.times.knots, corners[corners > 0])
