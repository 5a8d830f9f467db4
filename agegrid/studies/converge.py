"""A convergence study: one case on ever finer grids, and at each truncation or order."""

from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.results.dataset import global_attributes, time_units
from agegrid.results.variables import Fields
from agegrid.solvers.base import SMALLEST_MEAN, Cutoff, GridSolver, Progress, Workspace, workspace
from agegrid.solving.auto import Auto
from agegrid.solving.estimate import Estimate, by_grid, table_of
from agegrid.solving.extrapolation import FEWEST_GRIDS, Table
from agegrid.solving.methods import alternatives, check_applies, method
from agegrid.solving.tolerance import Budget, admit

_SECONDS_FOR_EXTRA_GRIDS = 40.0
_ROUNDING = 1e-11


def converge(case: Case, grids: int = 6, progress: Progress | None = None) -> xr.Dataset:
    """Errors and observed orders on up to this many grids, which start from `grid.step` if that is given.

    Each grid's error is its distance from the value extrapolated from them all. In space the cells are refined
    in proportion to the step.
    """
    with case.blamed(), workspace(case, progress) as space:
        solver = _grid_solver(case, space)
        admit(solver, budget := Budget(solver, case.settings.solver.time_limit))
        refinements, runs = list[int](), list[Fields]()
        while len(runs) < max(grids, FEWEST_GRIDS):
            refinement = solver.mesh.after(refinements[-1]) if runs else solver.mesh.first
            if len(runs) < FEWEST_GRIDS:
                budget.require(solver.cost(refinement))
            elif not budget.allows(cost := solver.cost(refinement)) or cost.seconds > _SECONDS_FOR_EXTRA_GRIDS:
                break
            refinements, runs = [*refinements, refinement], [*runs, solver.run(refinement)]
        cutoff, by_cutoff = solver.cutoff_study(budget.allows)

    def table(count: int) -> Table:
        return table_of(solver, refinements[:count])

    names = [name for name in ("probability", "mean", "variance", "density") if name in runs[0]]
    steps = np.array([solver.mesh.largest_step(refinement) for refinement in refinements])
    errors = np.column_stack([_errors(table(len(runs)), by_grid(runs, name), name) for name in names])
    orders = np.diff(np.log(np.where(errors > _ROUNDING, errors, np.nan)), axis=0) / np.diff(np.log(steps))[:, None]
    estimates = [Estimate(table(count), runs[:count]).grid_error for count in range(FEWEST_GRIDS, len(runs) + 1)]
    variables = {
        "steps": _variable("grid", [solver.mesh.steps(r) for r in refinements], "number of steps"),
        "step": _variable("grid", steps, "largest step", time_units(case.settings.time.unit, 1)),
        "quantity_name": xr.Variable("quantity", np.array(names, dtype=object), {"long_name": "variable studied"}),
        "error": _variable(("grid", "quantity"), errors, "largest error; relative, except in probability"),
        "observed_order": _variable(
            ("grid", "quantity"),
            np.vstack((np.full(len(names), np.nan), orders)),
            "order observed from the grid before",
        ),
        "extrapolated_error": _variable(
            "grid", [np.nan] * (FEWEST_GRIDS - 1) + estimates, "estimated error after extrapolating this far"
        ),
    }
    if solver.mesh.spacing:
        cells = [solver.mesh.cells(refinement) for refinement in refinements]
        variables["cells"] = _variable(("grid", "axis"), cells, "number of cells along each axis of space")
    attributes = global_attributes(case) | {
        "study": "convergence",
        "method": solver.name,
        "case": case.to_toml(),
    }
    if len(by_cutoff) > 1:
        changes = [Cutoff.between(rough, better).size(better["mean"]) for rough, better in pairwise(by_cutoff.values())]
        variables["cutoff"] = _variable("cutoff", list(by_cutoff)[:-1], cutoff)
        variables["cutoff_change"] = _variable(
            "cutoff", changes, "largest change on going one further, on a coarse grid"
        )
        attributes["cutoff"] = cutoff
    return xr.Dataset(variables, attrs=attributes | solver.attributes())


def _variable(dimensions: str | tuple[str, ...], values: Any, meaning: str, units: str = "1") -> xr.Variable:
    return xr.Variable(dimensions, np.asarray(values), {"long_name": meaning, "units": units})


def _errors(table: Table, values: Floats, name: str) -> Floats:
    if name != "probability":
        peak = abs(values[-1]).reshape(values.shape[1], -1).max(axis=1)
        values = values / np.maximum(peak, SMALLEST_MEAN).reshape(-1, *[1] * (values.ndim - 2))
    return np.asarray(abs(values - table.best(values).of(values)[0]).reshape(len(values), -1).max(axis=1))


def _grid_solver(case: Case, space: Workspace) -> GridSolver:
    name = case.settings.solver.method
    if name == "auto":
        auto = Auto(case.with_settings({"output.age_step": case.age_edges[1]}), space)  # which rules out `master`
        if not (candidates := auto.candidates()):
            raise Refusal("\n".join(["no method with a grid can solve this.", *map(": ".join, auto.setbacks.items())]))
        solver = candidates[0][0]
    else:
        check_applies(case, name)
        solver = method(name)(case, space)
    if not isinstance(solver, GridSolver):
        raise Refusal(f"{name} has no grid to refine. {alternatives(case, name)}")
    return solver
