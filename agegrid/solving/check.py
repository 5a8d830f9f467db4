"""Validate a case and estimate what each method would take, without solving it."""

from dataclasses import dataclass

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.solvers.base import Cost, Progress, Workspace, workspace
from agegrid.solving.auto import Auto, passed_over
from agegrid.solving.methods import NAMES, alternatives, check_applies, method, quote


@dataclass(frozen=True)
class Report:
    method: str  # the one that would run
    cost: Cost
    costs: dict[str, Cost]  # of every method that applies
    reasons: dict[str, str]  # why a method does not apply, or why `auto` would pass it over
    within_limits: bool = True  # of memory, and of time where there is a tolerance


def check(case: Case, progress: Progress | None = None) -> Report:
    """Raises what `solve` would raise at its start: `CaseError`, or `Refusal`."""
    asked, costs, reasons = case.settings.solver.method, {}, {}
    with case.blamed(), workspace(case, progress) as space:
        for name in sorted(NAMES, key=lambda name: name != asked):
            try:
                costs[name] = _quote(case, space, name)
            except Refusal as refusal:
                if name == asked:
                    raise Refusal(f"{refusal.args[0]} {alternatives(case, name)}") from None
                reasons[name] = refusal.args[0]
        if asked == "auto":
            reasons |= {name: reason for name in costs if (reason := passed_over(case, name))}
            auto = Auto(case, space)
            if "montecarlo" in costs:
                costs["montecarlo"] = auto.simulation_cost()
            choices = [solver.name for solver, _ in auto.candidates()] + ["montecarlo"] * ("montecarlo" in costs)
            if not choices:
                raise Refusal(
                    "\n".join(["no method can give the size distribution.", *map(": ".join, reasons.items())])
                )
            asked = choices[0]
    cost, timed = costs[asked], case.tolerance and case.settings.solver.method != "montecarlo"
    fits = cost.memory <= space.memory and not (timed and cost.seconds > case.settings.solver.time_limit)
    return Report(asked, cost, costs, reasons, fits)


def _quote(case: Case, space: Workspace, name: str) -> Cost:
    check_applies(case, name)
    # A method that was not asked for is not worth a long look.
    seconds = case.settings.solver.time_limit
    if case.settings.solver.method not in (name, "auto"):
        seconds = min(seconds, 30)
    if name == "closure" != case.settings.solver.method and case.cell_edges and not case.population.interacts:
        seconds = min(seconds, 3)  # its look is a run, and `auto` would take `branching`
    return quote(method(name)(case, space), seconds)
