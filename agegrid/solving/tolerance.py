"""Refine a method's grids, and its truncation or order, until the estimated error is within a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import DEFAULT_TOLERANCE
from agegrid.errors import Refusal
from agegrid.results.variables import Fields
from agegrid.solvers.base import NO_COST, Cost, Cutoff, GridSolver, Solution, in_bytes, in_time
from agegrid.solving.estimate import Estimate, joined_fields, table_of, without_negatives
from agegrid.solving.extrapolation import FEWEST_GRIDS

_GRIDS_KEPT = 9
_WORST_NEGATIVE = 2e-3
_ROUNDING = 2e-12
# The tolerance does not cover densities, but a little time is spent on getting them this close.
_DENSITY_AIM, _DENSITY_SECONDS = 2e-3, 1.0
_LONGEST_SINGLE_RUN = 86_400.0


# Seconds, or a function that gives them from the seconds that are wanted.
Allowance = float | Callable[[float], float]


@dataclass
class Budget:
    """What one solver may use."""

    solver: GridSolver
    allowance: Allowance

    def _seconds_left(self, cost: Cost) -> float:
        spent = self.solver.spent
        seconds = self.allowance(spent + cost.seconds) if callable(self.allowance) else self.allowance
        if self.solver.case.tolerance is None:  # the user chose the grid, and may wait for it
            seconds = max(seconds, _LONGEST_SINGLE_RUN)
        return seconds - spent

    def require(self, cost: Cost) -> None:
        if not self.allows(cost):
            given = "grid.step and grid.cells" if self.solver.mesh.spacing else "grid.step"
            grid = f"with this {given}" if self.solver.case.tolerance is None else "even on its coarsest grids"
            raise Refusal(f"{self.solver.name} is too large {grid}: it needs {self.objection(cost)}.")

    def allows(self, cost: Cost) -> bool:
        return cost.memory <= self.solver.space.memory and cost.seconds <= self._seconds_left(cost)

    def objection(self, cost: Cost) -> str:
        if cost.memory > (memory := self.solver.space.memory):
            return f"{cost}, and solver.memory allows {in_bytes(memory)}"
        limit = "solver.time_limit" + ", or simulation's time if that is less," * callable(self.allowance)
        return f"{cost}, and {limit} leaves {in_time(max(0.0, self._seconds_left(cost)))}"


def first_grids(solver: GridSolver, count: int = FEWEST_GRIDS) -> list[int]:
    return solver.mesh.ladder(count if solver.case.tolerance else 1)


def admit(solver: GridSolver, budget: Budget) -> None:
    """Settle the truncation or order, and refuse a case whose coarsest useful grids are beyond the budget."""
    solver.settle(solver.case.tolerance or DEFAULT_TOLERANCE, budget.allows)
    budget.require(sum(map(solver.cost, first_grids(solver)), NO_COST))


def solve_on_grids(solver: GridSolver, budget: Budget) -> Solution:
    """`admit` comes first."""
    if (tolerance := solver.case.tolerance) is None:
        return _single_run(solver)
    best = _Ladder(solver, budget, tolerance).climb()
    while best.limited_by_cutoff and solver.deepen():
        if not budget.allows(sum(map(solver.cost, first_grids(solver, len(best.refinements))), NO_COST)):
            break
        deeper = _Ladder(solver, budget, tolerance).climb()
        if deeper.achieved > best.achieved:
            break
        best = deeper
    return best.solution(solver, tolerance)


def _single_run(solver: GridSolver) -> Solution:
    """No error is estimated, so only a plain fault can be caught."""
    solution = Solution(solver.run(1), _grid_attributes(solver, [1]))
    fields = solution.fields
    if "probability" in fields:
        if (lowest := fields["probability"].min()) < -_WORST_NEGATIVE:
            raise Refusal(
                f"{solver.name} gave a probability of {lowest:.2g}. Raise solver.order, or solve to a tolerance."
            )
        if lowest < -1e-9:
            solution.notes.append(
                f"Probabilities as low as {lowest:.2g} were set to 0, so errors are at least that large."
            )
        if (lost := fields["lost"].max()) > 1e-6:
            solution.notes.append(
                f"A probability of {lost:.2g} left through the truncation, and is missing from every variable."
            )
    solution.fields = {name: without_negatives(name, values) for name, values in fields.items()}
    return solution


def _grid_attributes(solver: GridSolver, refinements: list[int]) -> dict[str, object]:
    steps = np.array([solver.mesh.steps(refinement) for refinement in refinements])
    cells = {"cells": np.array(solver.mesh.cells(refinements[-1]))} if solver.mesh.spacing else {}
    return {"grid_steps": steps, "step": solver.mesh.largest_step(refinements[-1])} | cells | solver.attributes()


@dataclass
class _Rung:
    estimates: list[Estimate]  # of successive stretches of the output times
    cutoff: Cutoff
    refinements: list[int]
    attributes: dict[str, object]
    advice: str
    grid_error: float
    cutoff_error: float
    limited_by_cutoff: bool = False
    obstacle: str = ""

    @property
    def achieved(self) -> float:
        return self.grid_error + self.cutoff_error

    def solution(self, solver: GridSolver, tolerance: float) -> Solution:
        fields, terms, deficit = joined_fields(self.estimates, self.cutoff)
        if deficit > max(self.achieved, 1e-9):
            raise Refusal(
                f"{solver.name} gave a probability of {-deficit:.2g}, further below 0 than its error explains."
            )
        attributes = self.attributes | {"extrapolated_terms": terms}
        if self.achieved <= tolerance:
            return Solution(fields, attributes, self.achieved)
        return Solution(fields, attributes, self.achieved, self.advice if self.limited_by_cutoff else self.obstacle)


@dataclass
class _Ladder:
    """Ever finer grids, at one truncation or order. They stop short of late times that are accurate already."""

    solver: GridSolver
    budget: Budget
    tolerance: float
    refinements: list[int] = field(default_factory=list)
    runs: list[Fields] = field(default_factory=list)
    settled: list[Estimate] = field(default_factory=list)  # of those late times

    def __post_init__(self) -> None:
        self._runner, self._finest_whole = self.solver, dict[str, Floats]()

    def climb(self) -> _Rung:
        solver, tolerance = self.solver, self.tolerance
        for refinement in first_grids(solver):
            self._run(refinement, solver.cost(refinement))
        best = rung = self._judge()
        while True:
            if rung.cutoff_error > max(0.8 * tolerance, 3 * rung.grid_error) and best.achieved > tolerance:
                best.limited_by_cutoff = True
                return best
            met = best.achieved <= tolerance
            if met and self._densities_suffice(rung):
                return best
            if not met and best.grid_error < _ROUNDING and rung is not best:
                best.obstacle = "Rounding errors allow no better. Ask for a larger solver.tolerance."
                return best
            refinement = solver.mesh.after(self.refinements[-1])
            if not met:
                self._settle_late_times(rung)
            cost = self._runner.cost(refinement)
            if not self.budget.allows(cost) or (met and self.solver.spent + cost.seconds > _DENSITY_SECONDS):
                best.obstacle = self._obstacle(cost)
                return best
            self._run(refinement, cost)
            rung = self._judge()
            best = rung if rung.achieved <= max(best.achieved, tolerance) else best
            # A finer grid that moves the answer shows that an earlier estimate was too hopeful.
            if rung is not best and rung.grid_error > 3 * best.grid_error and rung.grid_error > _ROUNDING:
                best = rung

    def _densities_suffice(self, rung: _Rung) -> bool:
        return rung.estimates[0].density_error <= max(_DENSITY_AIM, 30 * self.tolerance)

    def _settle_late_times(self, rung: _Rung) -> None:
        """The last steps cost the most, and often have the least error, as the founders' traces have faded."""
        estimate, count = rung.estimates[0], len(self.runs[-1]["mean"])
        if count < 3 or not self.solver.mesh.regular or not self.solver.stops_early:
            return
        if self.solver.spent < _DENSITY_SECONDS / 2 and not self._densities_suffice(rung):
            return
        for first in range(2, count, 1 + count // 8):
            late = estimate.of_times(slice(first, None))
            if late.grid_error + rung.cutoff_error <= self.tolerance:
                self.runs, self.settled = estimate.of_times(slice(first)).runs, [late, *self.settled]
                self._runner = self.solver.shortened(first)
                return

    def _run(self, refinement: int, cost: Cost) -> None:
        self.runs = [*self.runs[1 - _GRIDS_KEPT :], self._runner.run(refinement)]
        self.refinements = [*self.refinements[1 - _GRIDS_KEPT :], refinement]
        self._finest_whole = self._finest_whole if self.settled else self.runs[-1]
        self.solver.charge(cost)

    def _judge(self) -> _Rung:
        solver, finest = self.solver, self._finest_whole
        estimates = [Estimate(table_of(solver, self.refinements), self.runs), *self.settled]
        cutoff, attributes = solver.cutoff(finest), _grid_attributes(solver, self.refinements)
        if self.settled:
            attributes["finest_grid_until"] = solver.case.times[len(self.runs[-1]["mean"]) - 1]
        errors = max(estimate.grid_error for estimate in estimates), cutoff.size(finest["mean"])
        return _Rung(estimates, cutoff, self.refinements, attributes, solver.cutoff_advice(), *errors)

    def _obstacle(self, cost: Cost) -> str:
        advice = f"A finer grid needs {self.budget.objection(cost)}. Raise that limit, or the tolerance."
        if not self.solver.mesh.regular:
            advice += (
                " The rates are not smooth on the grid, which slows convergence. It helps if the ages where they"
                " jump, the founders' ages and the output times are multiples of one round step."
            )
        if not self.solver.mesh.regular and self.solver.mesh.spacing:
            advice += (
                " In space, so do drift that is strong against diffusion, diffusion that is fast against a step,"
                " and jumps in the rates that are not at round fractions of the habitat."
            )
        return advice
