"""The `meanfield` method."""

from functools import partial
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.grid.mesh import MeshStyle
from agegrid.results.variables import Fields
from agegrid.solvers.base import Cost, GridSolver, Workspace
from agegrid.solvers.meanfield.march import MeanMarch
from agegrid.solvers.meanfield.means import has_cheap_steps, mean_cost, mean_march
from agegrid.solvers.observables import stacked

APPROXIMATION = (
    "The mean field puts the mean size into the rates (Gurtin-MacCamy), which is an approximation: "
    "its error estimate covers the grid, not the distance from the true mean."
)


class MeanField(GridSolver):
    name = "meanfield"
    knows_sizes = False

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self._at_start: Fields = {}
        population = case.population
        # Where a step costs next to nothing, a finer start saves whole grids.
        cells = 32 if has_cheap_steps(population) else 16
        self.choose_mesh(MeshStyle(cells, 4000, usual_steps=100, cost_power=1.5, explicit=population.interacts))

    def cost(self, refinement: int) -> Cost:
        return mean_cost(self.case, self.mesh.grids(refinement))

    def run(self, refinement: int) -> Fields:
        by_time, shape = {}, [len(edges) - 1 for edges in (self.case.age_edges, *self.case.cell_edges)]
        density = np.zeros((len(self.case.times), *shape))  # filled in place: one time can be as large as the state
        for grid in self.mesh.grids(refinement):
            march = mean_march(self.case, grid, self.space.team, partial(self._report, grid.steps))
            for steps in march:
                time = grid.reports[steps]
                by_time[time] = march.totals(steps) | self._densities(march, steps, density[time])
                del by_time[time]["density"]
        return stacked(by_time) | {"density": density}

    def _densities(self, march: MeanMarch, steps: int, density: Floats) -> Fields:
        """The founders' are the same on every grid, and are kept unless space makes them large."""
        if steps or self.case.population.habitat:
            return march.densities(steps, density)
        self._at_start = self._at_start or march.densities(steps)
        density[...] = self._at_start["density"]
        return self._at_start

    def _report(self, steps: int, done: int) -> None:
        self.space.progress(f"mean field, {steps} steps", (done / steps) ** 2)

    def attributes(self) -> dict[str, Any]:
        return {"approximation": APPROXIMATION} if self.case.population.interacts else {}
