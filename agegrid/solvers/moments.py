"""The `moments` method: the factorial moment densities (MVFG, FMBC), which close when rates ignore size.

A moment is held for each multiset of places, a place being a cohort and a cell. Those that include the open
cohort are the last of their order.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from agegrid.arrays import Floats, Ints, padded, sums_by
from agegrid.case.case import Case
from agegrid.compiled import leaf_kernel, unsigned
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.grid.motion import Motion
from agegrid.grid.projection import Projection
from agegrid.grid.scales import typical_rate
from agegrid.grid.shuffle import Kernels, Shuffle, dense, placing, unit_kernels
from agegrid.grid.sites import Sites
from agegrid.grid.tuples import Tuples
from agegrid.results.variables import MOST_VALUES, Fields, position_cells
from agegrid.solvers.base import Cost, GridSolver, Workspace
from agegrid.solvers.meanfield.march import MeanMarch
from agegrid.solvers.meanfield.means import mean_cost, mean_march
from agegrid.solvers.observables import stacked, symmetrised

_ONE_LEVEL = np.ones((1, 1), dtype=np.int64)


@leaf_kernel
def _contract(moment: Floats, up: Ints, birth: Floats, out: Floats) -> None:
    """out[s, cell] += the sum over that cell's places x of birth(x) moment(s + x)."""
    for row in range(len(out)):
        for first in range(0, len(birth), out.shape[1]):
            for cell in range(out.shape[1]):
                out[row, cell] += birth[first + cell] * moment[unsigned(up[row, first + cell])]


