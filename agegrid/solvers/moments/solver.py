"""The `moments` method: its cost, and one run."""

import math
from typing import Any

import numpy as np

from agegrid.case.case import Case
from agegrid.grid.mesh import MeshStyle
from agegrid.grid.projection import Projection
from agegrid.results.variables import MOST_VALUES, Fields, position_cells
from agegrid.solvers.base import Cost, GridSolver, Workspace
from agegrid.solvers.meanfield.march import MeanMarch
from agegrid.solvers.meanfield.means import mean_cost, mean_march
from agegrid.solvers.moments.march import MomentMarch
from agegrid.solvers.observables import stacked, symmetrised


class Moments(GridSolver):
    name = "moments"
    knows_sizes = False
    needs_independence = True

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self.order = case.settings.solver.order or 2
        self._held = max(2, self.order)  # the variance needs order 2
        pair_values = len(case.times) * ((len(case.age_edges) - 1) * position_cells(case)) ** 2
        self._pairs = case.settings.output.pairs or (self.order > 1 and pair_values <= MOST_VALUES)
        self.choose_mesh(MeshStyle(8, 1000, 60, 2.4) if self._held == 2 else MeshStyle(4, 40, 24, self._held + 1))

    def cost(self, refinement: int) -> Cost:
        grids, order = self.mesh.grids(refinement), self._held
        states = [float(math.comb(len(grid) * grid.cell_count + order, order)) for grid in grids]
        terms = 10 + 3 * order * self.mesh.typical_rate * self.mesh.largest_step(refinement)
        seconds = sum(
            grid.steps * terms * (4e-5 * order + 6e-9 * size) for grid, size in zip(grids, states, strict=True)
        )
        written = len(self.case.times) * (len(self.case.age_edges) - 1.0) ** (self.order if self._pairs else 1)
        written += (
            len(self.case.times) * ((len(self.case.age_edges) - 1.0) * position_cells(self.case)) ** 2 * self._pairs
        )
        memory = (
            (60 + (100 if self.mesh.spacing else 60) * order) * max(states)
            + 16 * float(max(map(len, grids))) ** order
            + (100 if self.case.tolerance else 20) * written
        )
        return Cost(max(states), memory, seconds + 3e-8 * order * written) + mean_cost(self.case, grids)

    def run(self, refinement: int) -> Fields:
        by_time = {}
        for grid in self.mesh.grids(refinement):
            means, moments = mean_march(self.case, grid, self.space.team), MomentMarch(self.case, grid, self._held)
            for steps in means:
                for step in range(moments.done, steps):
                    moments.advance_to(step + 1)
                    self.space.progress(f"moments, {grid.steps} steps", (step / grid.steps) ** self._held)
                by_time[grid.reports[steps]] = self._fields(means, moments, steps)
        return stacked(by_time)

    def _fields(self, means: MeanMarch, moments: MomentMarch, steps: int) -> Fields:
        remap = Projection(self.case, means.cohorts, steps)
        fields, count, mean = means.fields(steps), remap.cohorts_count, moments.moments[1].sum()
        fields["variance"] = np.asarray(max(0.0, 2 * moments.unordered(2, count).sum() + mean - mean**2))
        if self._pairs:
            pairs = symmetrised(moments.unordered(2, count, by_cell=True), range(2))
            pairs, cohort = pairs.reshape((count, moments.cells) * 2), np.arange(count)
            # Nearly all pairs within a cohort are twins, so these are spread over the cells as those are.
            within = pairs[cohort, :, cohort]
            intact = 2 * means.pairs()[:count] if self.case.population.has_twins else np.zeros(count)
            twins = within * np.minimum(1, intact / np.maximum(within.sum(axis=(1, 2)), 1e-300))[:, None, None]
            pairs[cohort, :, cohort] -= twins
            fields["pair_density"] = remap.pair_density(pairs, twins)
        for size in range(3, self.order + 1):
            fields[f"factorial_moment{size}"] = symmetrised(
                remap.joint_density(moments.unordered(size, remap.cohorts_count)), range(size)
            )
        return fields

    def attributes(self) -> dict[str, Any]:
        return {"order": self.order}
