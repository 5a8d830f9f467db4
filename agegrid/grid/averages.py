"""A model's rates, averaged over each cohort and step. A point sample would be first order on a jump."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, ragged, starts
from agegrid.case.case import Case
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH, level_variables
from agegrid.grid.quadrature import Nodes, cell_nodes, time_nodes
from agegrid.model.expression import Expression
from agegrid.model.rate import Rate
from agegrid.model.scan import PANEL_RULE, gauss

_CELLS_AT_ONCE = 10_000
_VALUES_AT_ONCE = 1_000_000
_PAIR_RULE = gauss(3)
# A cohort is spent once it has lost this many factors of e.
_SPENT = 60.0


@dataclass(frozen=True)
class Rates:
    """Rates for some levels and cohorts."""

    each: Floats  # per individual: [BIRTH or DEATH, level, cohort]
    arrival: Floats  # per level: immigration, and pair births if they ignore age
    pair: Floats | None  # per pair, if that depends on age: [level, cohort, cohort]


class Averages:
    """Gives the rates of one grid's steps, which must be asked for in order."""

    def __init__(self, case: Case, cohorts: Cohorts) -> None:
        self.case, self.cohorts, self.population = case, cohorts, case.population
        self._steps = _NodeCache(
            case, cohorts, cohorts.times[:-1], cohorts.times[1:], np.arange(cohorts.steps) + 1
        )
        self._reports = np.array(sorted(cohorts.reports))
        times = cohorts.times[self._reports]
        self._instants = _NodeCache(case, cohorts, times, times, self._reports)
        self._levels: _Levels | None = None
        # The factors of e that each cohort has lost at least, before the latest step and during it.
        self._step, self._lost_before, self._losing = -1, np.zeros(len(cohorts)), np.zeros(len(cohorts))

    def during(self, step: int, counts: Ints, first: int = 0, occupied: Bools | bool = True) -> Rates:
        """The means over a step, for levels with these counts of each kind and for cohorts from `first` on.

        A bad rate is an error in the `occupied` levels, if the population can reach them.
        """
        start, stop = self.cohorts.times[step : step + 2]
        cohort = np.arange(first, self.cohorts.count_after(step + 1))
        rates = self._rates(self._steps, step, cohort, start, stop, counts, occupied)
        if self.population.uses("a"):
            self._slow_the_doomed(step, rates, cohort, counts)
        return rates

    def after(self, steps: int, counts: Ints, first: int = 0) -> Rates:
        """The rates at the output time that follows this many steps. A hazard may be infinite at an instant."""
        time, index = self.cohorts.times[steps], int(np.searchsorted(self._reports, steps))
        cohort = np.arange(first, self.cohorts.count_after(steps))
        return self._rates(self._instants, index, cohort, time, time, counts, None)

    def _rates(
        self,
        cache: "_NodeCache",
        interval: int,
        cohort: Ints,
        start: float,
        stop: float,
        counts: Ints,
        occupied: Bools | bool | None,
    ) -> Rates:
        population = self.population
        if self._levels is None or self._levels.counts is not counts:
            self._levels = _Levels(self.case, counts)
        levels = self._levels
        levels.time, levels.occupied = start, occupied
        times, weights = np.array([stop]), np.ones(1)
        if population.uses("t"):
            times, weights = time_nodes(start, stop, self.case.survey.times.knots, PANEL_RULE)

        def mean_in_time(rate: Rate, fewest: int) -> Floats:
            return levels.mean(
                rate, fewest, {"t": times}, lambda values: (values * weights).sum(1, keepdims=True)
            )

        each, arrival, pair = np.zeros((2, len(counts), len(cohort))), np.zeros(len(counts)), None
        for index, rate in ((BIRTH, population.birth), (DEATH, population.death)):
            if rate.is_zero or (index == DEATH and occupied is None):
                continue
            if not rate.uses("a"):
                each[index] = mean_in_time(rate, 1)
            elif len(cohort) and (product := cache.separated(rate, interval, cohort[0], levels)) is not None:
                each[index] = product
            elif len(cohort):
                at = cache.nodes(interval, cohort[0])
                point = {"a": at.age, "t": at.time}
                each[index] = levels.mean(
                    rate, 1, point, lambda values, at=at: at.totals(values, len(cohort))
                )
        if not population.immigration.is_zero:
            arrival += mean_in_time(population.immigration, 0)[:, 0]
        if population.pair_birth.uses("a", "a2"):
            pair = self._pair_means(levels, cohort, start, stop)
        elif not population.pair_birth.is_zero:
            arrival += (mean_in_time(population.pair_birth, 2) * levels.size * (levels.size - 1) / 2)[:, 0]
        return Rates(each, arrival, pair)

    def _pair_means(self, levels: "_Levels", cohort: Ints, start: float, stop: float) -> Floats:
        count, survey = len(cohort), self.case.survey
        sums, measure = np.zeros((len(levels.size), count * count)), np.zeros(count * count)
        for time, weight in zip(*time_nodes(start, stop, survey.times.knots, _PAIR_RULE), strict=True):
            instant = np.full(count, time)
            at = cell_nodes(self.cohorts, cohort, instant, instant, survey.ages.knots, None, _PAIR_RULE)
            points = len(at.age)

            def totals(values: Floats, at: Nodes = at, points: int = points) -> Floats:
                table = np.broadcast_to(values, (len(values), points * points)).reshape(
                    len(values), points, points
                )
                return at.totals(at.totals(table, count).swapaxes(1, 2), count).reshape(len(values), -1)

            point = {"a": np.repeat(at.age, points), "a2": np.tile(at.age, points), "t": np.array([time])}
            sums += weight * levels.mean(self.population.pair_birth, 2, point, totals)
            measure += weight * totals(np.ones((1, 1)))[0]
        return (sums / np.where(measure > 0, measure, 1.0)).reshape(len(sums), count, count)

    def _slow_the_doomed(self, step: int, rates: Rates, cohort: Ints, counts: Ints) -> None:
        """Scale down the rates of cohorts that cannot outlive the step, which would only make it stiff."""
        if step != self._step:
            self._step, self._lost_before = step, self._lost_before + self._losing
        start, stop = self.cohorts.times[step : step + 2]
        loss = rates.each[DEATH] + rates.each[BIRTH] if self.population.fission else rates.each[DEATH]
        loss = loss[counts.any(axis=1)]
        if not len(loss):
            return
        loss = np.where(self.cohorts.latest[cohort] <= start, loss.min(axis=0) * (stop - start), 0.0)
        self._losing[cohort] = loss
        left = np.maximum(_SPENT - self._lost_before[cohort], 0.0)
        if (loss > left).any():
            scale = np.where(loss > left, left / np.maximum(loss, 1e-300), 1.0)
            rates.each[...] *= scale
            if rates.pair is not None:
                rates.pair[...] *= np.minimum.outer(scale, scale)


