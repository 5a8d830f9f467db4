"""The mean field in space. The state is worked on in place, a few cohorts at a time, on every core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.grid.averages import Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.heat import moved
from agegrid.grid.motion import Motion, Move
from agegrid.solvers.meanfield.kernels import GROWN, GROWTH, KEPT, advance_cells
from agegrid.solvers.meanfield.march import MeanMarch
from agegrid.solvers.meanfield.twins import Stretch, intact_pairs
from agegrid.team import Team

Task = TypeVar("Task")
Result = TypeVar("Result")

_VALUES_PER_TASK = 60_000
_NOBODY = np.zeros(0)


class SpatialMarch(MeanMarch):
    def __init__(self, case: Case, cohorts: Cohorts, report: Callable[[int], None], team: Team) -> None:
        super().__init__(case, cohorts, report)
        self.team, self.motion, self.cells = team, Motion(case, cohorts), cohorts.cell_count
        self.alive = np.zeros((len(cohorts), self.cells))
        np.outer(self._founders[: cohorts.founder_count], self.motion.start, out=self.alive[: cohorts.founder_count])
        self._history, self._moves = list[Stretch](), list[range]()
        self._any_size = np.array([[1.0, 0.0]])

    def pairs(self) -> Floats:
        return intact_pairs(self.motion, self._history, self._moves, self.cohorts.founding_pairs)

    def _parts(self, cohorts: slice) -> list[slice]:
        rows = max(1, _VALUES_PER_TASK // self.cells)
        return [slice(first, min(first + rows, cohorts.stop)) for first in range(cohorts.start, cohorts.stop, rows)]

    def _map(self, function: Callable[[Task], Result], tasks: list[Task], cohorts: int) -> Iterator[Result]:
        """In order, so that no sum depends on the number of threads."""
        shared = cohorts * self.cells > _VALUES_PER_TASK
        return self.team.pool.map(function, tasks) if shared else map(function, tasks)

    def _births(self, rates: Rates, cohorts: int) -> float:
        parts = self._parts(slice(0, cohorts))
        return sum(float(np.nansum(rates.by_cell(self.cells, part)[BIRTH, 0] * self.alive[part])) for part in parts)

    def _stretches(self) -> Iterator[int]:
        for step in range(self.cohorts.steps):
            self._move(self.motion.before(step))
            duration, culled = float(np.diff(self.cohorts.times[step : step + 2])[0]), self.cohorts.culled(step)
            if self.population.interacts:
                rates, mates = self._midpoint_rates(step, duration, culled[0] / 2 if culled else _NOBODY)
            else:
                rates, mates = self.averages.during(step, self._any_size), None
            for chances in culled or [_NOBODY]:
                self._react(rates, mates, duration / 2 if culled else duration, chances, trial=False)
            if step + 1 in self.cohorts.reports:
                self._move(self.motion.closing(step + 1))
            yield step + 1

    def _move(self, halves: range) -> None:
        def move(task: Move) -> None:
            self.alive[task.cohorts] = moved(self.alive[task.cohorts], task.kernels)

        tasks = [Move(part, kernels) for cohorts, kernels in self.motion.moves(halves) for part in self._parts(cohorts)]
        list(self._map(move, tasks, tasks[-1].cohorts.stop if tasks else 0))
        self._moves.append(halves)

    def _midpoint_rates(self, step: int, duration: float, culled: Floats) -> tuple[Rates, Floats | None]:
        """The explicit midpoint rule in the size. Also each cohort's pair births per individual."""

        def rates_for(by_cohort: Floats, trial: list[Stretch]) -> tuple[Rates, Floats | None]:
            doublets = 0.0
            if self.population.uses("singlets", "doublets"):
                moves = [] if trial else self._moves
                doublets = intact_pairs(self.motion, self._history + trial, moves, self.cohorts.founding_pairs).sum()
            rates = self._rates(self.averages.during, step, by_cohort.sum(), doublets)
            return rates, None if rates.pair is None else rates.pair[0] @ by_cohort / 2

        first_guess = rates_for(self.alive[: self.cohorts.count_after(step + 1)].sum(axis=1), [])
        by_cohort, stretch = self._react(*first_guess, duration / 2, culled, trial=True)
        return rates_for(by_cohort, [stretch])

    def _exponents(self, rates: Rates, duration: float, cohorts: slice) -> tuple[Floats, Floats]:
        """[cohort, cell]: newborns per individual, and the loss of individuals, in this time."""
        each = rates.by_cell(self.cells, cohorts)[:, 0]
        if self.population.fission:
            each[DEATH] += each[BIRTH]
        each[BIRTH] *= self.population.mean_litter * duration
        each[DEATH] *= duration
        return each[BIRTH], each[DEATH]

    def _react(
        self, rates: Rates, mates: Floats | None, duration: float, culled: Floats, trial: bool
    ) -> tuple[Floats, Stretch]:
        """Births and deaths, and then a cull. Returns each cohort's total. A `trial` leaves the state as it was."""
        count, twins = rates.each.shape[2], self.population.has_twins
        closed, by_cohort, born = count - self.population.has_newborns, np.zeros(count), np.zeros((2, self.cells))
        litters, loss = (each.sum(axis=0) for each in self._exponents(rates, duration, slice(closed, count)))
        growth = litters - loss + (0.0 if mates is None else mates[closed] * duration)
        newest = np.array([growth, np.exp(growth), 2 * loss, np.exp(-2 * loss)])

        def advance(part: slice) -> Floats:
            alive, newborns = self.alive[part].copy() if trial else self.alive[part], np.zeros((2, self.cells))
            births, losses = self._exponents(rates, duration, part)
            decays = np.exp(-losses)
            if mates is not None:  # a pair's newborn has no twin
                alike = np.repeat(duration * mates[part, None], self.cells, axis=1)
                advance_cells(alive.copy(), alike, losses, decays, newest, newborns[:1])
            advance_cells(alive, births, losses, decays, newest, newborns[: 1 + twins])
            by_cohort[part] = alive.sum(axis=1) if trial else 0.0
            return newborns

        for newborns in self._map(advance, self._parts(slice(0, closed)), closed):
            born += newborns
        if closed < count:
            before, after = self.alive[closed], self.alive[closed] * newest[GROWN] + born[0]
            if arrivals := rates.arrival[0] * duration / self.cells:
                exponent = np.where(abs(newest[GROWTH]) > 1e-200, newest[GROWTH], 1e-200)
                after += arrivals * np.expm1(exponent) / exponent
            born[1] += litters * (before * newest[KEPT] + after) / 2  # its own litters, by the trapezoidal rule
            born[1], by_cohort[closed] = np.minimum(born[1], after), after.sum()
            if not trial:
                self.alive[closed] = after
        losses = partial(self._losses, rates, duration)
        stretch, ending = Stretch(self._moves, losses, born[1] / 2, culled), np.flatnonzero(culled)
        by_cohort[ending] *= 1 - culled[ending]
        if not trial:
            self.alive[ending] *= 1 - culled[ending, None]
            self._history, self._moves = self._history + [stretch] * twins, []
        return by_cohort, stretch

    def _losses(self, rates: Rates, duration: float) -> Floats:
        return self._exponents(rates, duration, slice(None))[1]
