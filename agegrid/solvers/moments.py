"""The `moments` method: the factorial moment densities (MVFG, FMBC), which close when rates ignore size.

A moment is held for each multiset of cohorts. Those that include the open cohort are the last of their
order, in the order of the multisets with one fewer, so births act on whole slices.
"""

import math
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH, unit_sizes
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.grid.remap import Remap
from agegrid.grid.scales import typical_rate
from agegrid.grid.tuples import Tuples
from agegrid.results.variables import MOST_VALUES, Fields
from agegrid.solvers.base import Cost, GridSolver, Workspace
from agegrid.solvers.meanfield import MeanMarch, mean_cost
from agegrid.solvers.observables import stacked, symmetrised

_ONE_LEVEL = np.ones((1, 1), dtype=np.int64)


class _MomentMarch:
    def __init__(self, case: Case, cohorts: Cohorts, order: int) -> None:
        self.cohorts, self.population, self.order = cohorts, case.population, order
        self.averages, self.tuples, self.done = Averages(case, cohorts), Tuples(len(cohorts), order), 0
        self.listed = [self.tuples.listed(size) for size in range(order + 1)]
        self.up = [self.tuples.up[self.tuples.of_size(size)] - self.tuples.start[size + 1] for size in range(order)]
        self.moments = self._initial()
        # The expected ordered choices of 0, 1, 2, ... newborns from one litter.
        litters = enumerate(self.population.offspring)
        self.choices = np.sum(
            [[chance * math.perm(litter, r) for r in range(order + 1)] for litter, chance in litters], axis=0
        )

    def _initial(self) -> list[Floats]:
        sites, founders, tuples = self.cohorts.sites, self.population.founders, self.tuples
        drawn = np.isin(np.arange(len(sites.kind)), sites.drawn)
        individuals = sites.initial * unit_sizes(self.population)[sites.kind]
        share, fixed = (
            np.bincount(sites.cohort, individuals * chosen, len(self.cohorts)) for chosen in (drawn, ~drawn)
        )
        # The drawn founders and the fixed ones are independent, so their generating functions multiply.
        ways = np.cumprod(np.append(1.0, founders.count - np.arange(self.order) * (not founders.poisson)).clip(0))
        moments = []
        for size, listed in enumerate(self.listed):
            by_drawn = np.zeros((len(listed), size + 1))
            for pattern in np.ndindex(*[2] * size) if fixed.any() and share.any() else [(int(share.any()),) * size]:
                factor, is_drawn = np.ones(len(listed)), np.array(pattern, dtype=bool)
                for place, cohort in enumerate(listed.T):
                    taken = (listed[:, :place] == cohort[:, None]) @ (1.0 * ~is_drawn[:place])
                    factor *= share[cohort] if is_drawn[place] else np.maximum(fixed[cohort] - taken, 0)
                by_drawn[:, sum(pattern)] += factor
            moments.append(by_drawn @ ways[: size + 1])
        assert sum(map(len, moments)) == len(tuples)
        return moments

    def advance_to(self, steps: int) -> None:
        for step in range(self.done, steps):
            rates, duration = (
                self.averages.tamed(step, _ONE_LEVEL),
                self.cohorts.times[step + 1] - self.cohorts.times[step],
            )
            culled = self.cohorts.culled(step)
            for chances in culled or [np.zeros(0)]:
                self._advance(rates, duration / 2 if culled else duration)
                for size, moment in enumerate(self._in_use(len(chances)) if chances.any() else ()):
                    moment *= (1 - chances)[self.listed[size][: len(moment)]].prod(axis=1)
        self.done = steps

    def _in_use(self, cohorts: int) -> list[Floats]:
        return [
            moment[: math.comb(cohorts + size - 1, size) if size else 1] for size, moment in enumerate(self.moments)
        ]

    def _advance(self, rates: Rates, duration: float) -> None:
        """The exponential's series, shifted so that every term is positive."""
        birth, fission, count = rates.each[BIRTH, 0], self.population.fission, rates.each.shape[2]
        moments, loss = self._in_use(count), rates.each[DEATH, 0] + fission * birth
        sums = [
            [rate[self.listed[size][: len(moment)]].sum(axis=1) for size, moment in enumerate(moments)]
            for rate in (loss, birth)
        ]
        shift = self.order * loss.max(initial=0)
        parts = max(1, math.ceil((shift + self.order * self.choices[1] * birth.max(initial=0)) * duration / 30))
        stays, step = [shift - total for total in sums[0]], duration / parts
        for _ in range(parts):
            term = [moment.copy() for moment in moments]
            for power in range(1, 400):
                inflow = self._births(term, birth, sums[1], rates.arrival[0]) if self.population.has_newborns else None
                for size, moment in enumerate(moments):
                    term[size] *= stays[size]
                    if inflow and size:
                        term[size][-len(inflow[size]) :] += inflow[size]
                    term[size] *= step / power
                    moment += term[size]
                if power > 2 and all(
                    new.sum() <= 1e-17 * moment.sum() for new, moment in zip(term, moments, strict=True)
                ):
                    break
            for moment in moments:
                moment *= math.exp(-shift * step)

    def _births(self, moments: list[Floats], birth: Floats, own_births: list[Floats], arrival: float) -> list[Floats]:
        """What flows into the multisets that hold the open cohort."""
        count, parents, inflow = len(birth), [], [np.zeros(0)]
        for size in range(self.order):
            others = moments[size + 1][self.up[size][: len(moments[size]), :count]] @ birth
            parents.append(others if self.population.fission else others + own_births[size] * moments[size])
        for size in range(1, self.order + 1):
            newest = 1 + (self.listed[size - 1][: len(moments[size - 1])] == count - 1).sum(axis=1)
            gain, ways = arrival * newest * moments[size - 1], np.ones(len(newest))
            for newborns in range(1, min(size, self.population.largest_litter) + 1):
                ways *= (newest - newborns + 1) / newborns
                source = parents[size - newborns]
                gain[-len(source) :] += self.choices[newborns] * ways[-len(source) :] * source
            inflow.append(gain)
        return inflow

    def unordered(self, size: int, cohorts: int) -> Floats:
        """Expected unordered choices of individuals, each at its sorted tuple of cohorts."""
        moment, table = self._in_use(cohorts)[size], np.zeros((cohorts,) * size)
        table[tuple(self.listed[size][: len(moment)].T)] = (
            moment / self.tuples.repeats[self.tuples.of_size(size)][: len(moment)]
        )
        return table


