"""The generating function G(z) = E[z^size] at one time, from the backward equation.

With w = 1 - E[z^descendants] for an individual, tau the time still to go, and B = 1 - A(1 - w_newborn) for
a litter whose generating function is A:

    budding:  dw/dtau = -mu w + beta B (1 - w)
    fission:  dw/dtau = -(mu + beta) w + beta B

In space w depends on the position too, and moves by the transposed heat kernel: it is 0 at a lethal edge.
Working with w keeps the precision near z = 1, where large populations need it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agegrid.arrays import Floats, Ints
from agegrid.case.case import Case
from agegrid.compiled import inner_kernel, leaf_kernel
from agegrid.grid.averages import Averages
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.heat import moved
from agegrid.grid.motion import Motion
from agegrid.team import Team

Complexes = NDArray[np.complex128]

_VALUES_AT_ONCE = 1_000_000


@inner_kernel
def _litter(w: complex, more_than: Floats) -> complex:
    """B = w * sum over k of P(litter > k) (1 - w)^k."""
    total = 0j
    for k in range(len(more_than) - 1, -1, -1):
        total = total * (1 - w) + more_than[k]
    return w * total


@leaf_kernel
def _step_back(
    cells: Floats,
    arrived: Complexes,
    litters: Floats,
    rates: Floats,
    arrivals: Floats,
    durations: Floats,
    counts: Ints,
    more_than: Floats,
    fission: bool,
    newborns: bool,
) -> None:
    """Go back through some steps. `cells` is w[cohort, cell, real or imaginary, point]. `litters` holds B's mean."""
    budding = 0.0 if fission else 1.0
    for turn in range(len(durations) * cells.shape[1] - 1, -1, -1):
        step, cell = divmod(turn, cells.shape[1])
        duration, closed = durations[step], counts[step] - newborns
        births, deaths = rates[BIRTH, step, :, cell], rates[DEATH, step, :, cell]
        for point in range(cells.shape[3] if newborns else 0):
            w, birth, loss = cells[closed, cell], births[closed], deaths[closed] + fission * births[closed]
            parts = 2 + int(6 * (loss + birth * len(more_than)) * duration)
            own, mean_litter, part = complex(w[0, point], w[1, point]), 0j, duration / parts
            for _ in range(parts):  # the open cohort is nonlinear: Runge-Kutta
                start, slope = own, 0j
                for lead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    trial = start + lead * part * slope
                    litter = _litter(trial, more_than)
                    slope = birth * litter * (1 - budding * trial) - loss * trial
                    own, mean_litter = own + weight * part * slope, mean_litter + weight / parts * litter
                    arrived[point] += weight * part * arrivals[step] / cells.shape[1] * trial
            w[0, point], w[1, point] = own.real, own.imag
            litters[0, point], litters[1, point] = mean_litter.real, mean_litter.imag
        for cohort in range(closed):
            w, birth = cells[cohort, cell], births[cohort] * duration
            loss = deaths[cohort] * duration + fission * birth
            decay = math.exp(-loss)
            spread = -math.expm1(-loss) / loss if loss > 0 else 1.0
            for point in range(cells.shape[3]):
                real, imaginary = w[0, point], w[1, point]
                if fission or birth == 0:
                    w[0, point] = decay * real + spread * birth * litters[0, point]
                    w[1, point] = decay * imaginary + spread * birth * litters[1, point]
                    continue
                # w += (gain - x w) (1 - exp(-x)) / x, by the (2, 3) Pade approximant, which damps stiff cohorts.
                gain = complex(birth * litters[0, point], birth * litters[1, point])
                x, own = loss + gain, complex(real, imaginary)
                below = 60 + x * (36 + x * (9 + x))
                own += (gain - x * own) * (60 + x * (6 + x)) * below.conjugate() * (1 / (below.real**2 + below.imag**2))
                w[0, point], w[1, point] = own.real, own.imag


def rows_needed(case: Case, cohorts: Cohorts) -> int:
    """Where age plays no part, every cohort has the same w. Only space makes that saving worth having."""
    return 1 if cohorts.cells and case.population.ignores_age else len(cohorts)


