"""One step of the hierarchy: the exponential of its generator, by uniformisation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from agegrid import lanes
from agegrid.arrays import Floats
from agegrid.grid.averages import Rates
from agegrid.grid.events import BIRTH, DEATH, DOUBLET, list_events
from agegrid.grid.poisson import jump_chances
from agegrid.model.population import Population
from agegrid.solvers.hierarchy import sweep
from agegrid.solvers.hierarchy.drain import Drain, Top
from agegrid.solvers.hierarchy.plan import Plan
from agegrid.solvers.hierarchy.state import State
from agegrid.solvers.hierarchy.sums import Half, member_sums, pair_sums
from agegrid.solvers.hierarchy.tiles import FEWEST_LANES
from agegrid.team import Team

_TASK_COLUMNS = 1024
_STATES_PER_TASK = 4096
_STATES_PER_THREAD, _STATES_WORTH_SHARING = 20_000, 500_000
_STATES_BETWEEN_RETURNS = 3e7  # to Python, which is where Ctrl-C is noticed
_MOST_JUMPS_AT_ONCE = 400.0
_STATES_AT_FULL_TAIL = 500_000
_NO_INFLOWS = np.empty((0, 0))


class Stepper:
    """The work arrays of one layout."""

    def __init__(self, population: Population, state: State, tail: float, team: Team, report: Callable[[float], None]):
        self.state, self._tail, self.team, self.report = state, tail, team, report
        blocks, paired = state.blocks, population.pairs_differ
        self.plan = Plan(
            blocks,
            list_events(population),
            not paired,
            partial(team.each, together=blocks.start[-1] > _STATES_WORTH_SHARING),
        )
        self.terms = np.zeros(self.plan.second_copies + blocks.start[self.plan.copied])
        self.pairs = np.zeros(blocks.start[-1] if paired else 0)
        self.row_sums, self.column_sums = (
            np.zeros((2, blocks.rows.sum())),
            np.zeros((2, blocks.columns.sum())),
        )
        self.births = self.pairs[None], self.column_sums, self.row_sums
        # Only blocks below the top level have births that keep the parent, and they come first.
        self.parents = int(np.count_nonzero(blocks.levels.sizes[blocks.level] < blocks.levels.top))
        if (cells := blocks.sites.cells) > 1:
            ends = self.plan.table[self.parents, [sweep.START, sweep.COLUMN_SUMS, sweep.ROW_SUMS]] * [paired, 1, 1]
            self.births = np.zeros((cells, ends[0])), np.zeros((cells, ends[1])), np.zeros((cells, ends[2]))
        self.buds, self.unit_sizes = not population.fission, blocks.levels.unit_sizes[blocks.sites.kind]
        self.birth_weight = 1.0 if population.fission else 1 - population.offspring[0]
        self.fewer = np.tile(np.arange(len(blocks.younger), dtype=np.int32), (len(self.plan.litters), 1))
        self._share_out()
        top_tasks, self.rows = self.tasks[self.phases[2] : self.phases[3]], np.zeros((5, len(blocks)), dtype=np.int64)
        self.drain = Drain(self.plan, team, (self.column_sums, self.row_sums), top_tasks) if self.plan.drains else None
        table = self.plan.table[:-1]
        self.column_spans = np.ascontiguousarray(
            table[:, [sweep.FIRST_COLUMN, sweep.COLUMNS, sweep.LEVEL, sweep.COLUMN_SUMS]]
        )
        self.row_spans = np.ascontiguousarray(table[:, [sweep.FIRST_ROW, sweep.COLUMNS, sweep.LEVEL, sweep.ROW_SUMS]])

    def _share_out(self) -> None:
        """Tasks are tiles of a fixed size, so that no sum depends on the number of threads."""
        blocks, scattered = self.state.blocks, self.plan.scattered_into
        listed, whole_rows = np.append(np.arange(len(blocks)), scattered), slice(len(blocks), None)
        columns, phase = blocks.columns[listed], 2 * (listed >= self.plan.copied)
        widths, heights = np.minimum(columns, _TASK_COLUMNS), np.maximum(4, _STATES_PER_TASK // (columns + 4))
        widths[whole_rows], heights[whole_rows] = columns[whole_rows], lanes.LANES * (1 + heights[whole_rows] // 64)
        phase[whole_rows] += 1
        tiles, own = blocks.tiles(listed, heights, widths)
        order = np.lexsort((-widths[own], phase[own]))  # the widest first, so that the threads finish together
        self.tasks = tiles[order]
        self.phases = phase[own[order]].searchsorted(range(5))
        widest = blocks.columns[scattered][blocks.rows[scattered] >= FEWEST_LANES].max(initial=0)
        self.room = (
            lanes.zeros(self.team.size, widest, lanes.LANES),
            np.zeros((self.team.size, 4 * lanes.LANES), np.int64),
        )

    def open_sites(self, in_use: int) -> None:
        """Take in the sites of the cohort that is about to be born."""
        blocks, before = self.state.blocks, self.state.sites
        by_level = blocks.younger.ranking.states[[max(0, sites - blocks.split) for sites in (before, in_use)]]
        self.rows[: sweep.DRAINED] = by_level.take(blocks.row_level, axis=1)
        self.state.sites, self.row_spans[:, 1] = in_use, self.rows[sweep.IN_USE]
        self.states = int(self.rows[sweep.IN_USE] @ blocks.columns)
        for litter, (kind, newborns, cell) in enumerate(self.plan.litters[1:], start=1):
            site = blocks.sites.of_newborns(blocks.sites.cohort[before], kind)[cell]
            blocks.younger.mark_without(int(site) - blocks.split, newborns, by_level, self.fewer[litter])

    def freeze(self, rates: Rates) -> None:
        """Take these rates for the step, and bound the total rate of any state."""
        blocks, in_use = self.state.blocks, self.state.sites
        cohort, kind, size = blocks.sites.cohort[:in_use], blocks.sites.kind[:in_use], self.unit_sizes[:in_use]
        self.rates, self.arrival = blocks.sites.unit_rates(rates.each, slice(in_use)), rates.arrival
        if blocks.sites.cells > 1 and len(blocks.levels.unit_sizes) > 1:
            by_twin = [rates.each.take(place, axis=2) for place in blocks.sites.place[:, :in_use]]
            self.rates = np.concatenate([self.rates, *by_twin])
        birth = self.rates[BIRTH] * size
        loss = self.birth_weight * birth + self.rates[DEATH] * size
        self.top_loss = loss[-1]
        # The share of each unit that is in each cell.
        shares = blocks.sites.shares[:, :in_use]
        for cell, share in enumerate(shares if len(shares) > 1 and self.buds and birth.any() else ()):
            self._sum(self.parents, birth * share, loss)
            for by_cell, sums in zip(self.births[1:], (self.column_sums, self.row_sums), strict=True):
                by_cell[cell] = sums[BIRTH, : by_cell.shape[1]]
        if len(shares) > 1 and not birth.any():
            self.births[1][:], self.births[2][:] = 0.0, 0.0
        most = self.arrival[blocks.level] + self._sum(len(blocks), birth, loss)
        if self.arrival.any():
            self.row_sums[sweep.LOSS] += np.repeat(self.arrival[blocks.level], blocks.rows)
        self.fastest = most[self.rows[sweep.IN_USE] > 0].max()
        if rates.pair is not None:
            pair = np.ascontiguousarray(rates.pair[:, cohort[:, None], cohort] * np.outer(size, size))
            within = np.ascontiguousarray(rates.pair[:, cohort, cohort] * (kind == DOUBLET))
            self.fastest += self._sum_pairs(len(blocks), pair, within, self.pairs)
            for out, share in zip(self.births[0], shares, strict=True) if len(shares) > 1 else ():
                self._sum_pairs(self.parents, pair * (share + share[:, None]) / 2, within * share, out)
        elif self.pairs.size:
            self.pairs[:], self.births[0][:] = 0.0, 0.0
        self.fastest *= 1 + 1e-12  # so that rounding cannot make a diagonal negative
        # Births that pass the top are only summed where there are any.
        self.overflow = self.plan.overflow.copy()
        self.overflow[:, 0] *= birth.any(axis=1)
        self.overflow[:, 1] *= (self.arrival > 0) | bool(self.pairs.size)

    def _sum(self, count: int, birth: Floats, loss: Floats) -> Floats:
        """Over the members of each column and row of the first blocks. Returns each block's largest loss."""
        blocks = self.state.blocks
        younger = birth[:, blocks.split :].copy(), loss[:, blocks.split :].copy()
        columns = Half(blocks.older.members, self.column_spans[:count], birth, loss, self.column_sums)
        rows = Half(blocks.younger.members, self.row_spans[:count], *younger, self.row_sums)
        return member_sums(self.team, [columns, rows])

    def _sum_pairs(self, count: int, pair: Floats, within: Floats, out: Floats) -> float:
        blocks, scratch = self.state.blocks, np.empty(self.state.sites)
        halves = blocks.older.members, blocks.younger.members, blocks.split
        return pair_sums(*halves, self.plan.table, self.rows[sweep.IN_USE, :count], pair, within, scratch, out)

    @property
    def tail(self) -> float:
        """Cheap steps take more terms. They come first, when rare sizes are reached by the last terms alone."""
        return self._tail * min(1.0, max(1e-3, self.states / _STATES_AT_FULL_TAIL))

    def advance(self, duration: float, reported: bool = True) -> None:
        parts = math.ceil(self.fastest * duration / _MOST_JUMPS_AT_ONCE)
        for _ in range(parts):
            self._sum_series(jump_chances(self.fastest * duration / parts, self.tail), reported / parts)

    def _sum_series(self, chances: Floats, share_of_step: float) -> None:
        state, plan, states, scale = self.state, self.plan, self.states, 1 / self.fastest
        members, lost = 1 + states // _STATES_PER_THREAD, np.zeros(len(self.tasks))
        self.rows[sweep.DRAINED :] = 0
        inflows = self.drain.prepare(self.rows, len(chances) - 1, self.terms) if self.drain else None
        if self.drain and inflows is not None:
            arrival, (by_birth, by_arrival) = self.arrival[-1], self.overflow[-1]
            top = Top(self.rates[:, -1], self.top_loss, arrival, (by_arrival * arrival, by_birth))
            state.lost += scale * self.drain.run(members, self.rows, top, chances, scale, state.values, inflows)
        tables = plan.table, plan.flows, plan.weights, self.overflow, *plan.links[:2], state.blocks.split, self.rows
        rates = self.rates, self.arrival, self.pairs, self.column_sums, self.row_sums, *self.births
        work = self.fewer, self.tasks, self.phases, *self.room, state.values, self.terms
        arguments = *tables, *rates, 1 / state.blocks.sites.cells, *work, _NO_INFLOWS if inflows is None else inflows
        at_once = max(1, int(_STATES_BETWEEN_RETURNS / states))
        for done in range(-1, len(chances), at_once):
            stop = min(done + at_once, len(chances))
            self.team.run(members, sweep.uniformise, *arguments, chances, done, stop, scale, lost)
            self.report(share_of_step * states * (stop - done) / (len(chances) + 1))
        state.lost += lost.sum() * scale