class Moments(GridSolver):
    name = "moments"
    knows_sizes = False

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self.order = case.settings.solver.order or 2
        self._held = max(2, self.order)  # the variance needs order 2
        style = MeshStyle(8, 1000, 60, 2.4) if self._held == 2 else MeshStyle(4, 40, 24, self._held + 1)
        self.mesh, self._rate = Mesh(case, style), typical_rate(case)
        pair_values = len(case.times) * (len(case.age_edges) - 1) ** 2
        self._pairs = case.settings.output.pairs or (self.order > 1 and pair_values <= MOST_VALUES)

    @classmethod
    def refusal(cls, case: Case) -> str | None:
        return case.population.interaction and f"it needs independent individuals, and {case.population.interaction}"

    def cost(self, refinement: int) -> Cost:
        grids, order = self.mesh.grids(refinement), self._held
        states = [float(math.comb(len(grid) + order, order)) for grid in grids]
        terms = 10 + 3 * order * self._rate * self.mesh.largest_step(refinement)
        seconds = sum(
            grid.steps * terms * (4e-5 * order + 6e-9 * size) for grid, size in zip(grids, states, strict=True)
        )
        written = len(self.case.times) * (len(self.case.age_edges) - 1.0) ** (self.order if self._pairs else 1)
        memory = (60 + 60 * order) * max(states) + 16 * float(max(map(len, grids))) ** order + 100 * written
        return Cost(max(states), memory, seconds + 3e-8 * order * written) + mean_cost(self.case, grids)

    def run(self, refinement: int) -> Fields:
        by_time = {}
        for grid in self.mesh.grids(refinement):
            means, moments = MeanMarch(self.case, grid), _MomentMarch(self.case, grid, self._held)
            for steps in means:
                for step in range(moments.done, steps):
                    moments.advance_to(step + 1)
                    self.space.progress(f"moments, {grid.steps} steps", (step / grid.steps) ** self._held)
                by_time[grid.reports[steps]] = self._fields(means, moments, steps)
        return stacked(by_time)

    def _fields(self, means: MeanMarch, moments: _MomentMarch, steps: int) -> Fields:
        remap = Remap(means.cohorts, steps, self.case.age_edges)
        fields, pairs = means.fields(steps, remap), moments.unordered(2, remap.cohorts_count)
        mean = moments.moments[1].sum()
        fields["variance"] = np.asarray(max(0.0, 2 * pairs.sum() + mean - mean**2))
        if self._pairs:
            # Twins are of exactly one age, so they belong on the diagonal however the cells cut their cohort.
            twins = np.minimum(means.pairs[: len(pairs)], np.diag(pairs)) if len(means.pairs) else np.zeros(len(pairs))
            fields["pair_density"] = symmetrised(remap.joint_density(pairs - np.diag(twins)), range(2))
            fields["pair_density"] += np.diag(2 * remap.densities(twins) / remap.widths)
        for size in range(3, self.order + 1):
            fields[f"factorial_moment{size}"] = symmetrised(
                remap.joint_density(moments.unordered(size, remap.cohorts_count)), range(size)
            )
        return fields

    def attributes(self) -> dict[str, Any]:
        return {"order": self.order}
