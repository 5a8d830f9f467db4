"""The `closure` method."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.errors import Refusal
from agegrid.results.variables import Fields
from agegrid.solvers.base import NO_COST, Cost, Cutoff, GridSolver, Workspace
from agegrid.solvers.closure.orders import HIGHEST_ORDER, Orders
from agegrid.solvers.closure.runs import Runs, lowest_order
from agegrid.solvers.truncation import truncation_error

# The shares of the tolerance that the closure may use up: alone, and with its last order's coarser grids.
_SHARE, _SHARE_WITH_CORRECTION = 0.6, 0.7
_CHEAP_SECONDS, _SECONDS_FOR_STUDY = 0.1, 20.0
_CORRECTION_STEPS = 8


class Closure(GridSolver):
    name = "closure"

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self._runs, self._given = Runs(case, space), case.settings.solver.order
        self.mesh, self.order = self._runs.mesh, self._given or lowest_order(case)
        # With grid.step, the order is still chosen on coarse grids.
        coarse = case.with_settings({"grid.step": None, "output.age_step": case.age_edges[1]})
        self._orders = Orders(self._runs if case.tolerance else Runs(coarse, space))
        self._family = self._orders.families[0]
        self._last_order: Cutoff | None = None  # its change, if the fine grids are run one order lower

    @classmethod
    def refusal(cls, case: Case) -> str | None:
        order, lowest = case.settings.solver.order or HIGHEST_ORDER, lowest_order(case)
        if order < lowest:
            return f"model.pair_birth or [output] needs it at order {lowest}, not {order}"
        return None

    @property
    def spent(self) -> float:
        return self._runs.spent

    def first_look(self, affordable: Callable[[Cost], bool]) -> None:
        self._orders.start(affordable)

    def chance_above(self, size: int) -> float:
        """Roughly, at the worst output time. `first_look` comes first."""
        return float(self._first_run["probability"][:, size + 1 :].sum(axis=1).max())

    @property
    def _first_run(self) -> Fields:
        return self._orders.runs.get(self._orders.families[0].run(1))

    def settling_cost(self) -> Cost:
        """Tighter tolerances need higher orders, and larger populations lower ones."""
        digits, sizes = -math.log10(self.case.tolerance or DEFAULT_TOLERANCE), self._first_run["probability"].shape[1]
        likely = self._given or max(lowest_order(self.case), round(digits - 1.1 - 0.3 * math.log10(sizes)))
        runs = [self._family.run(int(min(self._runs.top, likely)), each) for each in self.mesh.ladder(4)]
        probe = self._orders.runs.cost(self._family.run(likely + 1))
        return sum((self._runs.cost(run, self._orders.runs) for run in runs[: 4 if self.case.tolerance else 1]), probe)

    def settle(self, tolerance: float, affordable: Callable[[Cost], bool]) -> None:
        self.first_look(affordable)
        if self._given and (self.case.tolerance is None or self._runs.is_exact(self._given)):
            return
        family = self._family = self._orders.choose(_SHARE * tolerance, affordable)
        order = self.order = self._given or family.judged
        if (error := family.error(order)) > tolerance and family.ratio(order) >= 1:
            raise Refusal(
                f"closure does not converge: order {order + 1} changes the answer by {family.size(order):.2g}, "
                f"no less than order {order} did."
            )
        direct = sum(map(self.cost, self.mesh.ladder(5)), NO_COST)
        if self.case.tolerance and order > lowest_order(self.case) and direct.seconds > _CHEAP_SECONDS:
            self._last_order = self._correction(max(_SHARE_WITH_CORRECTION * tolerance - error, error / 2), affordable)

    def _correction(self, allowed: float, affordable: Callable[[Cost], bool]) -> Cutoff | None:
        """What the last order changes is small, so three coarse grids may give it well enough."""
        ladder = self.mesh.ladder(6)
        triples = [ladder[first : first + 3] for first in range(4)]
        for grids in [each for each in triples if self.mesh.steps(each[1]) >= _CORRECTION_STEPS][:2]:
            if self._runs.is_exact(self.order) or not affordable(sum(map(self.cost, grids), NO_COST)):
                break
            change = self._family.limit_of_gap(self.order - 1, grids)
            if change.size(self._first_run["mean"]) <= allowed:
                return change
        return None

    def cost(self, refinement: int) -> Cost:
        run = self._family.run(self.order - (self._last_order is not None), refinement)
        return self._runs.cost(run, self._orders.runs)

    def run(self, refinement: int) -> Fields:
        return self._runs.get(self._family.run(self.order - (self._last_order is not None), refinement))

    def cutoff(self, fields: Fields) -> Cutoff:
        cutoff = Cutoff(truncation_error(self.case, fields, self._runs.top))
        accuracy = self._runs.accuracy(self.order)
        cutoff += Cutoff({name: _stepping_error(values, accuracy) for name, values in fields.items()})
        if self._runs.is_exact(self.order):
            return cutoff
        cutoff += Cutoff(self._family.gap(self.order).scaled(self._family.factor(self.order)).error)
        return cutoff + (self._last_order or Cutoff())

    def cutoff_study(self, affordable: Callable[[Cost], bool]) -> tuple[str, dict[int, Fields]]:
        family, runs = self._family, self._orders.runs
        while not family.failure and family.highest < min(runs.top, max(4, self.order + 1)):
            if family.highest > 1 and runs.cost(family.run(family.highest + 1)).seconds > _SECONDS_FOR_STUDY:
                break
            family.climb(affordable)
        return "order of the closure", {order: runs.get(family.run(order)) for order in range(1, family.highest + 1)}

    def cutoff_advice(self) -> str:
        if self.case.settings.grid.max_population and self._first_run["lost"].max() > 1e-12:
            return f"Raise or remove grid.max_population, which is {self._runs.top}."
        if self._given:
            return f"The closure of order {self._given} is no closer than that. Raise solver.order, or remove it."
        reason = self._family.failure or "it has no higher order."
        other = " Simulation may be cheaper: --method auto decides." * (self.case.settings.solver.method != "auto")
        return f"The closure converges slowly here, and {reason}{other}"

    def attributes(self) -> dict[str, Any]:
        maturity = self._family.maturity
        return {"order": self.order} | ({} if maturity is None else {"age_of_maturity": maturity})


def _stepping_error(values: Floats, accuracy: float) -> Floats:
    """Of the Runge-Kutta steps, which can be the same on every grid.

    A moving bell curve changes x times as fast at x deviations from its peak, and a step's error goes as x^5.
    A wide one takes more steps to pass.
    """
    size, axes = np.nan_to_num(abs(values), posinf=0) + 1e-300, tuple(range(1, values.ndim))
    peak = size.max(axis=axes, keepdims=True)
    width, deviations = (size / peak).sum(axis=axes[:1], keepdims=True), np.sqrt(2 * (np.log(peak) - np.log(size)))
    return np.asarray((size - 1e-300) * np.minimum(1.0, accuracy * (0.2 + 0.1 * width + deviations**5 / 3)))