class _MomentMarch:
    def __init__(self, case: Case, cohorts: Cohorts, order: int) -> None:
        self.cohorts, self.population, self.order = cohorts, case.population, order
        self.cells, self.averages, self.done = cohorts.cell_count, Averages(case, cohorts), 0
        self.tuples = Tuples(len(cohorts) * self.cells, order)
        self.listed = [self.tuples.listed(size) for size in range(order + 1)]
        self.up = [self.tuples.up[self.tuples.of_size(size)] - self.tuples.start[size + 1] for size in range(order)]
        self.moments, self.motion = self._initial(), Motion(case, cohorts) if cohorts.cells else None
        if self.motion:
            every, nothing = np.arange(len(cohorts)), np.zeros(len(cohorts), np.int64)
            self.places = Sites(every, nothing, nothing + order, np.zeros(len(every)), every[:0]).over_cells(self.cells)
            self.shuffles = [
                Shuffle(self.tuples.members, self.tuples.of_size(size), self.places) for size in range(order + 1)
            ]
            self._shuffle(placing(self.places, cohorts.founder_count, self.motion.start), cohorts.founder_count)
        # The expected ordered choices of 0, 1, 2, ... newborns from one litter.
        litters = enumerate(self.population.offspring)
        self.choices = np.sum(
            [[chance * math.perm(litter, r) for r in range(order + 1)] for litter, chance in litters], axis=0
        )

    def _initial(self) -> list[Floats]:
        founders = self.population.founders
        # They are all in the first cell, until a move spreads them.
        share, fixed = (np.outer(each, np.arange(self.cells) == 0).ravel() for each in self.cohorts.founders)
        # The drawn founders and the fixed ones are independent, so their generating functions multiply.
        ways = np.cumprod(np.append(1.0, founders.count - np.arange(self.order) * (not founders.poisson)).clip(0))
        moments = []
        for size, every in enumerate(self.listed):
            listed = every[: self._count(self.cohorts.founder_count, size)]
            by_drawn = np.zeros((len(listed), size + 1))
            for pattern in np.ndindex(*[2] * size) if fixed.any() and share.any() else [(int(share.any()),) * size]:
                factor, is_drawn = np.ones(len(listed)), np.array(pattern, dtype=bool)
                for place, cohort in enumerate(listed.T):
                    taken = (listed[:, :place] == cohort[:, None]) @ (1.0 * ~is_drawn[:place])
                    factor *= share[cohort] if is_drawn[place] else np.maximum(fixed[cohort] - taken, 0)
                by_drawn[:, sum(pattern)] += factor
            moments.append(padded(by_drawn @ ways[: size + 1], (len(every),)))
        return moments

    def advance_to(self, steps: int) -> None:
        for step in range(self.done, steps):
            if self.motion:
                self._move(self.motion, self.motion.before(step))
            rates, duration = (
                self.averages.tamed(step, _ONE_LEVEL),
                self.cohorts.times[step + 1] - self.cohorts.times[step],
            )
            culled = self.cohorts.culled(step)
            for chances in culled or [np.zeros(0)]:
                self._advance(rates, duration / 2 if culled else duration)
                for size, moment in enumerate(self._in_use(len(chances)) if chances.any() else ()):
                    moment *= np.repeat(1 - chances, self.cells)[self.listed[size][: len(moment)]].prod(axis=1)
            if self.motion and step + 1 in self.cohorts.reports:
                self._move(self.motion, self.motion.closing(step + 1))
        self.done = steps

    def _move(self, motion: Motion, halves: range) -> None:
        self._shuffle(
            unit_kernels(self.places, dense(motion.moves(halves))), self.cohorts.count_after(halves.stop // 2)
        )

    def _shuffle(self, kernels: Kernels, cohorts: int) -> None:
        for shuffle, moment in zip(self.shuffles, self._in_use(cohorts), strict=True):
            shuffle.apply(moment[:, None], kernels, of_multisets=False)

    def _count(self, cohorts: int, size: int) -> int:
        return math.comb(cohorts * self.cells + size - 1, size) if size else 1

    def _in_use(self, cohorts: int) -> list[Floats]:
        return [moment[: self._count(cohorts, size)] for size, moment in enumerate(self.moments)]

    def _advance(self, rates: Rates, duration: float) -> None:
        """The exponential's series, shifted so that every term is positive."""
        birth, fission, count = rates.each[BIRTH, 0], self.population.fission, rates.each.shape[2]
        moments, loss = self._in_use(count // self.cells), rates.each[DEATH, 0] + fission * birth
        losses = [loss[listed[: len(moment)]].sum(axis=1) for listed, moment in zip(self.listed, moments, strict=True)]
        births = (
            self._births(birth, rates.arrival[0], list(map(len, moments))) if self.population.has_newborns else None
        )
        shift = self.order * loss.max(initial=0)
        parts = max(1, math.ceil((shift + self.order * self.choices[1] * birth.max(initial=0)) * duration / 30))
        stays, step = [shift - total for total in losses], duration / parts
        for _ in range(parts):
            term = [moment.copy() for moment in moments]
            for power in range(1, 400):
                inflow = births(term) if births else None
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

    def _births(self, birth: Floats, arrival: float, lengths: list[int]) -> Callable[[list[Floats]], list[Floats]]:
        """The map from moments to what flows into the last multisets of each order, which hold the open cohort."""
        cells, newest = self.cells, np.arange(len(birth) - self.cells, len(birth))
        closed = [self._count(len(birth) // cells - 1, size) for size in range(self.order + 1)]
        own_births, targets = [], dict[tuple[int, int], tuple[Ints, Floats]]()
        for size in range(self.order):
            listed = self.listed[size][: lengths[size]]
            index = np.arange(len(listed))[:, None] * cells + listed % cells
            own_births.append(sums_by(index.ravel(), birth[listed].ravel(), len(listed) * cells).reshape(-1, cells))
            # Each multiset with some newborns added in each cell, and the ways to pick them out of it.
            rows, ways, there = np.arange(len(listed))[:, None], 1.0, (listed[:, :, None] == newest).sum(axis=1)
            for newborns in range(1, min(self.order - size, self.population.largest_litter) + 1):
                rows, ways = self.up[size + newborns - 1][rows, newest], ways * (there + newborns) / newborns
                targets[size, newborns] = (rows - closed[size + newborns]).ravel(), np.asarray(ways)

        def inflow(moments: list[Floats]) -> list[Floats]:
            gains, parents = [np.zeros(length - old) for length, old in zip(lengths, closed, strict=True)], []
            for size in range(self.order):
                parents.append(np.zeros((lengths[size], cells)))
                _contract(moments[size + 1], self.up[size], birth, parents[size])
                if not self.population.fission:
                    parents[size] += own_births[size] * moments[size][:, None]
            for (size, newborns), (rows, ways) in targets.items():
                flow = (
                    self.choices[newborns] * parents[size] + (newborns == 1) * arrival / cells * moments[size][:, None]
                )
                gains[size + newborns] += sums_by(rows, (ways * flow).ravel(), len(gains[size + newborns]))
            return gains

        return inflow

    def unordered(self, size: int, cohorts: int, by_cell: bool = False) -> Floats:
        """Expected unordered choices of individuals, each at its sorted tuple of cohorts, or of places."""
        moment, merged = self._in_use(cohorts)[size], 1 if by_cell else self.cells
        shape = (cohorts * self.cells // merged,) * size
        index = (
            np.ravel_multi_index(tuple(self.listed[size][: len(moment)].T // merged), shape)
            if cohorts
            else self.listed[1][:0, 0]
        )
        chosen = moment / self.tuples.repeats[self.tuples.of_size(size)][: len(moment)]
        return sums_by(index, chosen, math.prod(shape)).reshape(shape)


class Moments(GridSolver):
    name = "moments"
    knows_sizes = False
    needs_independence = True

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self.order = case.settings.solver.order or 2
        self._held = max(2, self.order)  # the variance needs order 2
        style = MeshStyle(8, 1000, 60, 2.4) if self._held == 2 else MeshStyle(4, 40, 24, self._held + 1)
        self.mesh, self._rate = Mesh(case, style), typical_rate(case)
        pair_values = len(case.times) * ((len(case.age_edges) - 1) * position_cells(case)) ** 2
        self._pairs = case.settings.output.pairs or (self.order > 1 and pair_values <= MOST_VALUES)

    def cost(self, refinement: int) -> Cost:
        grids, order = self.mesh.grids(refinement), self._held
        states = [float(math.comb(len(grid) * grid.cell_count + order, order)) for grid in grids]
        terms = 10 + 3 * order * self._rate * self.mesh.largest_step(refinement)
        seconds = sum(
            grid.steps * terms * (4e-5 * order + 6e-9 * size) for grid, size in zip(grids, states, strict=True)
        )
        written = len(self.case.times) * (len(self.case.age_edges) - 1.0) ** (self.order if self._pairs else 1)
        written += (
            len(self.case.times) * ((len(self.case.age_edges) - 1.0) * position_cells(self.case)) ** 2 * self._pairs
        )
        memory = (
            (60 + (100 if self.mesh.spacing else 60) * order) * max(states)
            + 16 * float(max(map(len, grids))) ** order
            + 100 * written
        )
        return Cost(max(states), memory, seconds + 3e-8 * order * written) + mean_cost(self.case, grids)

    def run(self, refinement: int) -> Fields:
        by_time = {}
        for grid in self.mesh.grids(refinement):
            means, moments = mean_march(self.case, grid, self.space.team), _MomentMarch(self.case, grid, self._held)
            for steps in means:
                for step in range(moments.done, steps):
                    moments.advance_to(step + 1)
                    self.space.progress(f"moments, {grid.steps} steps", (step / grid.steps) ** self._held)
                by_time[grid.reports[steps]] = self._fields(means, moments, steps)
        return stacked(by_time)

    def _fields(self, means: MeanMarch, moments: _MomentMarch, steps: int) -> Fields:
        remap = Projection(self.case, means.cohorts, steps)
        fields, count, mean = means.fields(steps), remap.cohorts_count, moments.moments[1].sum()
        fields["variance"] = np.asarray(max(0.0, 2 * moments.unordered(2, count).sum() + mean - mean**2))
        if self._pairs:
            pairs = symmetrised(moments.unordered(2, count, by_cell=True), range(2))
            pairs, cohort = pairs.reshape((count, moments.cells) * 2), np.arange(count)
            # Nearly all pairs within a cohort are twins, so these are spread over the cells as those are.
            within = pairs[cohort, :, cohort]
            intact = 2 * means.pairs()[:count] if self.case.population.has_twins else np.zeros(count)
            twins = within * np.minimum(1, intact / np.maximum(within.sum(axis=(1, 2)), 1e-300))[:, None, None]
            pairs[cohort, :, cohort] -= twins
            fields["pair_density"] = remap.pair_density(pairs, twins)
        for size in range(3, self.order + 1):
            fields[f"factorial_moment{size}"] = symmetrised(
                remap.joint_density(moments.unordered(size, remap.cohorts_count)), range(size)
            )
        return fields

    def attributes(self) -> dict[str, Any]:
        return {"order": self.order}
