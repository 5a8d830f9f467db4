"""Choose the closure's order and classes, from the gaps between successive orders on coarse grids."""

from collections.abc import Callable
from dataclasses import dataclass, field

from agegrid.errors import Refusal
from agegrid.results.variables import Fields
from agegrid.solvers.base import Cost, Cutoff
from agegrid.solvers.closure.maturity import age_of_maturity
from agegrid.solvers.closure.runs import Run, Runs, lowest_order

HIGHEST_ORDER = 8
_AMPLE_STEPS = 12


@dataclass
class Family:
    """Runs of rising order on the probe grid, with one choice of classes."""

    runs: Runs
    maturity: float | None
    probe: int  # the refinement
    highest: int = 0
    failure: str | None = None
    growth: dict[int, float] = field(default_factory=dict)  # by how much finer grids may widen each order's gap
    _gaps: dict[Run, Cutoff] = field(default_factory=dict)

    def run(self, order: int, refinement: int | None = None) -> Run:
        return Run(self.maturity, order, refinement or self.probe)

    def gap(self, order: int, refinement: int | None = None) -> Cutoff:
        """What the next order changes."""
        if (run := self.run(order, refinement)) not in self._gaps:
            self._gaps[run] = Cutoff.between(self.runs.get(run), self.runs.get(self.run(order + 1, refinement)))
        return self._gaps[run]

    def limit_of_gap(self, order: int, grids: list[int]) -> Cutoff:
        """The gap as the step goes to 0, from three grids. Two could agree by luck, far from the limit."""
        gaps = [self.gap(order, each).correction for each in grids]
        rough, better = (self._square_term(gaps[k : k + 2], grids[k : k + 2]) for k in (0, 1))
        regular, (coarse, middle, fine) = self.runs.mesh.regular, grids
        # What is left after the square of the step goes as its cube.
        left = [1 / (a * b * (a + b)) for a, b in ((coarse, middle), (middle, fine))]
        limits = Cutoff({}, gaps[1]) + rough, Cutoff({}, gaps[2]) + better
        cube = Cutoff.between(*(limit.correction for limit in limits)).times(left[1] / (left[0] - left[1]))
        return limits[1] + cube if regular else (limits[1] + Cutoff(cube.error)).scaled(2.0)

    @staticmethod
    def _square_term(gaps: list[Fields], grids: list[int]) -> Cutoff:
        return Cutoff.between(*gaps).times(1 / ((grids[1] / grids[0]) ** 2 - 1))

    def size(self, order: int, refinement: int | None = None) -> float:
        return self.gap(order, refinement).size(self.runs.get(self.run(order, refinement))["mean"])

    def ratio(self, order: int) -> float:
        """By how much each order shrinks the gap."""
        return self.size(order) / max(self.size(order - 1), 1e-10) if order > 1 else 0.25

    def factor(self, order: int) -> float:
        """An order's error as a multiple of its gap: that gap, and a geometric series of the later ones."""
        ratio = min(self.ratio(order), 0.75)
        return (1 + max(0.6, 2 * ratio / (1 - ratio))) * self.growth.get(order, 1.0)

    def error(self, order: int) -> float:
        return 0.0 if self.runs.is_exact(order) else self.size(order) * self.factor(order)

    @property
    def judged(self) -> int:
        """The highest order that has an estimate. Only that counts: it may show that lower ones were lucky."""
        return self.highest if self.runs.is_exact(self.highest) else self.highest - 1

    def climb(self, affordable: Callable[[Cost], bool]) -> None:
        try:
            self.runs.get(self.run(self.highest + 1), affordable)
            self.highest += 1
        except Refusal as refusal:
            self.failure = refusal.args[0]


class Orders:
    def __init__(self, runs: Runs) -> None:
        case, mesh = runs.case, runs.mesh
        self.runs, self._given, self._lowest = runs, case.settings.solver.order, lowest_order(case)
        fine_enough = mesh.steps(mesh.first) >= _AMPLE_STEPS or mesh.largest_step(mesh.first) <= mesh.longest_step / 2
        probe = mesh.first if fine_enough else mesh.after(mesh.first)
        maturity = age_of_maturity(case)
        self.families = [Family(runs, age, probe) for age in dict.fromkeys((None, maturity))]

    def start(self, affordable: Callable[[Cost], bool]) -> None:
        """One cheap run, which shows what the others will cost."""
        if not (plain := self.families[0]).highest:
            plain.climb(affordable)
        if not plain.highest:
            raise Refusal(f"closure is too large: {plain.failure}")

    def choose(self, allowed: float, affordable: Callable[[Cost], bool]) -> Family:
        """Make the cheapest probe that is left, until some family's order is good enough or none is left."""
        while True:
            known = [family for family in self.families if family.judged >= (self._given or self._lowest)]
            best = min(known, key=lambda family: family.error(family.judged), default=None)
            good = best is not None and best.error(best.judged) <= allowed
            if good or not self._probe(affordable):
                if best is None:
                    raise Refusal(f"closure cannot estimate its error: {self.families[0].failure}")
                if best.judged in best.growth or self.runs.is_exact(best.judged):
                    return best
                best.growth[best.judged] = self._growth(best, affordable)

    def _growth(self, family: Family, affordable: Callable[[Cost], bool]) -> float:
        """A coarse grid blurs the ages, which can hide part of a gap. The gap below shows by how much."""
        order, finer = max(1, family.judged - 1), self.runs.mesh.after(family.probe)
        if not affordable(self.runs.cost(family.run(order + 1, finer))):
            return 2.0
        return min(8.0, max(1.0, family.size(order, finer) / max(family.size(order), 1e-10)) ** 1.5)

    def _probe(self, affordable: Callable[[Cost], bool]) -> bool:
        options, mesh = [], self.runs.mesh
        for family in self.families:
            order = family.highest + 1
            if (
                family.failure
                or order > (self._given or HIGHEST_ORDER) + 1
                or (self.runs.is_exact(max(0, order - 1)) and order > 1)
            ):
                continue
            # An order is only worth probing if the grids can be refined at the one below.
            third = family.run(max(1, order - 1), mesh.after(mesh.after(mesh.first)))
            cost = self.runs.cost(family.run(order)) + self.runs.cost(third)
            if affordable(cost):
                options.append((cost.seconds, family))
            else:
                family.failure = self.runs.objection(family.run(order), cost)
        if options:
            min(options, key=lambda option: option[0])[1].climb(affordable)
        return bool(options)
