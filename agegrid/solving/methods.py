"""The methods by name, and the two things asked of each: a quote, and a solution."""

import importlib
import math

from agegrid.case.case import Case
from agegrid.case.schema import METHODS
from agegrid.errors import Refusal
from agegrid.solvers.base import NO_COST, Cost, GridSolver, Solution, Solver
from agegrid.solving.tolerance import Allowance, Budget, admit, first_grids, solve_on_grids

# Imported on demand, so that a run loads one method's kernels only.
_CLASSES = {
    "hierarchy": "hierarchy.solver.Hierarchy",
    "closure": "closure.solver.Closure",
    "moments": "moments.solver.Moments",
    "meanfield": "meanfield.solver.MeanField",
    "branching": "branching.solver.Branching",
    "master": "master.solver.Master",
    "montecarlo": "montecarlo.solver.MonteCarlo",
}
assert set(_CLASSES) == set(METHODS) - {"auto"}
NAMES = tuple(_CLASSES)


def method(name: str) -> type[Solver]:
    module, _, attribute = _CLASSES[name].rpartition(".")
    found: type[Solver] = getattr(importlib.import_module(f"agegrid.solvers.{module}"), attribute)
    return found


def alternatives(case: Case, name: str) -> str:
    """A sentence that names the other methods that apply."""
    others = [other for other in NAMES if other != name and not method(other).refusal(case)]
    labelled = [
        other + " (an approximation)" * (other == "meanfield" and case.population.interacts) for other in others
    ]
    return f"Methods that apply to this model: {', '.join(labelled)}. Choose one with --method, or leave it to auto."


def check_applies(case: Case, name: str) -> None:
    if reason := method(name).refusal(case):
        raise Refusal(f"{name} cannot solve this model: {reason}.")


def quote(solver: Solver, seconds: float) -> Cost:
    """Roughly what reaching the tolerance will take. Raises Refusal if even a start is beyond the limits."""
    if not isinstance(solver, GridSolver):
        return solver.quote()
    budget = Budget(solver, seconds)
    solver.first_look(budget.allows)
    budget.require(sum(map(solver.cost, first_grids(solver)), NO_COST))
    digits = -math.log10(solver.case.tolerance or 1)
    usual = first_grids(solver, round(max(3, min(digits, 3 + digits / 2))))
    costs = [solver.cost(refinement) for refinement in usual]
    while len(costs) > 3 and not budget.allows(sum(costs, NO_COST)):
        costs.pop()
    return sum(costs, solver.settling_cost())


def run(solver: Solver, seconds: Allowance) -> Solution:
    if not isinstance(solver, GridSolver):
        return solver.solve()
    budget = Budget(solver, seconds)
    admit(solver, budget)
    return solve_on_grids(solver, budget)
