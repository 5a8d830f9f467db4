"""Advance the factorial moment densities (MVFG, FMBC), which close when rates ignore size.

A moment is held for each multiset of places, a place being a cohort and a cell. Those that include the open
cohort are the last of their order.
"""

import math
from collections.abc import Callable

import numpy as np

from agegrid.arrays import Floats, Ints, padded, sums_by
from agegrid.case.case import Case
from agegrid.compiled import leaf_kernel, unsigned
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH
from agegrid.grid.motion import Motion
from agegrid.grid.shuffle import Kernels, Shuffle, dense, placing, unit_kernels
from agegrid.grid.sites import Sites
from agegrid.grid.tuples import Tuples

_ONE_LEVEL = np.ones((1, 1), dtype=np.int64)


@leaf_kernel
def _contract(moment: Floats, up: Ints, birth: Floats, out: Floats) -> None:
    """out[s, cell] += the sum over that cell's places x of birth(x) moment(s + x)."""
    for row in range(len(out)):
        for first in range(0, len(birth), out.shape[1]):
            for cell in range(out.shape[1]):
                out[row, cell] += birth[first + cell] * moment[unsigned(up[row, first + cell])]


class MomentMarch:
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
