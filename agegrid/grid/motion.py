"""Strang splitting: how each cohort moves between one step's births and deaths and the next's."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.grid.cell_means import CellMeans
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.lattice import Lattice


class Move(NamedTuple):
    cohorts: slice
    kernels: tuple[Floats, ...]  # [to, from] along each axis


class Motion:
    """Half steps are counted from 0: those of step k are 2k, before its births and deaths, and 2k + 1."""

    def __init__(self, case: Case, cohorts: Cohorts) -> None:
        assert cohorts.cells is not None
        self.case, self.cohorts, self.cells, self.habitat = case, cohorts, cohorts.cells, cohorts.cells.habitat

    @property
    def start(self) -> Floats:
        """Where a founder is at time 0. Any share that an edge takes at once goes in the first half step."""
        return np.asarray(self.cells.start / max(self.cells.start.sum(), 1e-300))

    def before(self, step: int) -> range:
        """The half steps that lead up to a step. Two are taken as one, unless there is an output between."""
        return range(2 * step - (step > 0 and step not in self.cohorts.reports), 2 * step + 1)

    def closing(self, steps: int) -> range:
        """The half step that leads up to the output after this many steps."""
        return range(max(0, 2 * steps - 1), 2 * steps)

    def moves(self, halves: range) -> Iterator[Move]:
        """Of the cohorts that have anyone in them. Neighbours that move alike come together."""
        count, steps = self.cohorts.count_after(halves.stop // 2), [half // 2 for half in halves]
        if not (count and steps):
            return
        durations = np.diff(self.cohorts.times)[steps] / 2
        time, varies = _rounded(durations.sum()), bool(self.habitat.diffusion.variables)
        diffusion = durations @ self._diffusion[steps, :count] / time if varies else self.habitat.diffusion()[None]
        changes = 1 + np.flatnonzero(abs(np.diff(diffusion)) > 1e-12 * diffusion[1:])
        for first, stop in pairwise([0, *changes.tolist(), count]):
            own = _rounded(diffusion[first])
            along_x, *rest = (
                kernel(own, v, time) for kernel, v in zip(self.cells.kernels, self.habitat.drift, strict=True)
            )
            yield Move(slice(first, stop), (along_x * self.cells.start.sum() if 0 in halves else along_x, *rest))

    @cached_property
    def _diffusion(self) -> Floats:
        """[step, cohort]: its mean."""
        cohorts, step = self.cohorts, 0
        means = CellMeans(self.case, cohorts, Lattice(cohorts, self.case.survey.ages.knots))
        table = np.zeros((cohorts.steps, len(cohorts)))

        def terms(ages: Floats) -> Floats:
            return self.habitat.diffusion.checked(False, a=ages)[None]  # the survey has judged it

        while step < cohorts.steps:
            held, found = means.hold(step, 0), means.means(terms)
            assert found is not None
            table[held.start : held.stop, : found.shape[2]], step = found[0], held.stop
        return table


def _rounded(value: float) -> float:
    """So that steps which differ by rounding share a kernel."""
    return float(f"{value:.12e}")
