"""The `hierarchy` method: its truncation, its cost, and one run."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import unit_sizes
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.grid.packed import Levels, count_states
from agegrid.grid.poisson import jump_chances
from agegrid.results.variables import Fields, age_axes_asked, result_bytes
from agegrid.solvers.base import NO_COST, Cost, Cutoff, GridSolver, Workspace, in_bytes, rates_seconds
from agegrid.solvers.hierarchy.march import March
from agegrid.solvers.hierarchy.outflow import MOST_PASSES
from agegrid.solvers.observables import needs_pairs, stacked
from agegrid.solvers.truncation import escaped_size, highest_size, truncation_error

# Sites and their units are stored in 16 bits.
_MOST_SITES = _HIGHEST_TOP = 60_000
_HIGHEST_TOP_WITH_TWINS = 2000
_TOO_MUCH = Cost(1e300, 1e300, 1e300)
_WORST_USEFUL_LOSS = 0.02
_FEW_STATES = 9000  # are not worth a second layout


@dataclass(frozen=True)
class _Layout:
    splits: list[int]
    states_by_step: Floats
    cost: Cost


class Hierarchy(GridSolver):
    name = "hierarchy"
    stops_early = True

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        founders, self._given = case.population.founders, case.settings.grid.max_population
        self._largest = case.survey.reach.largest
        self._ceiling = max(1, highest_size(case))
        self._plans: dict[tuple[int, int], tuple[Levels, list[Cohorts], list[_Layout]]] = {}
        self._use(int(self._ceiling if self._given else min(self._ceiling, math.ceil(founders.mean_size) + 2)))

    def _use(self, top: int) -> None:
        self.top = top
        power = top + 1 if self.case.population.has_newborns or self.case.population.founders.spread else 1
        power = max(power, top + 1, 3) if self.case.population.habitat else power
        self.mesh = Mesh(self.case, MeshStyle(4 if top < 8 else 3, max(8, 100 // top), max(12, 140 // top), power))

    def settle(self, tolerance: float, affordable: Callable[[Cost], bool]) -> None:
        """Raise the truncation until a coarse run loses next to nothing."""
        if self._given:
            return
        lowest = self.top
        if self._largest is not None:
            self._use(int(self._ceiling))
            if self._least_cost().seconds < 0.5 and affordable(self._least_cost()):
                return
        loss, top = 1.0, lowest
        while True:
            self._use(top)
            if not affordable(least := self._least_cost()):
                break
            if top == self._ceiling:
                return
            fields = self._coarse_run(top)
            loss = float(fields["lost"].max())
            if (
                fields["lost"]
                * np.maximum(1, escaped_size(self._coarse, fields, top) / np.maximum(fields["mean"], 1e-10))
            ).max() < tolerance / 5:
                return
            lowest, top = top, int(min(self._ceiling, top + 1 + top // 16))
        if loss > _WORST_USEFUL_LOSS:
            raise Refusal(self._too_large(least))
        self._use(lowest)

    @cached_property
    def _coarse(self) -> Case:
        dropped = (
            "grid.step",
            "grid.cells",
            "output.charts",
            "output.twin_charts",
            "output.pairs",
            "output.age_step",
            "output.windows",
        )
        return self.case.with_settings(dict.fromkeys(dropped))

    def _coarse_run(self, top: int) -> Fields:
        probe = Hierarchy(self._coarse.with_settings({"grid.max_population": top}), self.space)
        return probe.run(probe.mesh.first)

    def cutoff_study(self, affordable: Callable[[Cost], bool]) -> tuple[str, dict[int, Fields]]:
        lowest = max(1, self.case.population.founders.size_range[0], self.top - 5)
        highest = min(self.top + 1, self._largest or self.top + 1)
        return "largest population followed", {top: self._coarse_run(top) for top in range(lowest, highest + 1)}

    def _least_cost(self) -> Cost:
        return sum(map(self.cost, self.mesh.ladder(3 if self.case.tolerance else 1)), NO_COST)

    def _too_large(self, least: Cost) -> str:
        reach = f"can reach {self._largest:,}" if self._largest else f"often passes {self.top - 1:,}"
        size = (
            f"{least.states:.2g} states and {in_bytes(least.memory)}"
            if least.states < 1e299
            else "too many states to count"
        )
        return (
            f"the full hierarchy is too large. The population {reach}, and following it to {self.top:,} takes "
            f"{size}, past the limits of {in_bytes(self.space.memory)} (solver.memory) and "
            f"{self.case.settings.solver.time_limit:g} s (solver.time_limit)."
        )

    def shortened(self, outputs: int) -> "Hierarchy":
        early = copy(self)
        early.mesh, early._plans = self.mesh.shortened(outputs), {}
        return early

    def deepen(self) -> bool:
        if self.top >= self._ceiling:
            return False
        self._use(self.top + 1)
        return True

    def cutoff(self, fields: Fields) -> Cutoff:
        return Cutoff(truncation_error(self.case, fields, self.top))

    def cutoff_advice(self) -> str:
        if self._given:
            return f"Raise grid.max_population above {self.top}, or remove it."
        return f"The population passes {self.top} too often; closure has no such limit."

    def attributes(self) -> dict[str, Any]:
        return {"max_population": self.top}

    @property
    def _tail(self) -> float:
        return min(1e-7, max(1e-16, 0.1 * (self.case.tolerance or 0)))

    def cost(self, refinement: int) -> Cost:
        highest = _HIGHEST_TOP_WITH_TWINS if self.case.population.has_twins else _HIGHEST_TOP
        if self.top > highest or self.mesh.steps(refinement) > _MOST_SITES / 4:
            return _TOO_MUCH
        return sum((layout.cost for layout in self._plan(refinement)[2]), NO_COST)

    def _plan(self, refinement: int) -> tuple[Levels, list[Cohorts], list[_Layout]]:
        if (self.top, refinement) not in self._plans:
            levels, grids = Levels(unit_sizes(self.case.population), self.top), self.mesh.grids(refinement)
            self._plans[self.top, refinement] = levels, grids, [self._layout(grid, levels) for grid in grids]
        return self._plans[self.top, refinement]

    def run(self, refinement: int) -> Fields:
        levels, grids, layouts = self._plan(refinement)
        task, total = (
            f"hierarchy, {self.mesh.steps(refinement)} steps",
            sum(x.states_by_step.sum() for x in layouts),
        )
        done, by_time = 0.0, dict[int, Fields]()

        def report(states: float) -> None:
            nonlocal done
            done += states
            self.space.progress(task, min(1.0, done / total))

        for grid, layout in zip(grids, layouts, strict=True):
            by_time |= dict(iter(March(self.case, grid, levels, layout.splits, self._tail, self.space.team, report)))
        return stacked(by_time)

    def _layout(self, grid: Cohorts, levels: Levels) -> _Layout:
        """Split the sites where the two halves' tables are smallest."""
        if len(grid) * grid.cell_count ** len(levels.unit_sizes) > 2 * _MOST_SITES:
            return _Layout([], np.zeros(0), _TOO_MUCH)
        sites, most = grid.sites, self.case.population.founders.size_range[1]
        founder_sites, end = sites.before(grid.founder_count), len(sites.kind)
        if end > _MOST_SITES or end * len(levels) > 3e7:
            return _Layout([], np.zeros(0), _TOO_MUCH)
        with np.errstate(over="ignore"):
            count = count_states(levels, sites.kind, sites.capacity, founder_sites, most)
            older = count.sum(axis=1)
        if not older[-1] < 1e200:
            return _Layout([], np.zeros(0), _TOO_MUCH)
        cuts = np.append(np.flatnonzero(np.diff(sites.cohort, prepend=-1)), end)
        cuts = cuts[:-1] if founder_sites < end else cuts

        def younger(split: int) -> Floats:
            counts = count_states(levels, sites.kind[split:], sites.capacity[split:], founder_sites - split, most)
            return np.asarray(counts[-1])

        def totals(split: int) -> tuple[float, float]:
            """The states of both halves together, and the entries of their tables."""
            rows = younger(split)
            fitting = np.cumsum(np.bincount(levels.sizes, rows))[self.top - levels.sizes]
            # Long rows are faster than many, so rows count double.
            return float(count[split] @ fitting), float(older[split] + 2 * rows.sum())

        population, cells = self.case.population, grid.cell_count
        table_bytes = 40 + 14 * min(self.top, end / 2)
        if grid.cells:
            table_bytes += 12 * self.top + cells * (12 if population.fission else 4)
        tried = cuts[:: 1 + len(cuts) // (5 if older[-1] < 1e6 else 12)].tolist() + cuts[-1:].tolist()
        choices = {cut: totals(cut) for cut in (tried if older[-1] > _FEW_STATES else [founder_sites])}
        split = min(choices, key=lambda cut: 20 * choices[cut][0] + table_bytes * choices[cut][1])
        states, tables = choices[split]
        splits = [split]
        while splits[0] > founder_sites:
            halfway = cuts[np.searchsorted(cuts, (founder_sites + splits[0]) // 2)]
            splits.insert(0, int(halfway) if older[splits[0]] > 20_000 and halfway < splits[0] else founder_sites)

        in_use = np.searchsorted(sites.cohort, np.minimum(len(grid), grid.founder_count + 1 + np.arange(grid.steps)))
        by_step = older[in_use] * states / older[-1]
        top_share = count[-1, levels.sizes == self.top].sum() / older[-1]
        jumps = self.mesh.typical_rate * self.top * grid.times[-1] / grid.steps
        passes = len(jump_chances(jumps, self._tail)) if jumps < 400 else 1.3 * jumps
        per_state = (1.5 + 0.3 * min(self.top, end)) * 1e-9 * (4 if population.pairs_differ else 1)
        if not (population.has_twins or population.pairs_differ) and passes <= MOST_PASSES:
            per_state *= 1 - 0.5 * top_share  # it is drained
        blocks = len(levels) * min(len(levels), states)
        if population.habitat and population.habitat.absorbs:
            passes += 12 + 3 * self.top
        seconds = (
            passes * (per_state * by_step.sum() + 3e-8 * blocks * grid.steps)
            + 1e-3 * grid.steps
            + 2e-3 * len(grid.reports)
        )
        memory = 8 * states * (3 - top_share) + table_bytes * tables + 12 * result_bytes(self.case, self.top + 1)
        memory += 16 * float(len(grid)) ** max(age_axes_asked(self.case))
        if grid.cells:
            moves = 8e-9 * self.top * (1 + population.has_twins * cells / 8) * by_step.sum()
            seconds += moves + grid.steps * (1e-5 * blocks * len(grid) + 2e-9 * cells * self.top * tables)
            seconds += rates_seconds(self.case, grid, len(levels))
            memory += 4 * states + 24.0 * end**2 * len(levels) * (needs_pairs(self.case) or population.pairs_differ)
            memory += 40 * (end / len(grid)) ** 2 * (len(grid) if population.uses("a") else 2)
        return _Layout(splits, by_step, Cost(states, memory, seconds))