class _Levels:
    """Evaluates rates for many levels at many points, a few levels at a time."""

    time = 0.0
    occupied: Bools | bool | None = True  # where a bad rate is an error; None at an instant, where none is

    def __init__(self, case: Case, counts: Ints) -> None:
        self.case, self.counts, self.variables = case, counts, level_variables(counts)
        self.size = self.variables["n"]
        self._factors: dict[Rate, Floats | None] = {}

    def factors(self, rate: Rate, expressions: list[Expression]) -> Floats | None:
        """[level, term], or None if any is not a sound rate itself."""
        if rate not in self._factors:
            with np.errstate(all="ignore"):
                columns = [
                    np.where(self.size > 0, each.evaluate(self.variables), 0.0) for each in expressions
                ]
            self._factors[rate] = _if_sound(np.hstack(columns))
        return self._factors[rate]

    def mean(
        self, rate: Rate, fewest: int, point: dict[str, Floats], reduce: Callable[..., Floats]
    ) -> Floats:
        """One row of reduced values per level. The rate is 0 in levels of fewer than `fewest` individuals."""
        point = {name: values[None] for name, values in point.items()}
        needed = self.size >= fewest
        if not rate.uses(*self.variables):
            return np.where(needed, reduce(self._values(rate, point, needed, slice(None))), 0.0)
        rows = np.flatnonzero(needed)
        at_once = max(1, _VALUES_AT_ONCE // max(1, *(values.size for values in point.values())))
        batches = [rows[first : first + at_once] for first in range(0, max(1, len(rows)), at_once)]
        parts = [
            reduce(
                self._values(
                    rate, point | {name: v[batch] for name, v in self.variables.items()}, needed, batch
                )
            )
            for batch in batches
        ]
        means = np.zeros((len(needed), parts[0].shape[1]))
        means[rows] = np.concatenate(parts)
        return means

    def _values(self, rate: Rate, point: dict[str, Floats], needed: Bools, rows: Ints | slice) -> Floats:
        values = np.atleast_2d(rate(**point))
        if values.size == 0 or (values.min() >= 0 and values.max() < np.inf):
            return values
        if self.occupied is None:
            return np.where(values >= 0, values, 0.0)
        reached = (
            needed
            & self.case.survey.reach.can_occur(self.size, self.time)
            & np.reshape(self.occupied, (-1, 1))
        )
        return np.atleast_2d(
            rate.checked(bool(reached.any()) if isinstance(rows, slice) else reached[rows], **point)
        )


class _NodeCache:
    """Builds the nodes of many intervals at once, because NumPy is slow on a few."""

    def __init__(self, case: Case, cohorts: Cohorts, start: Floats, stop: Floats, steps_begun: Ints) -> None:
        self.case, self.cohorts = case, cohorts
        self.timed = any(rate.uses("a") and rate.uses("t") for rate in case.population.rates[:2])
        self.start, self.stop = start, stop
        self.counts = np.minimum(len(self.cohorts), self.cohorts.founder_count + steps_begun)
        self.held = range(0)
        self._terms: dict[Rate, list[tuple[Expression, Expression]] | None] = {}

    def nodes(self, interval: int, first: int) -> Nodes:
        cells = self._cells(interval, first)
        return self.all.part(cells.start, cells.stop)

    def separated(self, rate: Rate, interval: int, first: int, levels: _Levels) -> Floats | None:
        """A rate's means, if it is a sum of sound factors in the size times ones in age and time.

        Most rates are, and then every level and step shares one quadrature.
        """
        if rate not in self._terms:
            self._terms[rate] = (
                rate.expression.separated(frozenset(levels.variables)) if rate.expression else None
            )
        cells, terms = self._cells(interval, first), self._terms[rate]
        if terms is None or (factors := levels.factors(rate, [term[0] for term in terms])) is None:
            return None
        if rate not in self._means:
            point = {"a": self.all.age, "t": self.all.time}
            with np.errstate(all="ignore"):
                values = _if_sound(np.array([term[1].evaluate(point) + 0 * self.all.age for term in terms]))
            self._means[rate] = None if values is None else self.all.totals(values, self.offsets[-1])
        return None if (means := self._means[rate]) is None else factors @ means[:, cells]

    def _cells(self, interval: int, first: int) -> slice:
        if interval not in self.held:
            counts = np.maximum(self.counts[interval:] - first, 0)
            counts = counts[: 1 + np.searchsorted(np.cumsum(counts), _CELLS_AT_ONCE)]
            self.held, self.first, self.offsets = (
                range(interval, interval + len(counts)),
                first,
                starts(counts),
            )
            which, cohort = ragged(counts)
            survey, times = self.case.survey, (self.start[which + interval], self.stop[which + interval])
            time_knots = survey.times.knots if self.timed else None
            self.all = cell_nodes(
                self.cohorts, cohort + first, *times, survey.ages.knots, time_knots
            ).normalised()
            self._means: dict[Rate, Floats | None] = {}
        place = interval - self.held.start
        return slice(self.offsets[place] + first - self.first, self.offsets[place + 1])


def _if_sound(values: Floats) -> Floats | None:
    return values if values.size == 0 or (values.min() >= 0 and values.max() < np.inf) else None
