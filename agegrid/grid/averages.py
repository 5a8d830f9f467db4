"""A model's rates, averaged over each cohort and step. A point sample would be first order on a jump."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.grid.cell_means import CellMeans, weighs_founders
from agegrid.grid.cohorts import UNLIMITED, Cohorts
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.lattice import Lattice
from agegrid.grid.level_rates import LevelRates, if_sound
from agegrid.grid.local_rates import LocalRate, sampled, separated
from agegrid.grid.quadrature import Nodes, cell_nodes, time_nodes
from agegrid.model.habitat import AXES
from agegrid.model.rate import Rate
from agegrid.model.scan import PANEL_RULE, gauss

_PAIR_RULE = gauss(3)
# A cohort is spent once it has lost this many factors of e.
_SPENT = 60.0


@dataclass(frozen=True)
class Rates:
    """Rates for some levels and cohorts."""

    each: Floats  # per individual: [BIRTH or DEATH, level, cohort]
    arrival: Floats  # per level: immigration, and pair births if they ignore age
    pair: Floats | None  # per pair, if pairs differ: [level, cohort, cohort]
    local: dict[int, LocalRate] = field(
        default_factory=dict
    )  # those of `each` that depend on position, and are 0 there

    @classmethod
    def of_deaths(cls, hazard: Floats, levels: int) -> "Rates":
        """By place, from a hazard [cohort, cell] that is the same in every level."""
        each = np.zeros((2, levels, hazard.size))
        each[DEATH] = hazard.ravel()
        return cls(each, np.zeros(levels), None)

    def by_cell(self, cells: int, cohorts: slice = slice(None)) -> Floats:
        """`each` with a last axis for the cell."""
        each = self.each[:, :, cohorts, None]
        if cells > 1 or self.local:
            each = np.repeat(each, cells, axis=3)
        for index, rate in self.local.items():
            each[index] = rate(cohorts)
        return each

    def by_place(self, cells: int) -> "Rates":
        """With `each` for every cohort and cell, along one axis."""
        if cells == 1 and not self.local:
            return self
        return Rates(self.by_cell(cells).reshape(2, len(self.arrival), -1), self.arrival, self.pair)


class Steady(NamedTuple):
    """Rates that only move on by one age with each step, for the cohorts from `first` on."""

    each: Floats  # [BIRTH or DEATH, age], the oldest first
    birth_at_end: Floats | None  # of a step, if that serves every cohort
    first: int
    place: int  # of that cohort among the ages, in step 0


NOT_STEADY = Steady(np.empty((2, 0)), None, UNLIMITED, 0)


class Averages:
    """Gives the rates of one grid's steps, which must be asked for in order.

    Most rates are sums of factors in size and time times factors in age. Then one quadrature serves every level.
    """

    def __init__(self, case: Case, cohorts: Cohorts) -> None:
        self.case, self.cohorts, self.population = case, cohorts, case.population
        self._lattice = Lattice(cohorts, case.survey.ages.knots)
        self._age_terms = {rate: partial(_age_terms, rate) for rate in self.population.rates[:2]}
        self._levels: LevelRates | None = None
        self._lost_at_most = 0.0
        # The factors of e that each cohort has lost at least, before the latest step and during it.
        self._step, self._lost_before, self._losing = -1, np.zeros(len(cohorts)), np.zeros(len(cohorts))

    @cached_property
    def _steps(self) -> CellMeans:
        return CellMeans(self.case, self.cohorts, self._lattice)

    @cached_property
    def _instants(self) -> CellMeans:
        return CellMeans(self.case, self.cohorts, self._lattice, np.array(sorted(self.cohorts.reports)))

    def during(self, step: int, counts: Ints | Floats, first: int = 0, occupied: Bools | bool = True) -> Rates:
        """The means over a step, for levels with these counts of each kind and for cohorts from `first` on.

        A bad rate is an error in the `occupied` levels, if the population can reach them.
        """
        return self._rates(self._steps, step, counts, first, occupied)

    def after(self, steps: int, counts: Ints | Floats, first: int = 0) -> Rates:
        """The birth rates at the output time that follows this many steps. They may be infinite at an instant."""
        return self._rates(self._instants, int(self._instants.steps_begun.searchsorted(steps)), counts, first, None)

    def steady(self) -> Steady:
        """For rates that ignore size."""
        rates, first = self.population.rates[:2], self._lattice.first_in_a_row
        if first == len(self.cohorts) or any(rate.variables not in ((), ("a",)) for rate in rates):
            return NOT_STEADY
        each = np.empty((2, 2, self.cohorts.steps - self.cohorts.born[first]))
        for row, rate in zip(each, rates, strict=True):
            means = self._lattice.means(self._age_terms[rate]) if rate.uses("a") else if_sound(rate()[None, None, None])
            if means is None:
                return NOT_STEADY
            row[:, ::-1] = means[:, 0, : row.shape[1]]
        return Steady(
            each[:, 0], None if first or weighs_founders(self.case) else each[BIRTH, 1], first, self.cohorts.steps - 1
        )

    def tables(self, most: int = UNLIMITED) -> Iterator[tuple[range, Rates]]:
        """For rates that ignore size: a few steps at a time, with steps in the place of levels.

        They are for the oldest cohorts, up to `most` of them.
        """
        if not most and self.population.immigration.is_zero:
            yield (
                range(self.cohorts.steps),
                Rates(np.empty((2, self.cohorts.steps, 0)), np.zeros(self.cohorts.steps), None),
            )
            return
        step, one = 0, np.ones((1, 1), dtype=np.int64)
        cells = CellMeans(self.case, self.cohorts, self._lattice, most=most)
        while step < self.cohorts.steps:
            steps = cells.hold(step, 0)
            each, step = np.zeros((2, len(steps), cells.counts[steps[-1]])), steps.stop
            times = cells.start[steps.start : steps.stop], cells.stop[steps.start : steps.stop]
            levels = (
                [self._at(one, start, stop, True) for start, stop in zip(*times, strict=True)]
                if self.population.uses("t")
                else []
            )
            levels = levels or [self._at(one, 0.0, self.case.end, True)]
            for index, rate in ((BIRTH, self.population.birth), (DEATH, self.population.death)):
                factors = [level.factors(rate) for level in levels]
                means = None if any(row is None for row in factors) else cells.means(self._age_terms[rate])
                if means is not None:
                    by_step = np.concatenate([row for row in factors if row is not None]).T
                    np.einsum("ts,tsc->sc", by_step, means, out=each[index])
                    continue
                for row, interval in enumerate(steps):
                    level = levels[row if len(levels) > 1 else 0]
                    each[index, row, : cells.counts[interval]] = self._sampled(rate, cells, interval, 0, level)
            arrival = np.zeros(len(steps))
            if not self.population.immigration.is_zero:
                arrival += np.concatenate([level.mean_in_time(self.population.immigration, 0) for level in levels])
            yield steps, Rates(each, arrival, None)

    def _at(self, counts: Ints | Floats, start: float, stop: float, occupied: Bools | bool | None) -> LevelRates:
        levels = self._levels
        if levels is None or levels.counts is not counts or self.population.uses("t"):
            times = (
                time_nodes(start, stop, self.case.survey.times.knots, PANEL_RULE) if self.population.uses("t") else None
            )
            levels = self._levels = LevelRates(self.case, counts, start, times)
        levels.occupied = occupied
        return levels

    def _rates(
        self,
        cells: CellMeans,
        interval: int,
        counts: Ints | Floats,
        first: int,
        occupied: Bools | bool | None,
    ) -> Rates:
        population, start, stop = self.population, cells.start[interval], cells.stop[interval]
        levels, count = self._at(counts, start, stop, occupied), cells.counts[interval]
        each, arrival, pair = np.zeros((2, len(counts), count - first)), np.zeros(len(counts)), None
        local = {}
        for index, rate in ((BIRTH, population.birth), (DEATH, population.death)):
            if rate.is_zero or count == first or (index == DEATH and occupied is None):
                continue
            if rate.uses(*AXES):
                local[index] = self._local(rate, cells, interval, first, levels)
                continue
            if not rate.uses("a"):
                each[index] = levels.mean_in_time(rate, 1)[:, None]
                continue
            row = interval - cells.hold(interval, first).start
            if (factors := levels.factors(rate)) is not None and (
                means := cells.means(self._age_terms[rate])
            ) is not None:
                each[index] = factors @ means[:, row, first - cells.first : count - cells.first]
            else:
                each[index] = self._sampled(rate, cells, interval, first, levels)
        if not population.immigration.is_zero:
            arrival += levels.mean_in_time(population.immigration, 0)
        if population.pair_birth.uses("a", "a2"):
            pair = self._pair_means(levels, np.arange(first, count), start, stop)
        elif population.pairs_differ and occupied is not None:
            pair = levels.mean_in_time(population.pair_birth, 2)[:, None, None] * np.ones((count - first,) * 2)
        elif not population.pair_birth.is_zero:
            arrival += levels.mean_in_time(population.pair_birth, 2) * levels.pairs
        return Rates(each, arrival, pair, local)

    def _local(self, rate: Rate, ages: CellMeans, interval: int, first: int, levels: LevelRates) -> LocalRate:
        cells = self.cohorts.cells
        assert cells is not None
        if (factors := levels.cell_factors(rate, cells)) is not None:
            if not rate.uses("a"):
                return separated(factors, np.ones((1, ages.counts[interval] - first)))
            row = interval - ages.hold(interval, first).start
            if (means := ages.means(self._age_terms[rate])) is not None:
                return separated(factors, means[:, row, first - ages.first : ages.counts[interval] - ages.first])
        return sampled(rate, levels, cells, ages, interval, first)

    def _sampled(self, rate: Rate, cells: CellMeans, interval: int, first: int, levels: LevelRates) -> Floats:
        cohort = np.arange(first, cells.counts[interval])
        at = cells.nodes(interval, cohort, rate.uses("t"))
        return levels.mean(rate, 1, {"a": at.age, "t": at.time}, lambda values: at.totals(values, len(cohort)))

    def _pair_means(self, levels: LevelRates, cohort: Ints, start: float, stop: float) -> Floats:
        count, survey = len(cohort), self.case.survey
        sums, measure = np.zeros((len(levels.counts), count * count)), np.zeros(count * count)
        for time, weight in zip(*time_nodes(start, stop, survey.times.knots, _PAIR_RULE), strict=True):
            instant = np.full(count, time)
            at = cell_nodes(self.cohorts, cohort, instant, instant, survey.ages.knots, None, _PAIR_RULE)
            point = {
                "a": np.repeat(at.age, len(at.age)),
                "a2": np.tile(at.age, len(at.age)),
                "t": np.array([time]),
            }
            sums += weight * levels.mean(self.population.pair_birth, 2, point, partial(_pair_totals, at, count))
            measure += weight * _pair_totals(at, count, np.ones((1, 1)))[0]
        return (sums / np.where(measure > 0, measure, 1.0)).reshape(len(sums), count, count)

    def tamed(self, step: int, counts: Ints, first: int = 0, occupied: Bools | bool = True) -> Rates:
        """`during` by place, scaled down for cohorts that cannot outlive the step and only make it stiff."""
        cells = self.cohorts.cell_count
        rates = self.during(step, counts, first, occupied).by_place(cells)
        if not self.population.uses("a"):
            return rates
        start, stop = self.cohorts.times[step : step + 2].tolist()
        # Until the fastest rates add up to this, nothing needs to be kept track of.
        self._lost_at_most += 2 * rates.each.max(initial=0.0) * (stop - start)
        if self._lost_at_most < _SPENT or not (inhabited := counts.any(axis=1)).any():
            return rates
        if step != self._step:
            self._step, self._lost_before = step, self._lost_before + self._losing
        cohort = slice(first, first + rates.each.shape[2] // cells)
        loss = rates.each[DEATH] + rates.each[BIRTH] if self.population.fission else rates.each[DEATH]
        least = loss[inhabited].min(axis=0).reshape(-1, cells).min(axis=1)
        loss = self._losing[cohort] = least * (stop - start) * (self.cohorts.latest[cohort] <= start)
        left = np.maximum(_SPENT - self._lost_before[cohort], 0.0)
        if (loss > left).any():
            scale = np.where(loss > left, left / np.maximum(loss, 1e-300), 1.0)
            rates.each[...] *= np.repeat(scale, cells)
            if rates.pair is not None:
                rates.pair[...] *= np.minimum.outer(scale, scale)
        return rates


def _age_terms(rate: Rate, ages: Floats) -> Floats | None:
    assert rate.terms is not None
    values = np.empty((len(rate.terms), len(ages)))
    for row, (_, by_age) in zip(values, rate.terms, strict=True):
        row[:] = by_age(a=ages)
    return if_sound(values)


def _pair_totals(at: Nodes, count: int, values: Floats) -> Floats:
    table = np.broadcast_to(values, (len(values), len(at.age) ** 2)).reshape(len(values), len(at.age), len(at.age))
    return at.totals(at.totals(table, count).swapaxes(1, 2), count).reshape(len(values), count * count)
