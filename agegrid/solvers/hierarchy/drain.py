"""Decide when the top level is drained in one pass, and run the kernels of `outflow`."""

from typing import NamedTuple

import numpy as np

from agegrid import lanes
from agegrid.arrays import Floats, Ints, starts
from agegrid.solvers.hierarchy import outflow, sweep
from agegrid.solvers.hierarchy.plan import FEWEST_DRAINED, Plan
from agegrid.solvers.hierarchy.sums import Half, member_sums
from agegrid.team import Team

_STATES_PER_TASK = 256
_LEAST_RATIO = 2.0  # of the drained states to those in the level below, for draining to pay


class Top(NamedTuple):
    """The top level's rates in one step."""

    rates: Floats  # [BIRTH or DEATH, site]
    loss: Floats  # [site]
    arrival: float
    passing: tuple[float, float]  # the rate of passing the top is the first, plus the second times the birth rate


class Drain:
    """For one layout, with the sweep's own sums and tasks."""

    def __init__(self, plan: Plan, team: Team, sums: tuple[Floats, Floats], top_tasks: Ints) -> None:
        self.plan, self.team, self._top_sums, self._top_tasks, blocks = plan, team, sums, top_tasks, plan.blocks
        self._top = slice(plan.copied, len(blocks))
        self._below = below = slice(int(blocks.level.searchsorted(blocks.levels.top - 1)), plan.copied)
        columns, rows, together = blocks.columns[below], blocks.rows[below], outflow.ROWS_AT_ONCE
        widths = np.minimum(columns, _STATES_PER_TASK // np.minimum(rows, together))
        heights = np.where(rows < together, rows, _STATES_PER_TASK // widths // together * together)
        slots = np.zeros((2, len(blocks)), dtype=np.int64)
        slots[:, below] = starts(columns)[:-1], starts(rows)[:-1]
        self._spans = np.zeros((2, len(rows), 4), dtype=np.int64)
        self._spans[..., 0], self._spans[..., 1] = plan.table[below, [sweep.FIRST_COLUMN, sweep.FIRST_ROW]].T, columns
        self._spans[..., 3] = slots[:, below]
        self._sums = np.empty((2, columns.sum())), np.empty((2, rows.sum()))
        self._work = outflow.Below(
            blocks.tiles(np.arange(below.start, below.stop), heights, widths)[0],
            slots,
            self._sums[0][sweep.LOSS],
            self._sums[1][sweep.LOSS],
            lanes.zeros(team.size, _STATES_PER_TASK, lanes.LANES),
            lanes.zeros(team.size, 2, lanes.LANES, lanes.width_for(_STATES_PER_TASK)),
        )

    def prepare(self, rows: Ints, passes: int, terms: Floats) -> Floats | None:
        """If it pays: mark the drained rows, pack the top's other terms, and give the inflows the room after them."""
        blocks, top = self.plan.blocks, self._top
        closed = rows[sweep.CLOSED] * blocks.columns
        below = starts(closed[self._below])
        packed = blocks.start[top.start] + starts(rows[sweep.IN_USE, top] * blocks.columns[top] - closed[top])
        room, needed = terms[packed[-1] : self.plan.second_copies], passes * below[-1]
        pays = closed[top].sum() >= max(FEWEST_DRAINED, _LEAST_RATIO * below[-1])
        if not pays or passes > outflow.MOST_PASSES or needed > len(room):
            return None
        rows[sweep.DRAINED, top], rows[sweep.INFLOW, self._below] = rows[sweep.CLOSED, top], below[:-1]
        rows[sweep.SHIFT, top] = packed[:-1] - closed[top] - blocks.start[top]
        return room[:needed].reshape(passes, below[-1])

    def run(
        self, members: int, rows: Ints, top: Top, chances: Floats, scale: float, states: Floats, inflows: Floats
    ) -> float:
        """Fill the inflows, and advance the drained rows. Returns the sum of their terms' rates of passing the top."""
        plan, blocks = self.plan, self.plan.blocks
        self._spans[1, :, 1] = rows[sweep.CLOSED, self._below]
        halves = (blocks.older.members, top.loss[None]), (blocks.younger.members, top.loss[None, blocks.split :])
        summed = zip(halves, self._spans, self._sums, strict=True)
        member_sums(self.team, [Half(half, spans, loss, loss, sums) for (half, loss), spans, sums in summed])
        powers = lanes.zeros(2, len(top.loss), lanes.LANES)
        # A site that is faster than the bound holds nobody at the top level.
        offsets = np.vander(-np.minimum(scale * top.loss, 1.0), lanes.LANES, increasing=True)
        powers[:] = scale * top.rates[..., None] * offsets
        tables = plan.table, plan.flows, plan.weights, plan.links[2], plan.links[1], blocks.split, rows
        idle = 1 - scale * top.arrival
        self.team.run(members, outflow.flow_out, *tables, self._work, powers, idle, chances, scale, states, inflows)

        zeros, falling, lost = (0.0,) * (lanes.LANES - len(chances)), chances[::-1], np.zeros(len(self._top_tasks))
        polynomials = (*zeros, *falling.tolist()), (*zeros, 0.0, *falling[:-1].cumsum().tolist())
        layout = plan.table, rows, self._top_tasks, *self._top_sums
        self.team.run(members, outflow.thin, *layout, *polynomials, top.passing, scale, states, lost)
        return float(lost.sum())
