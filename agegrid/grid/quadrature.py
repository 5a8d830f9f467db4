"""Nodes and weights that average a rate over a cohort during a step, or at an instant."""

from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, Ints, ragged
from agegrid.grid.cohorts import Cohorts
from agegrid.model.scan import PANEL_RULE, gauss

_ALONG_TIME = gauss(4)


@dataclass(frozen=True)
class Nodes:
    """Points of age and time, sorted by the cell that they belong to."""

    cell: Ints
    age: Floats
    time: Floats
    weight: Floats  # of each cell's living part

    def part(self, first: int, stop: int) -> "Nodes":
        """The nodes of some cells, which are counted from 0 again."""
        kept = slice(*np.searchsorted(self.cell, (first, stop)))
        return Nodes(self.cell[kept] - first, self.age[kept], self.time[kept], self.weight[kept])

    def totals(self, values: Floats, cells: int) -> Floats:
        """Weighted sums over each cell, along the last axis."""
        sums = np.zeros((*values.shape[:-1], cells))
        if len(self.cell):
            firsts = np.flatnonzero(np.diff(self.cell, prepend=-1))
            sums[..., self.cell[firsts]] = np.add.reduceat(values * self.weight, firsts, axis=-1)
        return sums

    def normalised(self) -> "Nodes":
        kept = self.weight > 0
        cell, weight = self.cell[kept], self.weight[kept]
        return Nodes(cell, self.age[kept], self.time[kept], weight / np.bincount(cell, weight)[cell])


def cut(low: Floats, high: Floats, knots: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut intervals at the knots inside them. Returns each piece's interval and ends."""
    slack = 1e-13 * high
    first = np.searchsorted(knots, low * (1 + 1e-13), side="right")
    inside = np.maximum(np.searchsorted(knots, high - slack) - first, 0)
    interval, place = ragged(inside + 1)
    knot = np.minimum(first[interval] + place, len(knots))
    around = np.concatenate(([0.0], knots, [0.0]))
    left = np.where(place == 0, low[interval], around[knot])
    return interval, left, np.where(place == inside[interval], high[interval], around[knot + 1])


def cell_nodes(
    cohorts: Cohorts,
    cohort: Ints,
    start: Floats,
    stop: Floats,
    age_knots: Floats,
    time_knots: Floats | None,
    rule: tuple[Floats, Floats] = PANEL_RULE,
) -> Nodes:
    """Nodes for cells, each one `cohort` from `start` to `stop`. Without `time_knots`, only ages differ.

    The outer integral runs over age, so it can stop at the rates' jumps and crowd in on their singularities.
    """
    cell: Ints = np.arange(len(cohort))
    if time_knots is not None:
        cell, start, stop = cut(start, stop, time_knots)
    cohort = cohort[cell]
    earliest, latest = cohorts.earliest[cohort], cohorts.latest[cohort]
    inner = np.sort((start - earliest, stop - latest), axis=0)
    corners = np.column_stack((start - latest, *inner, stop - earliest))
    point = corners[:, 0] == corners[:, 3]
    alive = corners[:, 0] < cohorts.population.max_age * (1 - 1e-12)
    corners = np.clip(corners, 0, cohorts.population.max_age)
    kept = np.diff(corners, axis=1) > 1e-10 * (corners[:, 3:] - corners[:, :1])
    kept[point, 0] = True
    owner, side = np.nonzero(kept & alive[:, None])
    piece, low, high = cut(corners[owner, side], corners[owner, side + 1], age_knots)
    owner = np.repeat(owner[piece], len(rule[0]))
    age = (low[:, None] + (high - low)[:, None] * rule[0]).ravel()
    weight = (np.where(high > low, high - low, 1.0)[:, None] * rule[1]).ravel()

    first = np.maximum(start[owner], age + earliest[owner])
    duration = np.maximum(np.minimum(stop[owner], age + latest[owner]) - first, 0.0)
    weight *= np.where(((stop > start) & (latest > earliest))[owner], duration, 1.0)
    drawn = cohort[owner] < cohorts.spread_count
    if time_knots is None and not drawn.any():
        return Nodes(cell[owner], age, first, weight)
    times, weights = first[:, None] + duration[:, None] * _ALONG_TIME[0], weight[:, None] * _ALONG_TIME[1]
    if cohorts.spread is not None:
        with np.errstate(all="ignore"):
            density = cohorts.spread.pdf(np.maximum(age[drawn, None] - times[drawn], 1e-300))
        weights[drawn] *= np.where(np.isfinite(density), np.maximum(density, 1e-200), 1e-200)
    if time_knots is None:
        return Nodes(cell[owner], age, first, weights.sum(axis=1))
    along = len(_ALONG_TIME[0])
    return Nodes(np.repeat(cell[owner], along), np.repeat(age, along), times.ravel(), weights.ravel())


def time_nodes(start: float, stop: float, knots: Floats, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean over an interval of time, which may have no length."""
    if stop == start:
        return np.array([start]), np.ones(1)
    edges = np.concatenate(([start], knots[(knots > start) & (knots < stop)], [stop]))
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * rule[0]).ravel(), (widths * rule[1]).ravel() / (stop - start)
