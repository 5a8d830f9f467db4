"""Where a unit can sit: its cohort, its kind, and the cell of each individual in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, ragged, starts
from agegrid.grid.events import DOUBLET, SINGLET


@dataclass(frozen=True)
class Sites:
    """In the cohorts' order, singlets first. Those of one cohort and kind are a group, within which units move.

    A singlet has a site for each cell, and a pair of twins one for each unordered pair of cells.
    """

    cohort: Ints
    kind: Ints
    capacity: Ints
    initial: Floats  # units there at time 0, or for drawn founders the chance of each being there
    drawn: Ints  # which sites hold founders whose number or ages are random
    cells: int = 1

    def before(self, cohort: int) -> int:
        """How many sites the cohorts before this one have."""
        return int(self.cohort.searchsorted(cohort))

    def over_cells(self, cells: int) -> "Sites":
        """Each site as a group of them. Founders sit on its first, until a move spreads them."""
        lengths = np.where(self.kind == DOUBLET, cells * (cells + 1) // 2, cells)
        group, offset = ragged(lengths)
        initial, drawn = self.initial[group] * (offset == 0), starts(lengths)[self.drawn]
        return Sites(self.cohort[group], self.kind[group], self.capacity[group], initial, drawn, cells)

    @cached_property
    def is_drawn(self) -> Bools:
        chosen = np.zeros(len(self.kind), dtype=bool)
        chosen[self.drawn] = True
        return chosen

    @cached_property
    def offset(self) -> Ints:
        """From the first site of the group."""
        group = 2 * self.cohort + self.kind
        return np.arange(len(group)) - np.searchsorted(group, group)

    @cached_property
    def cell(self) -> Ints:
        """[twin, site]: where each of a unit's individuals is. A singlet is listed twice."""
        if not (twins := self.kind == DOUBLET).any():
            return np.array([self.offset, self.offset])
        return np.where(twins, np.array(np.tril_indices(self.cells))[:, self.offset], self.offset)

    @cached_property
    def shares(self) -> Floats:
        """[cell, site]: the share of a unit that is in each cell."""
        return np.asarray((self.cell[:, None] == np.arange(self.cells)[:, None]).mean(axis=0))

    @cached_property
    def place(self) -> Ints:
        """[twin, site]: each individual's cohort and cell as one index."""
        return self.cohort * self.cells + self.cell

    @cached_property
    def alone(self) -> Ints:
        """[twin, site]: the site that each individual would have as a singlet."""
        return np.searchsorted(self.cohort, self.cohort) + self.cell

    @cached_property
    def newborn_cell(self) -> Ints:
        """[kind, site]: the cell whose newborns of that kind would sit there, or -1."""
        together = (self.kind == np.array([[SINGLET], [DOUBLET]])) & (self.cell[0] == self.cell[1])
        return np.where(together, self.cell[0], -1)

    @cached_property
    def _one_per_cohort(self) -> bool:
        return self.cells == 1 and not self.kind.any()

    def unit_rates(self, by_place: Floats, in_use: slice) -> Floats:
        """[..., site]: the mean rate of a unit's individuals. The places start with the first cohort in use."""
        if self._one_per_cohort:
            return by_place
        first, second = self.place[:, in_use] - self.cells * self.cohort[in_use][:1]
        rates = by_place.take(first, axis=-1)
        return rates if self.cells == 1 else np.asarray((rates + by_place.take(second, axis=-1)) / 2)

    def of_newborns(self, cohort: int, kind: int) -> Ints:
        """The site of a unit that is born in each cell."""
        if self._one_per_cohort:
            return np.array([cohort])
        first = self.before(cohort)
        return first + np.flatnonzero(self.newborn_cell[kind, first : self.before(cohort + 1)] >= 0)
