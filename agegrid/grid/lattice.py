"""Where cohorts and steps all have one width, a cell's mean depends only on its age, so one row serves all."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.quadrature import Nodes, cell_nodes

# Gives a row of values for each term of a rate, or None if any is not a sound rate itself.
Terms = Callable[[Floats], Floats | None]


class Lattice:
    """For a grid's cohorts that are `on_lattice`. Ages are counted in steps."""

    def __init__(self, cohorts: Cohorts, knots: Floats) -> None:
        self._cohorts, self._knots, self._width = cohorts, knots, float(cohorts.times[-1] / cohorts.steps)
        self._means: dict[Terms, Floats | None] = {}

    @cached_property
    def born(self) -> Ints:
        """The step in which each cohort is, or would have been."""
        return np.rint(self._cohorts.earliest / self._width).astype(np.int64)

    def means(self, terms: Terms) -> Floats | None:
        """[during a step or at its end, term, steps since that of birth]."""
        if terms not in self._means:
            values = terms(self._nodes.age)
            self._means[terms] = None if values is None else self._integrals(values) / self._living
        return self._means[terms]

    @cached_property
    def _ages(self) -> int:
        return int(self._cohorts.steps - self.born[self._cohorts.on_lattice].min())

    @cached_property
    def _nodes(self) -> Nodes:
        """Of one cohort at the end of each step of its life."""
        cohort = Cohorts(self._cohorts.population, np.array([0.0, self._width]), np.empty(0), {}, with_founders=False)
        ends = self._width * np.arange(1.0, self._ages + 1)
        return cell_nodes(cohort, np.zeros(self._ages, np.int64), ends, ends, self._knots, None)

    @cached_property
    def _ramps(self) -> Floats:
        rising = np.minimum(np.maximum(self._nodes.age / self._width - self._nodes.cell, 0.0), 1.0)
        return np.array([1 - rising, rising])[:, None]

    @cached_property
    def _living(self) -> Floats:
        return self._integrals(np.ones((1, 1))) + 1e-300

    def _integrals(self, values: Floats) -> Floats:
        """During a step, a cohort's ages have a triangular weight over two neighbouring cells."""
        falling, rising = totals = self._nodes.totals(values * self._ramps, self._ages)
        at_end = falling + rising
        falling[:, 1:] += rising[:, :-1]
        totals[1] = at_end
        return totals
