"""The closure's runs for one case, each made once, and what further ones would cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.errors import Refusal
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.grid.window import Window
from agegrid.lanes import LANES
from agegrid.results.variables import Fields, age_axes_asked, result_bytes
from agegrid.solvers.base import Cost, Workspace, rates_seconds
from agegrid.solvers.closure.march import Effort, March
from agegrid.solvers.observables import stacked
from agegrid.solvers.truncation import highest_size

_STYLE = MeshStyle(cells=4, most_cells=30, usual_steps=20, cost_power=2.6)
_SECONDS_PER_VALUE, _SECONDS_PER_CALL, _BYTES_PER_VALUE = 3e-9, 1.5e-3, 78
_VALUES_IN_CACHE = 400_000
_LIMITS = "beyond solver.memory or the time allowed, which is solver.time_limit at most"


class Run(NamedTuple):
    maturity: float | None  # the age that parts juveniles from adults, if levels count them
    order: int
    refinement: int


def lowest_order(case: Case) -> int:
    return max(*age_axes_asked(case), 1 + case.population.pair_birth.uses("a", "a2"))


class Runs:
    def __init__(self, case: Case, space: Workspace) -> None:
        self.case, self.space, self.mesh, self.top = case, space, Mesh(case, _STYLE), highest_size(case)
        self.made: dict[Run, Fields] = {}
        self.spent = 0.0
        # Of a run with each choice of classes: its steps, its sites per cohort, and its stretches.
        self._efforts: dict[float | None, tuple[int, float, Floats]] = {}
        self._usual_windows: dict[float | None, Window | None] = {}

    def is_exact(self, order: int) -> bool:
        """Whether nothing is closed, because the population never outnumbers the order."""
        return order >= self.top

    def accuracy(self, order: int) -> float:
        """Of each Runge-Kutta step; 0 asks for rounding."""
        if self.is_exact(order) and self.case.tolerance is None:
            return 0.0
        usual = min(1e-5, (self.case.tolerance or 1e-3 * DEFAULT_TOLERANCE) / 30)
        # Shorter steps, which suit rare sizes, cost little where the cohorts never grow in number.
        return usual if self.case.population.has_newborns else usual / 100

    def cost(self, run: Run, like: "Runs | None" = None) -> Cost:
        """Scaled from what an earlier run took, on this mesh or on that of `like`."""
        known = (like or self)._efforts
        steps, per_cohort, (evaluations, levels, sites) = known.get(run.maturity) or known[None]
        if run.maturity not in known:
            levels = levels * (1 + levels / 4)
        finer = self.mesh.steps(run.refinement) / steps
        crowded = finer * self._sites_per_cohort(run.refinement) / per_cohort
        values = LANES * np.ceil(levels / LANES) * _rows(sites * crowded, run.order)
        work = float(np.maximum(evaluations, 10 * finer) @ values) * (1 if self.accuracy(run.order) else 8)
        seconds = self._seconds(work, run) * (1 + (values.max() > _VALUES_IN_CACHE))
        seconds += _SECONDS_PER_CALL * len(levels) * max(1.0, finer)
        results = (24 if self.case.tolerance else 3) * result_bytes(self.case, levels.max())
        memory = self._bytes(values.max(), run) + results
        memory += 16 * (sites.max() * crowded) ** max(age_axes_asked(self.case))
        if self.mesh.spacing:
            grids = self.mesh.grids(run.refinement)
            seconds += sum(rates_seconds(self.case, grid, levels.mean()) for grid in grids)
            memory += self._kernel_cost(run).memory
        return Cost(float(values.max()), float(memory), 0.0 if run in self.made else seconds)

    def _sites_per_cohort(self, refinement: int) -> float:
        cells = math.prod(self.mesh.cells(refinement))
        return cells + self.case.population.has_twins * cells * (cells + 1) / 2

    def _kernel_cost(self, run: Run) -> Cost:
        """Of the kernels that move one unit between its sites, which are built before the first step."""
        entries = self._sites_per_cohort(run.refinement) ** 2
        return Cost(entries, 40 * entries, 2e-8 * entries * self.mesh.steps(run.refinement))

    def _bytes(self, values: float, run: Run) -> float:
        population = self.case.population
        two_classes = run.maturity is not None or population.has_twins
        return values * _BYTES_PER_VALUE * (1 + 0.7 * two_classes + 0.25 * bool(population.habitat))

    def _seconds(self, values: float, run: Run) -> float:
        population = self.case.population
        classes = 1 + (run.maturity is not None or population.has_twins)
        return (
            values
            * _SECONDS_PER_VALUE
            * classes
            * (8 if population.pairs_differ else 1)
            * (2 + self._sites_per_cohort(run.refinement) / 250 if population.habitat else 1)
        )

    def get(self, run: Run, affordable: Callable[[Cost], bool] | None = None) -> Fields:
        """With `affordable`, it gives up with a Refusal as soon as the rest of the run looks too much."""
        if run not in self.made:
            self.made[run] = self._march(run, affordable)
        return self.made[run]

    def _march(self, run: Run, affordable: Callable[[Cost], bool] | None) -> Fields:
        if affordable and self.mesh.spacing and not affordable(kernels := self._kernel_cost(run)):
            raise Refusal(f"its moves in space need {kernels}, {_LIMITS}.")
        case, grids, steps = self.case, self.mesh.grids(run.refinement), self.mesh.steps(run.refinement)
        span, done, work, stretches = sum(grid.times[-1] for grid in grids), 0.0, 0.0, []

        def report(effort: Effort) -> None:
            nonlocal done, work
            values = effort.levels * float(_rows(np.array(effort.sites), run.order))
            done, work = done + effort.duration, work + effort.evaluations * values
            stretches.append((effort.evaluations, effort.levels, effort.sites))
            self.space.progress(f"closure of order {run.order}, {steps} steps", min(1.0, done / span))
            ahead = effort.evaluations * values / effort.duration * (span - done) / 2 if effort.duration else 0.0
            # A run of order 1 is a small part of any solve.
            seconds = self._seconds(work + ahead, run) * (8 if run.order == 1 else 1)
            if affordable and not affordable(least := Cost(values, self._bytes(values, run), seconds)):
                self.spent += self._seconds(work, run)
                raise Refusal(f"with {effort.levels:,} levels at t = {effort.time:.3g} it needs {least}, {_LIMITS}.")

        if run.order < lowest_order(case):
            case = case.with_settings(dict.fromkeys(("output.charts", "output.twin_charts", "output.pairs")))
        by_time: dict[int, Fields] = {}
        for grid in grids:
            limits, window = (self.top, self.accuracy(run.order)), self._usual_windows.get(run.maturity)
            march = March(case, grid, run.order, run.maturity, *limits, self.space.team, report, window)
            by_time |= dict(iter(march))
            self._usual_windows[run.maturity] = march.usual_window
        self._efforts[run.maturity] = steps, self._sites_per_cohort(run.refinement), np.array(stretches, dtype=float).T
        self.spent += self.cost(run).seconds
        return stacked(by_time)

    def objection(self, run: Run, cost: Cost) -> str:
        return f"order {run.order} needs {cost}, {_LIMITS}."


def _rows(sites: Floats, order: int) -> Floats:
    """Of the closure and its guide."""
    own = math.prod((sites + k) / k for k in range(1, order + 1))
    return np.asarray(own + (sites + 1) * (order > 1))
