"""The generating function G(z) = E[z^size] at one time, from the backward equation.

With w = 1 - E[z^descendants] for an individual, tau the time still to go, and B = 1 - A(1 - w_newborn) for
a litter whose generating function is A:

    budding:  dw/dtau = -mu w + beta B (1 - w)
    fission:  dw/dtau = -(mu + beta) w + beta B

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
from agegrid.grid.events import BIRTH, DEATH, unit_sizes

Complexes = NDArray[np.complex128]


@inner_kernel
def _litter(w: complex, more_than: Floats) -> complex:
    """B = w * sum over k of P(litter > k) (1 - w)^k."""
    total = 0j
    for k in range(len(more_than) - 1, -1, -1):
        total = total * (1 - w) + more_than[k]
    return w * total


@leaf_kernel
def _step_back(
    w: Floats,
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
    """Go back through some steps. `w` is [cohort, real or imaginary, point], and `litters` holds B's mean."""
    budding = 0.0 if fission else 1.0
    for step in range(len(durations) - 1, -1, -1):
        duration, closed = durations[step], counts[step] - newborns
        births, deaths = rates[BIRTH, step], rates[DEATH, step]
        for point in range(w.shape[2] if newborns else 0):
            birth, loss = births[closed], deaths[closed] + fission * births[closed]
            parts = 2 + int(6 * (loss + birth * len(more_than)) * duration)
            own, mean_litter, part = complex(w[closed, 0, point], w[closed, 1, point]), 0j, duration / parts
            for _ in range(parts):  # the open cohort is nonlinear: Runge-Kutta
                start, slope = own, 0j
                for lead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    trial = start + lead * part * slope
                    litter = _litter(trial, more_than)
                    slope = birth * litter * (1 - budding * trial) - loss * trial
                    own, mean_litter = own + weight * part * slope, mean_litter + weight / parts * litter
                    arrived[point] += weight * part * arrivals[step] * trial
            w[closed, 0, point], w[closed, 1, point] = own.real, own.imag
            litters[0, point], litters[1, point] = mean_litter.real, mean_litter.imag
        for cohort in range(closed):
            birth = births[cohort] * duration
            loss = deaths[cohort] * duration + fission * birth
            decay = math.exp(-loss)
            spread = -math.expm1(-loss) / loss if loss > 0 else 1.0
            for point in range(w.shape[2]):
                real, imaginary = w[cohort, 0, point], w[cohort, 1, point]
                if fission or birth == 0:
                    w[cohort, 0, point] = decay * real + spread * birth * litters[0, point]
                    w[cohort, 1, point] = decay * imaginary + spread * birth * litters[1, point]
                    continue
                # w += (gain - x w) (1 - exp(-x)) / x, by the (2, 3) Pade approximant, which damps stiff cohorts.
                gain = complex(birth * litters[0, point], birth * litters[1, point])
                x, own = loss + gain, complex(real, imaginary)
                below = 60 + x * (36 + x * (9 + x))
                own += (gain - x * own) * (60 + x * (6 + x)) * below.conjugate() * (1 / (below.real**2 + below.imag**2))
                w[cohort, 0, point], w[cohort, 1, point] = own.real, own.imag


class GeneratingFunction:
    """Of the size at the end of one grid."""

    def __init__(self, case: Case, cohorts: Cohorts) -> None:
        self.population, self.cohorts = case.population, cohorts
        self._tables = list(Averages(case, cohorts).tables())[::-1]
        self._more_than = np.cumsum(self.population.offspring[::-1])[::-1][1:].copy()
        self._counts = np.minimum(len(cohorts), cohorts.founder_count + 1 + np.arange(cohorts.steps))
        mortal = self.population.max_age <= self.population.oldest(case.end)
        self._culled = [cohorts.culled(step) for step in range(cohorts.steps)] if mortal else []

    def parts(self, angles: Floats) -> Complexes:
        """At z = exp(i angle): minus the immigrants' log G, w for a drawn founder, and w for each fixed cohort.

        They are smooth in the angle, even where G, their high power, is not.
        """
        cohorts, sites = self.cohorts, self.cohorts.sites
        w = np.empty((len(cohorts), 2, len(angles)))
        w[:, 0], w[:, 1] = 2 * np.sin(angles / 2) ** 2, -np.sin(angles)
        arrived, litters, durations = (
            np.zeros(len(angles), dtype=complex),
            np.zeros((2, len(angles))),
            np.diff(cohorts.times),
        )
        model: tuple[Any, ...] = self._more_than, self.population.fission, self.population.has_newborns
        for steps, rates in self._tables:
            for rows in (
                [slice(row, row + 1) for row in range(len(steps))][::-1] if self._culled else [slice(0, len(steps))]
            ):
                own = slice(steps.start + rows.start, steps.start + rows.stop)
                culled = self._culled[own.start] if self._culled else None
                for chances in culled[::-1] if culled else [np.zeros(0)]:
                    w[: len(chances)] *= 1 - chances[:, None, None]
                    table = np.ascontiguousarray(rates.each[:, rows]), rates.arrival[rows]
                    _step_back(
                        w,
                        arrived,
                        litters,
                        *table,
                        durations[own] / (2 if culled else 1),
                        self._counts[own],
                        *model,
                    )
        founders = w[: cohorts.founder_count, 0] + 1j * w[: cohorts.founder_count, 1]
        drawn = sites.initial[sites.drawn] @ founders[sites.cohort[sites.drawn]]
        return np.vstack((arrived, drawn, founders[np.flatnonzero(self._fixed)]))

    @property
    def _fixed(self) -> Floats:
        sites = self.cohorts.sites
        individuals = sites.initial * unit_sizes(self.population)[sites.kind]
        individuals[sites.drawn] = 0
        return np.bincount(sites.cohort, individuals, len(self.cohorts)).astype(float)

    def less_one(self, parts: Complexes) -> Complexes:
        """G - 1."""
        founders, fixed = self.population.founders, self._fixed[self._fixed > 0]
        drawn = founders.count * (-parts[1] if founders.poisson else _log_one_less(parts[1]))
        logarithm = drawn - parts[0] + fixed @ _log_one_less(parts[2:])
        size, turn = np.expm1(logarithm.real), logarithm.imag
        return np.asarray(size * np.cos(turn) - 2 * np.sin(turn / 2) ** 2 + 1j * (1 + size) * np.sin(turn))


def _log_one_less(w: Complexes) -> Complexes:
    """log(1 - w). NumPy's complex log1p loses the precision of a small w."""
    size = np.log(np.maximum(abs(1 - w), 1e-300))
    small = abs(w) < 0.5
    size[small] = np.log1p((w.real * (w.real - 2) + w.imag**2)[small]) / 2
    return np.asarray(size + 1j * np.arctan2(-w.imag, 1 - w.real))