class GeneratingFunction:
    """Of the size at the end of one grid."""

    def __init__(self, case: Case, cohorts: Cohorts, team: Team) -> None:
        self.population, self.cohorts, self.team = case.population, cohorts, team
        self._more_than = np.cumsum(self.population.offspring[::-1])[::-1][1:].copy()
        self._counts = np.minimum(len(cohorts), cohorts.founder_count + 1 + np.arange(cohorts.steps))
        self._motion, averages = Motion(case, cohorts) if cohorts.cells else None, Averages(case, cohorts)
        self._rows = rows_needed(case, cohorts)
        self._counts = np.minimum(self._counts, self._rows)
        if self._motion:
            one = np.ones((1, 1), dtype=np.int64)
            self._tables = [(range(step, step + 1), averages.during(step, one)) for step in range(cohorts.steps)]
        else:
            self._tables = list(averages.tables())
        mortal = self.population.max_age <= self.population.oldest(case.end)
        self._culled = [cohorts.culled(step) for step in range(cohorts.steps)] if mortal else []

    def parts(self, angles: Floats) -> Complexes:
        """At z = exp(i angle): minus the immigrants' log G, w for a drawn founder, and w for each fixed cohort.

        They are smooth in the angle, even where G, their high power, is not.
        """
        if self._motion is None:
            return self._parts(angles)
        batches = math.ceil(len(angles) * self._rows * self.cohorts.cell_count / _VALUES_AT_ONCE)
        shares = np.array_split(angles, min(batches + batches % 2, -(-len(angles) // 8)))
        return np.hstack(list(self.team.pool.map(self._parts, shares)))

    def _parts(self, angles: Floats) -> Complexes:
        cohorts, cells = self.cohorts, self.cohorts.cell_count
        w = np.empty((self._rows, cells, 2, len(angles)))
        w[:, :, 0], w[:, :, 1] = 2 * np.sin(angles / 2) ** 2, -np.sin(angles)
        arrived, litters = np.zeros(len(angles), dtype=complex), np.zeros((2, len(angles)))
        model: tuple[Any, ...] = self._more_than, self.population.fission, self.population.has_newborns
        self._move_back(w, 2 * cohorts.steps - 1, 2 * cohorts.steps)
        for steps, rates in self._tables[::-1]:
            each, singly = rates.by_cell(cells, slice(self._rows)), [slice(row, row + 1) for row in range(len(steps))]
            for rows in singly[::-1] if self._culled else [slice(0, len(steps))]:
                own = slice(steps.start + rows.start, steps.start + rows.stop)
                culled = self._culled[own.start] if self._culled else None
                table = np.ascontiguousarray(each[:, rows]), rates.arrival[rows]
                durations = np.diff(cohorts.times[own.start : own.stop + 1]) / (2 if culled else 1)
                for chances in culled[::-1] if culled else [np.zeros(0)]:
                    w[: len(chances)] *= 1 - chances[:, None, None, None]
                    _step_back(w, arrived, litters, *table, durations, self._counts[own], *model)
            self._move_back(w, max(0, 2 * steps.start - 1), 2 * steps.start + 1)
        start, count = self._motion.start if self._motion else np.ones(1), cohorts.founder_count
        founders = np.broadcast_to(start @ (w[:count, :, 0] + 1j * w[:count, :, 1]), (count, len(angles)))
        drawn, fixed = (each[:count] for each in cohorts.founders)
        return np.vstack((arrived, drawn @ founders, founders[fixed > 0]))

    def _move_back(self, w: Floats, first_half: int, stop_half: int) -> None:
        for cohorts, kernels in self._motion.moves(range(first_half, stop_half)) if self._motion else ():
            w[cohorts] = moved(w[cohorts], [kernel.T for kernel in kernels])

    def less_one(self, parts: Complexes) -> Complexes:
        """G - 1."""
        founders, fixed = self.population.founders, self.cohorts.founders[1]
        drawn = founders.count * (-parts[1] if founders.poisson else _log_one_less(parts[1]))
        logarithm = drawn - parts[0] + fixed[fixed > 0] @ _log_one_less(parts[2:])
        size, turn = np.expm1(logarithm.real), logarithm.imag
        return np.asarray(size * np.cos(turn) - 2 * np.sin(turn / 2) ** 2 + 1j * (1 + size) * np.sin(turn))


def _log_one_less(w: Complexes) -> Complexes:
    """log(1 - w). NumPy's complex log1p loses the precision of a small w."""
    size = np.log(np.maximum(abs(1 - w), 1e-300))
    small = abs(w) < 0.5
    size[small] = np.log1p((w.real * (w.real - 2) + w.imag**2)[small]) / 2
    return np.asarray(size + 1j * np.arctan2(-w.imag, 1 - w.real))
