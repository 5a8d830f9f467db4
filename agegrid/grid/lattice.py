"""Where cohorts and steps all have one width, a cell's mean depends only on its age, so one row serves all."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats, Ints, gaps
from agegrid.compiled import leaf_kernel
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.quadrature import Nodes
from agegrid.model.scan import PANEL_RULE

# Gives a row of values for each term of a rate, or None if any is not a sound rate itself.
Terms = Callable[[Floats], Floats | None]


class Lattice:
    """For a grid's cohorts that are `on_lattice`. Ages are counted in steps."""

    def __init__(self, cohorts: Cohorts, knots: Floats) -> None:
        self._cohorts, self._knots, self._width = cohorts, knots, float(cohorts.times[-1] / cohorts.steps)
        self._means: dict[Terms, Floats | None] = {}

    @property
    def first_in_a_row(self) -> int:
        """From this cohort on, each is on the lattice and one step younger than the one before."""
        regular, born = self._cohorts.on_lattice, self._cohorts.born
        if len(born) and born[-1] - born[0] == len(born) - 1 and regular.all():
            return 0
        apart = np.flatnonzero(~regular | (born - np.arange(len(born)) != born[-1:] - len(born) + 1))
        return int(apart[-1]) + 1 if len(apart) else 0

    def means(self, terms: Terms) -> Floats | None:
        """[during a step or at its end, term, steps since that of birth]."""
        if terms not in self._means:
            self._means[terms], nodes = None, self._nodes
            if (values := terms(nodes.age)) is not None:
                sums = np.zeros((2, len(values) + 1, self._ages + 1))
                _average(values, nodes.cell, nodes.age, nodes.weight, self._width, sums)
                self._means[terms] = sums[:, :-1, :-1]
        return self._means[terms]

    @cached_property
    def _ages(self) -> int:
        return int(self._cohorts.steps - self._cohorts.born[self._cohorts.on_lattice].min())

    @cached_property
    def _nodes(self) -> Nodes:
        """Of each age's cell, in pieces that stop at the knots and at `max_age`."""
        edges = np.concatenate((self._width * np.arange(self._ages + 1.0), self._knots))
        edges = np.minimum(edges, min(self._width * self._ages, self._cohorts.population.max_age))
        edges.sort()
        wide = gaps(edges) > 1e-13 * edges[1:]
        low, width, (nodes, weights) = edges[:-1][wide, None], gaps(edges)[wide, None], PANEL_RULE
        cell, age = ((low + width / 2) / self._width).astype(np.int64), (low + width * nodes).ravel()
        return Nodes(cell.repeat(len(nodes)), age, age, (width * weights).ravel())


@leaf_kernel
def _average(values: Floats, cell: Ints, age: Floats, weight: Floats, width: float, sums: Floats) -> None:
    """During a step, a cohort's ages have a triangular weight over two neighbouring cells.

    `sums` has room for one more term, which is the living part, and for one more age.
    """
    living = len(values)
    for term in range(living, -1, -1):
        node = 0
        for own in range(sums.shape[2] - 1):
            whole, rising = 0.0, 0.0
            while node < len(cell) and cell[node] == own:
                part = weight[node] * (values[term, node] if term < living else 1.0)
                whole, rising = whole + part, rising + part * min(max(age[node] / width - own, 0.0), 1.0)
                node += 1
            sums[0, term, own] += max(whole - rising, 0.0)
            sums[0, term, own + 1], sums[1, term, own] = rising, whole
            for moment in range(2 if term < living else 0):
                sums[moment, term, own] /= sums[moment, living, own] + 1e-300
