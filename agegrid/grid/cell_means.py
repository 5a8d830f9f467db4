"""Means of functions of age over the cells of a grid, a cell being one cohort during one interval."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats, Ints, starts
from agegrid.case.case import Case
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.quadrature import Nodes, cell_nodes

# Gives a row of values for each term of a rate, or None if any is not a sound rate itself.
Terms = Callable[[Floats], Floats | None]

_CELLS_AT_ONCE, _LATTICE_CELLS_AT_ONCE = 8_000, 400_000
_NO_CELLS = np.nonzero(np.zeros((0, 0)))


class CellMeans:
    """Works on many intervals at once, because NumPy is slow on a few.

    Where cohorts and steps all have one width, a cell's mean depends only on its age, so one row serves all.
    """

    def __init__(self, case: Case, cohorts: Cohorts, start: Floats, stop: Floats, steps_begun: Ints) -> None:
        self.case, self.cohorts, self.start, self.stop = case, cohorts, start, stop
        self.counts = np.minimum(len(cohorts), cohorts.founder_count + steps_begun)
        self.steps_begun, self.held, self.first = steps_begun, range(0), 0
        self._regular = cohorts.on_lattice & bool(stop[0] > start[0])
        self._some_irregular = not self._regular.all()
        self._by_age: dict[Terms, Floats | None] = {}

    def nodes(self, interval: int, cohort: Ints, timed: bool) -> Nodes:
        """Of one interval, for rates that must be sampled whole."""
        start, stop, survey = (
            np.full(len(cohort), self.start[interval]),
            np.full(len(cohort), self.stop[interval]),
            self.case.survey,
        )
        return cell_nodes(
            self.cohorts, cohort, start, stop, survey.ages.knots, survey.times.knots if timed else None
        ).normalised()

    def hold(self, interval: int, first: int) -> range:
        """Get ready for some intervals from this one on, and for cohorts from `first` on."""
        if interval not in self.held or first < self.first:
            counts, count = self.counts[interval:] - first, len(self.counts)
            if counts[-1] * len(counts) > _CELLS_AT_ONCE:
                irregular = starts(~self._regular[first:])[np.maximum(counts, 0)]
                count = min(
                    int(irregular.cumsum().searchsorted(_CELLS_AT_ONCE)),
                    int((counts * np.arange(1, len(counts) + 1)).searchsorted(_LATTICE_CELLS_AT_ONCE)),
                )
            self.held, self.first = range(interval, interval + min(1 + count, len(counts))), first
            cohort = np.arange(first, self.counts[self.held[-1]])
            self._exists = cohort < self.counts[self.held.start : self.held.stop, None]
            self._cells = np.nonzero(self._exists & ~self._regular[cohort]) if self._some_irregular else _NO_CELLS
            if len(which := self._cells[0]):
                times, knots = (self.start[which + interval], self.stop[which + interval]), self.case.survey.ages.knots
                self._nodes = cell_nodes(self.cohorts, self._cells[1] + first, *times, knots, None).normalised()
            self._means: dict[Terms, Floats | None] = {}
        return self.held

    def means(self, terms: Terms) -> Floats | None:
        """[term, interval, cohort], for the intervals and cohorts that are held."""
        if terms not in self._means:
            self._means[terms] = self._work_out(terms)
        return self._means[terms]

    def _work_out(self, terms: Terms) -> Floats | None:
        if (values := terms(self._nodes.age if len(self._cells[0]) else np.zeros(0))) is None:
            return None
        if not self._regular.any():
            means = np.zeros((len(values), *self._exists.shape))
        else:
            if terms not in self._by_age:
                on_lattice = terms(self._lattice_nodes.age)
                self._by_age[terms] = (
                    None if on_lattice is None else self._lattice_nodes.totals(on_lattice, self._ages + 1)
                )
            if (by_age := self._by_age[terms]) is None:
                return None
            born = np.rint(self.cohorts.earliest[self.first :][: self._exists.shape[1]] / self._width).astype(np.int64)
            age = self.steps_begun[self.held.start : self.held.stop, None] - 1 - born
            means = by_age.take(age, axis=1, mode="clip") * self._exists
        if len(self._cells[0]):
            means[:, self._cells[0], self._cells[1]] = self._nodes.totals(values, len(self._cells[0]))
        return means

    @cached_property
    def _width(self) -> float:
        return float(self.cohorts.times[-1] / self.cohorts.steps)

    @cached_property
    def _ages(self) -> int:
        return int(self.cohorts.steps - np.rint(self.cohorts.earliest[self._regular].min() / self._width))

    @cached_property
    def _lattice_nodes(self) -> Nodes:
        """Of one cohort during each step of its life."""
        cohort = Cohorts(self.case.population, np.array([0.0, self._width]), np.empty(0), {}, with_founders=False)
        edges = np.linspace(0, self._width * self._ages, self._ages + 1)
        return cell_nodes(
            cohort, np.zeros(self._ages, np.int64), edges[:-1], edges[1:], self.case.survey.ages.knots, None
        ).normalised()
