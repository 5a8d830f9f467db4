"""The `closure` method: its order, its classes, its error and its cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.errors import Refusal
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.results.variables import Fields, age_axes_asked, result_bytes
from agegrid.solvers.base import Cost, Cutoff, GridSolver, Workspace
from agegrid.solvers.closure.march import Effort, March, Unstable
from agegrid.solvers.closure.maturity import age_of_maturity
from agegrid.solvers.observables import stacked
from agegrid.solvers.truncation import checked_truncation, truncation_error

HIGHEST_ORDER = 8
_STYLE = MeshStyle(cells=4, most_cells=30, usual_steps=20, cost_power=2.6)
_PROBE_STEPS = 8
_SECONDS_FOR_STUDY = 20.0
_SECONDS_PER_VALUE, _SECONDS_PER_CALL = 4.5e-9, 2.5e-3
# The share of the tolerance that the closure may use up.
_SHARE = 0.7


class _TooCostly(Refusal):
    pass


@dataclass
class _Family:
    """Runs of rising order on the probe grid, with one choice of classes."""

    maturity: float | None
    runs: dict[int, Fields] = field(default_factory=dict)
    efforts: list[Effort] = field(default_factory=list)  # of its latest run
    failure: str | None = None

    def gap(self, order: int) -> Cutoff:
        """What the next order changes."""
        return Cutoff.between(self.runs[order], self.runs[order + 1])

    def size(self, order: int) -> float:
        return self.gap(order).size(self.runs[order + 1]["mean"])

    def ratio(self, order: int) -> float:
        """By how much each order shrinks the gap."""
        return self.size(order) / max(self.size(order - 1), 1e-12) if order - 1 in self.runs else 1 / 3

    def beyond(self, order: int) -> float:
        """What all the orders past the next would change, as a multiple of the gap."""
        ratio = min(self.ratio(order), 0.8)
        return max(0.7, 2 * ratio / (1 - ratio))


class Closure(GridSolver):
    name = "closure"

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self.mesh, self._given = Mesh(case, _STYLE), case.settings.solver.order
        self._largest = case.survey.reach.largest
        self.top = min(
            checked_truncation(case) or math.inf, math.inf if self._largest is None else self._largest
        )
        self._lowest = _lowest_order(case)
        self.order = self._given or self._lowest
        self._probe_case = (
            case.with_settings({"grid.step": None, "output.age_step": case.age_edges[1]})
            if case.tolerance is None
            else case
        )
        self._probe_mesh = Mesh(self._probe_case, _STYLE) if case.tolerance is None else self.mesh
        self._probe = self._probe_mesh.first
        while self._probe_mesh.steps(self._probe) < _PROBE_STEPS:
            self._probe = self._probe_mesh.after(self._probe)
        self._family = _Family(None)
        self._families = [self._family]
        if (maturity := age_of_maturity(case)) is not None:
            self._families.append(_Family(maturity))
        self._affordable: Callable[[Cost], bool] = lambda _: True

    @classmethod
    def refusal(cls, case: Case) -> str | None:
        order, lowest = case.settings.solver.order or HIGHEST_ORDER, _lowest_order(case)
        if order < lowest:
            return f"pair births that depend on age, output.pairs and output.charts need order {lowest} here, not {order}"
        return None

    def _exact(self, order: int) -> bool:
        """Whether nothing is closed: the population never outnumbers the order."""
        return order >= self.top

    def first_look(self, affordable: Callable[[Cost], bool]) -> None:
        """One cheap run, which shows what the others will cost."""
        self._affordable = affordable
        if not self._family.runs:
            self._run_probe(self._family, 1)
        if self._family.failure:
            raise Refusal(f"closure is too large: {self._family.failure}")

    def settle(self, tolerance: float, affordable: Callable[[Cost], bool]) -> None:
        """Raise the order, with or without classes, whichever is cheaper, until the next one changes little."""
        self.first_look(affordable)
        if self._given and (self.case.tolerance is None or self._exact(self._given)):
            return
        while not self._within(self._family, self.order, _SHARE * tolerance) and self._probe_further():
            if known := [
                (family, order) for family in self._families for order in self._judged_orders(family)
            ]:
                self._family, self.order = min(
                    known, key=lambda choice: max(self._error(*choice), _SHARE * tolerance)
                )
        family, order = self._family, self.order
        if order not in self._judged_orders(family):
            raise Refusal(f"closure cannot estimate its error: {family.failure}")
        if not self._within(family, order, tolerance) and family.ratio(order) >= 1:
            raise Refusal(
                f"closure does not converge: order {order + 1} changes the answer by {family.size(order):.2g}, no less than order {order} did."
            )

    def settling_cost(self) -> Cost:
        """Tighter tolerances need higher orders, and larger populations lower ones."""
        digits, levels = (
            -math.log10(self.case.tolerance or DEFAULT_TOLERANCE),
            self._family.runs[1]["probability"].shape[1],
        )
        likely = int(
            min(self.top, self._given or max(self._lowest, round(digits - 1.2 - 0.3 * math.log10(levels))))
        )
        grids = [self.mesh.first]
        while self.case.tolerance and len(grids) < min(digits, 3 + digits / 2):
            grids.append(self.mesh.after(grids[-1]))
        costs = (self._cost(self._family, max(1, likely), self.mesh, refinement) for refinement in grids)
        return sum(costs, self._cost(self._family, likely + 1, self._probe_mesh, self._probe))

    def chance_above(self, size: int) -> float:
        """Roughly, at the worst output time. `first_look` comes first."""
        return float(self._families[0].runs[1]["probability"][:, size + 1 :].sum(axis=1).max())

    def _judged_orders(self, family: _Family) -> list[int]:
        """Only the highest order with an estimate counts: it may show that the lower ones were lucky."""
        orders = [order for order in family.runs if order + 1 in family.runs or self._exact(order)]
        return [order for order in orders if order == (self._given or max(orders)) and order >= self._lowest]

    def _error(self, family: _Family, order: int) -> float:
        return 0.0 if self._exact(order) else family.size(order) * (family.beyond(order) + bool(self._given))

    def _within(self, family: _Family, order: int, allowed: float) -> bool:
        return order in self._judged_orders(family) and self._error(family, order) <= allowed

    def _probe_further(self) -> bool:
        """Make the cheapest probe that is left."""
        options = []
        for family in self._families:
            order = max(family.runs, default=0) + 1
            if (
                not family.failure
                and order <= (self._given or HIGHEST_ORDER) + 1
                and not self._exact(order - 1)
            ):
                # An order is only worth probing if the grids can be refined at the one below.
                ahead = self._cost(
                    family, max(1, order - 1), self.mesh, self.mesh.after(self.mesh.after(self.mesh.first))
                )
                cost = self._cost(family, order, self._probe_mesh, self._probe)
                if self._affordable(cost + ahead if self.case.tolerance else cost):
                    options.append((cost.seconds + ahead.seconds, family, order))
                else:
                    family.failure = f"order {order} needs {cost}, beyond solver.memory or solver.time_limit."
        if options:
            self._run_probe(*min(options, key=lambda option: option[0])[1:])
        return bool(options)

    def _run_probe(self, family: _Family, order: int) -> None:
        efforts: list[Effort] = []
        try:
            family.runs[order] = self._march(
                self._probe_case, self._probe_mesh, self._probe, order, family.maturity, efforts
            )
            family.efforts = efforts
            self.spent += self._cost(family, order, self._probe_mesh, self._probe).seconds
        except (Unstable, _TooCostly) as error:
            family.failure = str(error)

    def cutoff(self, fields: Fields) -> Cutoff:
        lost = truncation_error(self.case, fields, int(min(self.top, fields["probability"].shape[1])))
        if self._exact(self.order):
            return Cutoff(lost)
        stepping = 0.1 * self._accuracy(self.case, self.order)
        lost = (
            Cutoff(lost)
            + Cutoff(
                {name: stepping * np.nan_to_num(abs(values), posinf=0) for name, values in fields.items()}
            )
        ).error
        gap, beyond = self._family.gap(self.order), self._family.beyond(self.order)
        # With the order given, the answer is that order's own. Otherwise the probe's next order improves it.
        return (Cutoff(gap.scaled(1 + beyond).error) if self._given else gap.scaled(beyond)) + Cutoff(lost)

    def cutoff_study(self, affordable: Callable[[Cost], bool]) -> tuple[str, dict[int, Fields]]:
        family = self._family
        for order in range(max(family.runs) + 1, int(min(self.top, max(4, self.order + 1))) + 1):
            cost = self._cost(family, order, self._probe_mesh, self._probe)
            if family.failure or not affordable(cost) or (order > 2 and cost.seconds > _SECONDS_FOR_STUDY):
                break
            self._run_probe(family, order)
        return "order of the closure", family.runs

    def cutoff_advice(self) -> str:
        if self.case.settings.grid.max_population and self._family.runs[1]["lost"].max() > 1e-12:
            return f"Raise or remove grid.max_population, which is {self.top}."
        if self._given:
            return f"The closure of order {self._given} is no closer than that. Raise solver.order, or remove it."
        return f"The closure converges slowly here, and {self._family.failure or 'has no higher order.'} Simulation may be cheaper."

    def attributes(self) -> dict[str, Any]:
        maturity, attributes = self._family.maturity, dict[str, Any](order=self.order)
        if self.case.tolerance is not None and not (self._given or self._exact(self.order)):
            attributes["corrected_to_order"] = self.order + 1
        return attributes | ({} if maturity is None else {"age_of_maturity": maturity})

    def cost(self, refinement: int) -> Cost:
        return self._cost(self._family, self.order, self.mesh, refinement)

    def _cost(self, family: _Family, order: int, mesh: Mesh, refinement: int) -> Cost:
        """Scaled from what a probe took."""
        efforts = family.efforts or self._families[0].efforts
        _, _, evaluations, levels, sites = np.array([list(vars(effort).values()) for effort in efforts]).T
        if not family.efforts:
            levels = levels * (1 + levels / 4)
        finer = mesh.steps(refinement) / self._probe_mesh.steps(self._probe)
        rows = _rows(sites * finer, order)
        values = float(np.maximum(evaluations, 4 * finer) @ (levels * rows))
        seconds = self._seconds(values, family.maturity) + _SECONDS_PER_CALL * len(efforts) * max(1, finer)
        memory = 8 * 16 * float((levels * rows).max()) + 12 * result_bytes(self.case, levels.max())
        return Cost(
            float((levels * rows).max()),
            memory + 16 * (sites.max() * finer) ** max(age_axes_asked(self.case)),
            seconds,
        )

    def _seconds(self, values: float, maturity: float | None) -> float:
        population = self.case.population
        classes = 1 + (maturity is not None or population.has_twins)
        return values * _SECONDS_PER_VALUE * classes * (8 if population.pair_birth.uses("a") else 1)

    def _accuracy(self, case: Case, order: int) -> float:
        """Of each Runge-Kutta step."""
        return 0.0 if self._exact(order) else min(1e-5, (case.tolerance or 1e-3 * DEFAULT_TOLERANCE) / 30)

    def run(self, refinement: int) -> Fields:
        if self.case.tolerance is not None and refinement == self._probe and self.order in self._family.runs:
            return self._family.runs[self.order]
        return self._march(self.case, self.mesh, refinement, self.order, self._family.maturity, None)

    def _march(
        self,
        case: Case,
        mesh: Mesh,
        refinement: int,
        order: int,
        maturity: float | None,
        efforts: list[Effort] | None,
    ) -> Fields:
        """With `efforts`, this is a probe: it notes its work there, and gives up once that looks too much."""
        grids, done, values = mesh.grids(refinement), 0.0, 0.0
        task, span = (
            f"closure of order {order}, {mesh.steps(refinement)} steps",
            sum(grid.times[-1] for grid in grids),
        )

        def report(effort: Effort) -> None:
            nonlocal done, values
            size = effort.levels * float(_rows(np.array(effort.sites), order))
            done, values = done + effort.duration, values + effort.evaluations * size
            self.space.progress(task, min(1.0, done / span))
            if efforts is not None:
                efforts.append(effort)
                ahead = (
                    effort.evaluations * size / effort.duration * (span - done) / 2
                    if effort.duration
                    else 0.0
                )
                # The first probe is a small part of any solve.
                least = Cost(
                    size, 128 * size, self._seconds(values + ahead, maturity) * (10 if order == 1 else 1)
                )
                if not self._affordable(least):
                    raise _TooCostly(
                        f"with {effort.levels:,} levels at t = {effort.time:.3g} it needs at least {least}, beyond solver.memory or solver.time_limit."
                    )

        accuracy = self._accuracy(case, order)
        if order < self._lowest:
            case = case.with_settings(
                {"output.charts": None, "output.twin_charts": None, "output.pairs": None}
            )
        by_time: dict[int, Fields] = {}
        for grid in grids:
            by_time |= dict(
                iter(March(case, grid, order, maturity, self.top, accuracy, self.space.team, report))
            )
        return stacked(by_time)


def _lowest_order(case: Case) -> int:
    return max(*age_axes_asked(case), 1 + case.population.pair_birth.uses("a", "a2"))


def _rows(sites: Floats, order: int) -> Floats:
    """Of the closure and its guide."""
    return np.asarray(
        np.prod([(sites + k) / k for k in range(1, order + 1)], axis=0) + (sites + 1) * (order > 1)
    )
