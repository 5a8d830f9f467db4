"""Nodes and weights that average a rate over a cohort during a step, or at an instant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats, Ints, ragged
from agegrid.compiled import leaf_kernel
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
            sums[..., self.cell[self._firsts]] = np.add.reduceat(values * self.weight, self._firsts, axis=-1)
        return sums

    @cached_property
    def _firsts(self) -> Ints:
        return np.concatenate(([True], self.cell[1:] != self.cell[:-1])).nonzero()[0]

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
    next_knot = age_knots.searchsorted(start - latest, "right")
    most = 3 * len(cohort) + np.maximum(age_knots.searchsorted(stop - earliest) - next_knot, 0).sum()
    owner, found = np.empty(most * len(rule[0]), np.int64), np.empty((4, most * len(rule[0])))
    spans = np.array([start, stop, earliest, latest])
    count = _along_age(spans, float(cohorts.population.max_age), age_knots, next_knot, *rule, owner, found)
    owner, (age, weight, first, duration) = owner[:count], found[:, :count]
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


@leaf_kernel
def _along_age(
    spans: Floats,
    max_age: float,
    knots: Floats,
    next_knot: Ints,
    nodes: Floats,
    weights: Floats,
    owner: Ints,
    found: Floats,
) -> int:
    """Each node's age and weight, and when and for how long its cell has that age. Returns their number."""
    count = 0
    for cell in range(spans.shape[1]):
        start, stop, earliest, latest = spans[0, cell], spans[1, cell], spans[2, cell], spans[3, cell]
        inner, knot = (start - earliest, stop - latest), next_knot[cell]
        corners = start - latest, min(inner[0], inner[1]), max(inner[0], inner[1]), stop - earliest
        extent, point = min(corners[3], max_age) - max(corners[0], 0.0), corners[0] == corners[3]
        for side in range((1 if point else 3) if corners[0] < max_age * (1 - 1e-12) else 0):
            low, end = min(max(corners[side], 0.0), max_age), min(max(corners[side + 1], 0.0), max_age)
            more = point or end - low > 1e-10 * extent
            while more:
                while knot < len(knots) and knots[knot] <= low * (1 + 1e-13):
                    knot += 1
                more = knot < len(knots) and knots[knot] < end * (1 - 1e-13)
                high = knots[knot] if more else end
                for node in range(len(nodes)):
                    age = low + (high - low) * nodes[node]
                    first = max(start, age + earliest)
                    duration = max(min(stop, age + latest) - first, 0.0)
                    weight = (high - low if high > low else 1.0) * weights[node]
                    found[1, count] = weight * duration if stop > start and latest > earliest else weight
                    owner[count], found[0, count], found[2, count], found[3, count] = cell, age, first, duration
                    count += 1
                low = high
    return count


def time_nodes(start: float, stop: float, knots: Floats, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean over an interval of time, which may have no length."""
    if stop == start:
        return np.array([start]), np.ones(1)
    edges = np.concatenate(([start], knots[(knots > start) & (knots < stop)], [stop]))
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * rule[0]).ravel(), (widths * rule[1]).ravel() / (stop - start)
