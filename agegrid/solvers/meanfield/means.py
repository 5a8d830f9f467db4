"""The mean field on one grid, and its cost. `moments` and `branching` take their densities from it too."""

import math
from collections.abc import Callable

import numpy as np

from agegrid.case.case import Case
from agegrid.grid.cohorts import Cohorts
from agegrid.model.population import Population
from agegrid.results.variables import result_bytes
from agegrid.solvers.base import Cost, rates_seconds
from agegrid.solvers.meanfield.march import MeanMarch, PlainMarch
from agegrid.solvers.meanfield.spatial import SpatialMarch
from agegrid.team import Team


def mean_march(case: Case, grid: Cohorts, team: Team, report: Callable[[int], None] = lambda _: None) -> MeanMarch:
    return SpatialMarch(case, grid, report, team) if grid.cells else PlainMarch(case, grid, report)


def has_cheap_steps(population: Population) -> bool:
    """Whether one row of rates by age, and one call of the kernel, serve every step of a lattice."""
    return math.isinf(population.max_age) and not (population.interacts or population.habitat or population.uses("t"))


def mean_cost(case: Case, grids: list[Cohorts]) -> Cost:
    """Of a `MeanMarch` through each grid."""
    population, seconds = case.population, 0.0
    whole = any(rate.terms is None for rate in population.rates[:2])
    per_cohort = 1e-9 if has_cheap_steps(population) else 2e-8
    for grid in grids:
        slow_cells = grid.steps * (len(grid) if whole else np.count_nonzero(~grid.on_lattice))
        per_step = 3e-4 * population.interacts + 1.5e-4 * (
            population.uses("t") + math.isfinite(population.max_age) + 4 * whole
        )
        seconds += grid.steps * (per_step + per_cohort * len(grid)) + 2e-6 * slow_cells + 1.5e-3 * len(grid.reports)
        seconds += 3e-7 * grid.steps * len(grid) ** 2 * population.pair_birth.uses("a")
        seconds += _seconds_in_space(case, grid)
    cohorts, states = max(map(len, grids)), max(len(grid) * grid.cell_count for grid in grids)
    memory = 3500.0 * cohorts + 300.0 * cohorts**2 * population.pair_birth.uses("a")
    if population.habitat:
        memory += states * (64.0 if population.has_twins else 8.0) + 500.0 * grids[0].cell_count
    return Cost(states, memory + (12 if case.tolerance else 1) * result_bytes(case, 0), seconds)


def _seconds_in_space(case: Case, grid: Cohorts) -> float:
    if grid.cells is None:
        return 0.0
    population = case.population
    passes = 1.0 + population.interacts + population.has_twins * (1 + len(grid.reports) / 3)
    passes += grid.steps * population.uses("singlets", "doublets")
    per_value = 1.2e-8 + 4e-11 * sum(grid.cells.shape)
    outputs = 1.5e-7 * len(grid.reports) * grid.cell_count * (len(grid) / 2 + len(case.age_edges))
    values = grid.cohort_steps * grid.cell_count
    return passes * (per_value * values + 2e-4 * grid.steps) + outputs + rates_seconds(case, grid, 1.0)
