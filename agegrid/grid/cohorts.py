"""Cells by time of birth. Everyone ages at the same speed, so nothing moves between them."""

import math
from functools import cached_property

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, gaps
from agegrid.grid.cells import Cells
from agegrid.grid.events import DOUBLET, SINGLET
from agegrid.grid.sites import Sites
from agegrid.model.population import Population

UNLIMITED = 2**31


class Cohorts:
    """The founders' cohorts, then one for each step, which is open to newborns during that step.

    Founders of an exact age form a cohort of no width. Drawn ages fall between `founder_edges`.
    """

    def __init__(
        self,
        population: Population,
        times: Floats,
        founder_edges: Floats,
        reports: dict[int, int],
        cells: Cells | None = None,
    ):
        self.population, self.times, self.cells = population, times, cells
        self.cell_count = len(cells) if cells else 1
        self.reports = reports  # for each number of steps that ends at an output time, that time's index
        self.steps = len(times) - 1
        founders = population.founders
        self.spread, self._founder_edges = founders.spread, founder_edges
        exact, oldest_first = founders.exact_ages[::-1], founder_edges[::-1]
        self.spread_count = max(0, len(founder_edges) - 1)
        self.founder_count = self.spread_count + len(exact)
        born = times if population.has_newborns else times[:1]
        self.earliest = np.concatenate((-oldest_first[:-1], -exact, born[:-1]))
        self.latest = np.concatenate((-oldest_first[1:], -exact, born[1:]))

    def __len__(self) -> int:
        return len(self.earliest)

    def count_after(self, steps: int) -> int:
        """The cohorts that exist once this many steps have begun."""
        return min(len(self), self.founder_count + steps)

    @property
    def cohort_steps(self) -> float:
        """The cohorts that exist, summed over the steps."""
        return self.steps * (self.founder_count + len(self)) / 2

    @cached_property
    def born(self) -> Ints:
        """The step in which each cohort is born, or would have been, if all steps are equal."""
        steps = np.maximum(self.earliest, -1e15 * self.times[-1] / self.steps) * (self.steps / self.times[-1])
        return np.asarray(np.rint(steps), dtype=np.int64)

    @cached_property
    def on_lattice(self) -> Bools:
        """The cohorts that are one step wide and start on a multiple of it, if all steps are equal."""
        step = self.times[-1] / self.steps
        if abs(gaps(self.times) - step).max() >= 1e-9 * step:
            return np.zeros(len(self), dtype=bool)
        born = step * self.born
        regular: Bools = np.maximum(abs(self.earliest - born), abs(self.latest - born - step)) < 1e-9 * step
        if len(self) and self.born[0] < (oldest := -1000 - 10 * len(self) - self.steps):
            regular &= self.born >= oldest  # the lattice would have to span every age up to theirs
        # Drawn founders are averaged by their density unless nearly all their cohorts can do without.
        if np.count_nonzero(regular[: self.spread_count]) <= 0.5 * self.spread_count:
            regular[: self.spread_count] = False
        return regular

    def founder_shares(self, youngest: Floats, oldest: Floats) -> Floats:
        """The chance that a drawn founder's age at time 0 lies between these."""
        assert self.spread is not None
        below = self.spread.cdf(np.concatenate((youngest, oldest)))
        return np.maximum(below[len(youngest) :] - below[: len(youngest)], 0.0)

    @cached_property
    def sites(self) -> Sites:
        return self.groups.over_cells(self.cell_count) if self.cells else self.groups

    @cached_property
    def founders(self) -> tuple[Floats, Floats]:
        """For each cohort: the chance that a drawn founder is in it, and the other founders that are."""
        counts = np.zeros((2, len(self)))
        counts[0, : self.spread_count] = self._drawn_shares
        for cohort, kind, _, initial, drawn in self._exact_sites:
            counts[0 if drawn else 1, cohort] += initial * (1 + kind)
        return counts[0], counts[1]

    @property
    def founding_pairs(self) -> Floats:
        """Of twins, in each cohort."""
        pairs = np.zeros(len(self))
        for cohort, kind, _, initial, _ in self._exact_sites:
            pairs[cohort] += initial * (kind == DOUBLET)
        return pairs

    @cached_property
    def _drawn_shares(self) -> Floats:
        if not (self.spread and self.spread_count):
            return np.zeros(0)
        shares = np.maximum(gaps(self.spread.cdf(self._founder_edges))[::-1], 0.0)
        shares[0] += max(0.0, 1 - shares.sum())  # the oldest cohort takes the tail
        return np.asarray(shares / shares.sum())

    @cached_property
    def _exact_sites(self) -> list[tuple[int, int, int, float, bool]]:
        """Of founders with exact ages: the cohort, kind, capacity, initial units, and whether those are drawn."""
        founders, rows = self.population.founders, list[tuple[int, int, int, float, bool]]()
        listed = () if self.spread else founders.ages
        assert isinstance(listed, tuple)
        for cohort in range(self.spread_count, self.founder_count):
            age = -self.latest[cohort]
            singles, pairs = listed.count(age), founders.twins.count(age)
            if singles and len(listed) == 1:
                rows.append((cohort, SINGLET, founders.count_range[1] + pairs, 1.0, True))
            else:
                rows.append((cohort, SINGLET, singles + pairs, singles, False))
            if pairs:
                rows.append((cohort, DOUBLET, pairs, pairs, False))
        return rows

    @cached_property
    def groups(self) -> Sites:
        """One site for each cohort and kind, whatever the cell."""
        rows, spread, kinds = self._exact_sites, self.spread_count, 1 + self.population.has_twins
        born = np.arange(kinds * self.founder_count, kinds * len(self))
        table = np.zeros((5, spread + len(rows) + len(born)))
        drawn, exact, newborn = table[:, :spread], table[:, spread : spread + len(rows)], table[:, spread + len(rows) :]
        most = self.population.founders.count_range[1]
        drawn[0], drawn[2], drawn[3], drawn[4] = np.arange(spread), most, self._drawn_shares, True
        exact[:] = np.array(rows).reshape(-1, 5).T
        newborn[:2], newborn[2] = np.divmod(born, kinds), UNLIMITED
        cohort_of, kind_of, capacity = table[:3].astype(np.int64)
        return Sites(cohort_of, kind_of, capacity, table[3], table[4].nonzero()[0])

    def culled(self, step: int) -> tuple[Floats, Floats] | None:
        """The chance that `max_age` ends a unit of each cohort at the middle of a step, and at its end.

        A cohort with width crosses that age gradually, so the middle keeps the second order.
        """
        if self.population.max_age == math.inf:
            return None
        start, stop = self.times[step : step + 2] - self.population.max_age
        count, slack = self.count_after(step + 1), 1e-9 * (self.times[step + 1] - self.times[step])
        earliest, latest = self.earliest[:count], self.latest[:count]
        if not count or earliest.min() > stop + slack:
            return None
        before, after = (np.clip(edge, earliest, latest) for edge in (start, stop))
        after = np.where(latest - after < slack, latest, np.where(after - before < slack, before, after))
        alive, left = latest - before, latest - after
        if spread := self.spread_count:
            alive[:spread] = self.founder_shares(-latest[:spread], -before[:spread])
            left[:spread] = self.founder_shares(-latest[:spread], -after[:spread])
        crossing = (after > before) & (latest > start + slack)
        midway = np.where(crossing, 1 - left / np.maximum(alive, 1e-300), 0.0)
        at_end = (earliest == latest) & (latest <= stop + slack) & (latest > start + slack)
        return np.clip(midway, 0, 1), at_end.astype(float)
