"""The `branching` method."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.grid.mesh import MeshStyle
from agegrid.results.variables import Fields
from agegrid.solvers.base import Cost, Cutoff, GridSolver, Workspace
from agegrid.solvers.branching.generating import GeneratingFunction, rows_needed
from agegrid.solvers.branching.inversion import BYTES_PER_SIZE, distribution
from agegrid.solvers.meanfield.means import mean_cost, mean_march
from agegrid.solvers.observables import size_fields, stacked

_SECONDS_FOR_A_LOOK = 2.0


class Branching(GridSolver):
    name = "branching"
    needs_independence = True

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self._aliased, self._looked = np.zeros(len(case.times)), dict[int, Fields]()
        self._points = np.full(len(case.times), 64)
        # The backward equation serves one time, so each output time has a grid of its own.
        self.choose_mesh(MeshStyle(8 if case.cell_edges else 12, 1500, 80, cost_power=2.0, always_apart=True))
        for grid in self.mesh.grids(self.mesh.first):
            for steps in (march := mean_march(case, grid, space.team)):
                self._points[grid.reports[steps]] = 2 ** min(
                    62, max(6, math.ceil(math.log2(1.5 * march.alive.sum() + 1)))
                )

    def first_look(self, affordable: Callable[[Cost], bool]) -> None:
        """The mean does not tell how long the tail is, but one coarse run does."""
        cost = self.cost(first := self.mesh.first)
        if self.case.tolerance and cost.seconds < _SECONDS_FOR_A_LOOK and affordable(cost):
            self._looked[first] = self.run(first)

    def cost(self, refinement: int) -> Cost:
        grids, points = self.mesh.grids(refinement), float(self._points.max())
        cells = [grid.steps * (len(grid) - grid.steps / 2 + 20.0) for grid in grids]
        evaluated = min(2 * points, 100 + 30 * math.log2(points))
        seconds = (3e-3 + 4e-7 * points) * len(grids)
        memory = 32 * max(cells) + BYTES_PER_SIZE * points * (1 + len(self.case.times)) * (
            1.6 if self.case.tolerance else 1
        )
        for grid in grids:
            rows, hops = (
                min(rows_needed(self.case, grid) * grid.steps, grid.cohort_steps),
                sum(self.mesh.cells(refinement)),
            )
            seconds += grid.cell_count * evaluated * (rows * (8e-9 + 1e-10 * hops) + 1.6e-7 * grid.steps)
        if self.mesh.spacing:
            memory += 800.0 * max(1e5, rows_needed(self.case, grids[-1]) * grids[-1].cell_count)
        return Cost(points, memory, seconds) + mean_cost(self.case, grids + grids)

    def run(self, refinement: int) -> Fields:
        if refinement in self._looked:
            return self._looked.pop(refinement)
        case, by_time, grids = self.case, {}, self.mesh.grids(refinement)
        allowed, task = (
            (case.tolerance or 1e-4 * DEFAULT_TOLERANCE) / 1000,
            f"branching, {self.mesh.steps(refinement)} steps",
        )
        for number, grid in enumerate(grids):
            for steps in (march := mean_march(case, grid, self.space.team)):
                index, fields = grid.reports[steps], march.fields(steps)
                if steps == 0:
                    by_time[index] = fields | size_fields(case.population.founders.size_distribution(), 0.0)
                    continue
                tick = partial(self.space.progress, task, (number / len(grids)) ** 2)
                memory = self.space.memory / (1 + len(case.times))
                found = distribution(
                    GeneratingFunction(case, grid, self.space.team),
                    int(self._points[index]),
                    float(fields["mean"]),
                    allowed,
                    memory,
                    tick,
                )
                probability, self._aliased[index], self._points[index] = found
                by_time[index] = fields | size_fields(probability, 0.0)
        return stacked(by_time)

    def cutoff(self, fields: Fields) -> Cutoff:
        aliased, points = self._aliased, self._points.astype(float)
        scale = np.minimum(points, fields["probability"].shape[1])
        error = {
            "probability": aliased[:, None] + 0 * fields["probability"],
            "mean": aliased * scale,
            "variance": aliased * scale**2,
        }
        return Cutoff(error)

    def cutoff_advice(self) -> str:
        return "Rounding in the FFT allows no better. Ask for a larger solver.tolerance."

    def attributes(self) -> dict[str, Any]:
        return {"fft_points": int(self._points.max())}
