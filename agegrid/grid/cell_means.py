"""Means of functions of age over the cells of a grid, a cell being one cohort during one interval."""

import numpy as np

from agegrid.arrays import Floats, Ints, starts
from agegrid.case.case import Case
from agegrid.grid.cohorts import UNLIMITED, Cohorts
from agegrid.grid.lattice import Lattice, Terms
from agegrid.grid.quadrature import Nodes, cell_nodes

_CELLS_AT_ONCE, _LATTICE_CELLS_AT_ONCE = 8_000, 400_000
_NO_CELLS = np.nonzero(np.zeros((0, 0)))
_HALVINGS = 0.5 ** np.arange(1, 600)


def weighs_founders(case: Case) -> bool:
    """Whether drawn founders need their density at an instant. Elsewhere extrapolation makes up for even weights."""
    return bool(case.population.founders.spread) and not (case.tolerance and case.survey.newborn_power is None)


class CellMeans:
    """Works on many intervals at once, because NumPy is slow on a few."""

    def __init__(
        self, case: Case, cohorts: Cohorts, lattice: Lattice, instants: Ints | None = None, most: int = UNLIMITED
    ) -> None:
        """The intervals are the steps, or else the `instants` that follow those numbers of steps.

        Only the oldest cohorts are served, up to `most` of them.
        """
        self.case, self.cohorts, self._lattice, self._at_instants = case, cohorts, lattice, instants is not None
        self.steps_begun = np.arange(1, cohorts.steps + 1) if instants is None else instants
        self.stop = cohorts.times[self.steps_begun]
        self.start = cohorts.times[:-1] if instants is None else self.stop
        self.counts = np.minimum(min(most, len(cohorts)), cohorts.founder_count + self.steps_begun)
        self.held, self.first, self._regular = range(0), 0, cohorts.on_lattice
        self._knots = case.survey.ages.knots
        if instants is not None and weighs_founders(case):
            self._regular = self._regular & (np.arange(len(cohorts)) >= cohorts.spread_count)
            # A hazard and a density may both be unbounded at age 0, and their product needs far narrower panels.
            if case.survey.newborn_power and cohorts.spread and not cohorts.spread.low:
                self._knots = np.union1d(self._knots, self._knots[-1] * _HALVINGS)
        self._regular_count = np.count_nonzero(self._regular)

    def nodes(self, interval: int, cohort: Ints, timed: bool) -> Nodes:
        """Of one interval, for rates that must be sampled whole."""
        start, stop = np.full(len(cohort), self.start[interval]), np.full(len(cohort), self.stop[interval])
        time_knots = self.case.survey.times.knots if timed else None
        return cell_nodes(self.cohorts, cohort, start, stop, self._knots, time_knots).normalised()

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
            some_irregular = self._regular_count < len(self._regular)
            self._cells = np.nonzero(self._exists & ~self._regular[cohort]) if some_irregular else _NO_CELLS
            if len(which := self._cells[0]):
                times = self.start[which + interval], self.stop[which + interval]
                self._nodes = cell_nodes(self.cohorts, self._cells[1] + first, *times, self._knots, None).normalised()
            self._means: dict[Terms, Floats | None] = {}
        return self.held

    def means(self, terms: Terms) -> Floats | None:
        """[term, interval, cohort], for the intervals and cohorts that are held."""
        if terms not in self._means:
            self._means[terms] = self._work_out(terms)
        return self._means[terms]

    def _work_out(self, terms: Terms) -> Floats | None:
        means, irregular = None, len(self._cells[0])
        if self._regular_count:
            if (by_age := self._lattice.means(terms)) is None:
                return None
            born = self.cohorts.born[self.first :][: self._exists.shape[1]]
            age = self.steps_begun[self.held.start : self.held.stop, None] - 1 - born
            means = by_age[int(self._at_instants)].take(age, axis=1, mode="clip") * self._exists
        if irregular or means is None:
            if (values := terms(self._nodes.age if irregular else np.zeros(0))) is None:
                return None
            means = np.zeros((len(values), *self._exists.shape)) if means is None else means
            if irregular:
                means[:, self._cells[0], self._cells[1]] = self._nodes.totals(values, irregular)
        return means
