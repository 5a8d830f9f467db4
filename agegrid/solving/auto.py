"""`auto`: the cheapest deterministic method that reaches the tolerance, or else simulation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.errors import Refusal
from agegrid.results.variables import age_axes_asked
from agegrid.solvers.base import Cost, Solution, Solver, Workspace, in_time
from agegrid.solvers.closure.solver import Closure
from agegrid.solvers.montecarlo.solver import MonteCarlo
from agegrid.solving.methods import method, quote, run

# A deterministic answer is worth this long in any case, and otherwise this multiple of simulation's time.
_ALWAYS_WORTH, _WORTH_MORE = 8.0, 2.0
_FIRST_REPLICATES = 4000
_HIERARCHY_REACH = 24


def passed_over(case: Case, name: str) -> str | None:
    """Why `auto` does not consider a method for this case."""
    solver, output = method(name), case.settings.output
    if reason := solver.refusal(case):
        return reason
    if not solver.knows_sizes:
        return "it gives no probabilities"
    if len(age_axes_asked(case)) > 1 and name in ("master", "branching"):
        return "it gives no joint densities of ages, which [output] asks for"
    if output.age_step and not solver.knows_ages:
        return "it gives no ages, which output.age_step asks for"
    if case.population.habitat and not solver.knows_ages:
        return "it gives no positions, which [space] asks for"
    if case.settings.grid.step and name == "master":
        return "it has no grid, and grid.step is set"
    return None


@dataclass
class Auto:
    case: Case
    space: Workspace
    setbacks: dict[str, str] = field(default_factory=dict)

    @property
    def _tolerance(self) -> float:
        return self.case.tolerance or DEFAULT_TOLERANCE

    @cached_property
    def simulation(self) -> MonteCarlo:
        return MonteCarlo(self.case, self.space)

    def simulation_cost(self) -> Cost:
        """A probability near a half needs the most replicates, unless the mean is more variable still."""
        return self.simulation.cost(math.ceil((1.5 / self._tolerance) ** 2))

    def _allowance(self, spent: float) -> Callable[[float], float]:
        """The seconds that a method may take, given those that it wants. Simulation is only timed if that matters."""
        limit = self.case.settings.solver.time_limit

        def allowance(wanted: float) -> float:
            if self.case.tolerance is None or self._tolerance < 1e-4 or spent + wanted <= _ALWAYS_WORTH:
                return limit - spent
            try:
                return min(limit, max(_ALWAYS_WORTH, _WORTH_MORE * self.simulation_cost().seconds)) - spent
            except Refusal:
                return limit - spent

        return allowance

    def candidates(self) -> list[tuple[Solver, Cost]]:
        """The deterministic methods that can make a start, the cheapest first."""
        quotes: dict[str, tuple[Solver, Cost]] = {}
        for name in ("master", "branching", "closure", "hierarchy"):
            if passed_over(self.case, name):
                continue
            closure = quotes.get("closure", [None])[0]
            if (
                isinstance(closure, Closure)
                and self.case.population.has_newborns
                and closure.chance_above(_HIERARCHY_REACH) > self._tolerance
            ):
                self.setbacks[name] = f"the population passes {_HIERARCHY_REACH}, far beyond its reach."
                continue
            try:
                solver = method(name)(self.case, self.space)
                quotes[name] = solver, quote(solver, self.case.settings.solver.time_limit)
            except Refusal as refusal:
                self.setbacks[name] = str(refusal)
                continue
            # These two have no closure or truncation to converge, so the others seldom beat them.
            # In space even a first look at the others takes long.
            cheap = quotes[name][1].seconds < _ALWAYS_WORTH or self.case.population.habitat
            if name in ("master", "branching") and cheap:
                break
        return sorted(quotes.values(), key=lambda pair: pair[1].seconds)

    def solve(self) -> tuple[str, Solution, str]:
        """The method that ran, its solution, and why it was chosen."""
        best: tuple[str, Solution] | None = None
        spent = 0.0
        for solver, _ in self.candidates():
            try:
                solution = run(solver, self._allowance(spent))
            except Refusal as refusal:
                self.setbacks[solver.name] = str(refusal)
                continue
            finally:
                spent += getattr(solver, "spent", 0.0)
            if solution.shortfall is None:
                return (
                    solver.name,
                    solution,
                    self._why("it is the cheapest method that reaches the tolerance."),
                )
            self.setbacks[solver.name] = f"it got to {solution.achieved:.2g}. {solution.shortfall}"
            if best is None or (solution.achieved or 0) < (best[1].achieved or 0):
                best = solver.name, solution
        try:
            # Sampling error falls as the root of the time spent.
            reachable = self._tolerance * math.sqrt(
                self.simulation_cost().seconds / self.case.settings.solver.time_limit
            )
            if best is None or reachable < (best[1].achieved or 0):
                why = "no deterministic method reaches the tolerance at a sensible cost."
                return "montecarlo", self._simulate(), self._why(why)
        except Refusal as refusal:
            self.setbacks["montecarlo"] = str(refusal)
        if best is None:
            raise Refusal(self._why("no method can give the size distribution. --method meanfield gives a mean."))
        return *best, self._why("no method reaches the tolerance, and this one comes closest.")

    def _why(self, reason: str) -> str:
        return "\n".join([reason, *(f"{name}: {setback}" for name, setback in self.setbacks.items())])

    def _simulate(self) -> Solution:
        simulation, tolerance, limit = self.simulation, self._tolerance, self.case.settings.solver.time_limit
        most = max(2, simulation.affordable(limit))
        replicates = max(min(_FIRST_REPLICATES, most), simulation.tally.replicates)
        while True:
            simulation.extend(replicates)
            achieved = simulation.three_standard_errors()
            needed = math.ceil(replicates * (achieved / tolerance) ** 2)
            if achieved <= tolerance or replicates >= most:
                break
            replicates = min(most, 30 * replicates, math.ceil(1.02 * needed))
        solution = simulation.solution()
        solution.achieved = achieved
        if achieved > tolerance:
            time = in_time(simulation.cost(needed).seconds)
            solution.shortfall = (
                f"Simulation needs {needed:.2g} replicates, about {time}. Raise solver.time_limit, or the tolerance."
            )
        return solution
