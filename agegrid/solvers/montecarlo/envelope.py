"""Bounds on the rates, for thinning. There is a row of them for each band of sizes and epoch of time.

An individual's bounds on birth and on death are stacked. Up to a flat level, candidates come from a random
individual in O(1). What rises above that at some ages, such as an unbounded hazard, comes from a clock that
each individual carries. Epochs are cut into windows, whose levels leave out the ages that nobody has yet reached.
"""

import threading
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints, subdivide
from agegrid.case.case import Case
from agegrid.model.habitat import AXES
from agegrid.model.rate import Rate
from agegrid.solvers.montecarlo.intervals import Interval, bounds
from agegrid.solvers.montecarlo.sampled import position_edges, sampled_bounds

BIRTH, DEATH, PAIR, IMMIGRATION = range(4)
_AGE_CELLS, _PAIR_CELLS, _EPOCHS, _WINDOWS = 256, 24, 12, 64
_POSITION_CELLS = (16, 6)  # along each axis, by how many a rate uses
SINGLE_SIZES, _BAND_RATIO, _BANDS_AT_ONCE = 48, 1.04, 8
# A candidate from a clock costs about this many from the flat level.
_CLOCK_COST = 4.0


class Tables(NamedTuple):
    """Their second axis is the band, counted from `first_band`."""

    first_band: int
    levels: Floats  # [window, band, 2]: the level, and the mean time between its candidates at the band's first size
    limits: Floats  # [epoch, band, cell, rate, lower or upper]; the pair and immigration rates use cell 0
    verdicts: Floats  # [epoch, band, even cell, 4]: the limits as `dash` reads them
    excess: Floats  # [epoch, band, cell edge]: the integral over age of the stacked bounds above the level
    clocks: Ints  # [epoch, band]: rows with the same number have the same excess; 0 has none


class Envelope:
    """Its rows depend on the model alone, and are worked out as populations come to need them."""

    def __init__(self, case: Case, caution: float) -> None:
        """`caution` widens the bounds that come from samples."""
        self.case, self.population, self.caution = case, case.population, caution
        population, survey = case.population, case.survey
        aged = any(rate.uses("a") for rate in population.rates)
        costly = any(rate.function and rate.uses(*AXES) for rate in population.rates)
        self.ages, self.times = np.array([0.0, population.oldest(case.end)]), np.array([0.0, case.end])
        if aged:
            self.ages = _cells(survey.ages.knots, survey.ages.rough, _AGE_CELLS // (8 if costly else 1))
        if population.uses("t"):
            self.times = _cells(survey.times.knots, survey.times.rough, _EPOCHS)
        self.windows = self.times
        if aged:  # the end of a window costs as much as a candidate, unless there is a census anyway
            even = np.linspace(0, case.end, 2 + int(min(_WINDOWS, population.founders.mean_size / 8)))
            self.windows = reduce(np.union1d, (self.times, even, case.times[:: 1 + len(case.times) // _WINDOWS]))
        self.epochs = np.searchsorted(self.times[1:-1], self.windows[:-1], side="right")
        self.guide = self._cell_of(np.linspace(0, self.ages[-1], 4 * _AGE_CELLS + 1))
        self._even_ages = np.linspace(0, self.ages[-1], (_AGE_CELLS if aged else 1) + 1)
        first = np.array([0])
        if population.uses("n", "singlets", "doublets"):
            first = np.append(np.arange(SINGLE_SIZES), SINGLE_SIZES * _BAND_RATIO ** np.arange(500)).astype(np.int64)
        # Bands overlap, so that a size that wanders about an edge does not keep changing rows.
        overlap = np.where(first < SINGLE_SIZES, 0, first // 50)
        self.bands = np.column_stack((first, first - overlap, np.append(first[1:] - 1, 2**62) + overlap))
        self._lock, self._clocks = threading.Lock(), {np.zeros(len(self.ages)).tobytes(): 0}
        self._groups: dict[int, tuple[Floats, Floats, Floats, Floats, Ints]] = {}
        self.cover(int(np.searchsorted(first, population.founders.mean_size, side="right")) - 1)

    def cover(self, band: int) -> None:
        """Bands come in fixed groups, so that no row depends on the order in which they were needed."""
        with self._lock:
            if (group := band // _BANDS_AT_ONCE) in self._groups:
                return
            groups = range(min([group, *self._groups]), max([group, *self._groups]) + 1)
            for missing in set(groups) - self._groups.keys():
                self._groups[missing] = self._rows(self.bands[missing * _BANDS_AT_ONCE :][:_BANDS_AT_ONCE])
            columns = zip(*(self._groups[each] for each in groups), strict=True)
            joined = (np.ascontiguousarray(np.concatenate(parts, axis=1)) for parts in columns)
            self.tables = Tables(groups[0] * _BANDS_AT_ONCE, *joined)

    def _cell_of(self, ages: Floats) -> Ints:
        return np.searchsorted(self.ages[1:-1], ages, side="right")

    def _rows(self, bands: Ints) -> tuple[Floats, Floats, Floats, Floats, Ints]:
        population, widths = self.population, np.diff(self.ages)
        shape = (len(self.times) - 1, len(bands), len(widths))
        fewest, most = (bands[:, side, None].astype(float) for side in (1, 2))
        box = {"t": _inside(self.times, (-1, 1, 1)), "a": _inside(self.ages, (-1,))}
        box |= {"singlets": (most * 0, most), "doublets": (most * 0, most // 2)}
        limits: Floats = np.zeros((*shape, 4, 2))
        for index, (rate, needed) in enumerate(zip(population.rates, (1, 1, 2, 0), strict=True)):
            box["n"] = np.maximum(fewest, needed), np.maximum(most, needed)
            low, high = self._pair_bounds(rate, box) if index == PAIR else self._bounds(rate, box)
            limits[..., index, 0], limits[..., index, 1] = low, np.where(most >= needed, np.maximum(high, 0), 0.0)
        # Where most individuals are: at the ages that they survive to.
        loss = np.clip(limits[..., DEATH, 0] + population.fission * limits[..., BIRTH, 0], 0, 1e100) * widths
        occupancy = widths * np.exp(loss - np.cumsum(loss, axis=2))
        with np.errstate(over="ignore", invalid="ignore"):
            upper = limits[..., BIRTH, 1] + limits[..., DEATH, 1]
            level = _flat_level(upper.reshape(-1, len(widths)), occupancy.reshape(-1, len(widths))).reshape(shape[:2])
            above = np.maximum(upper - level[..., None], 0) * widths
            verdicts = self._verdicts(limits, upper)
        # Nobody outlasts a hazard of 1e6 in one cell, and a larger sum would swamp the others.
        excess = np.pad(np.cumsum(np.nan_to_num(above).clip(max=1e6), axis=2), ((0, 0), (0, 0), (1, 0)))
        clocks = [[self._clocks.setdefault(row.tobytes(), len(self._clocks)) for row in rows] for rows in excess]
        oldest = self._cell_of(np.array([population.oldest(time) for time in self.windows[1:]]))
        levels = np.minimum(level[self.epochs], np.maximum.accumulate(upper, axis=2)[self.epochs, :, oldest])
        with np.errstate(divide="ignore", over="ignore"):
            levels = np.stack((levels, 1 / (levels * bands[:, 0])), axis=-1)
        return levels, limits, verdicts, excess, np.array(clocks, dtype=np.int64)

    def _verdicts(self, limits: Floats, upper: Floats) -> Floats:
        first, last = map(self._cell_of, _inside(self._even_ages, (-1,)))
        births = limits[..., BIRTH, 1]
        columns = (limits[..., BIRTH, 0], births, births + limits[..., DEATH, 0], upper)
        return np.stack(
            [
                extreme(extreme.reduceat(column, first, axis=2), column[..., last])
                for column, extreme in zip(columns, (np.minimum, np.maximum) * 2, strict=True)
            ],
            axis=-1,
        )

    def _pair_bounds(self, rate: Rate, box: dict[str, Interval]) -> Interval:
        if not rate.uses("a", "a2"):
            return self._bounds(rate, box)
        low, high = np.array(np.inf), np.array(0.0)
        edges = _cells(self.case.survey.ages.knots, np.empty(0), _PAIR_CELLS)
        for cell in range(len(edges) - 1):
            part = self._bounds(
                rate, box | {"a": _inside(edges[cell:], (-1,)), "a2": _inside(edges[cell : cell + 2], (1,))}
            )
            low = np.minimum(low, np.atleast_1d(part[0]).min(axis=-1, keepdims=True))
            high = np.maximum(high, np.atleast_1d(part[1]).max(axis=-1, keepdims=True))
        return low, high

    def _bounds(self, rate: Rate, box: dict[str, Interval]) -> Interval:
        if rate.expression is None:
            low, high = sampled_bounds(self.case, rate, box, self.caution)
        else:
            low, high = np.array(np.inf), np.array(-np.inf)
            for patch in self._patches(rate):
                least, most = (
                    np.reshape(end, (1,) * (4 - np.ndim(end)) + np.shape(end))
                    for end in bounds(rate.expression, box | patch)
                )
                low, high = np.minimum(low, least.min(axis=0)), np.maximum(high, most.max(axis=0))
            if np.isinf(high).any():
                high = np.where(np.isinf(high), sampled_bounds(self.case, rate, box, self.caution)[1], high)
        # A rate that may be negative must draw some candidates, for it to be found out.
        return low * (1 - 1e-11), np.where(low < 0, np.maximum(high, 0.01 / self.case.end), high) * (1 + 1e-11)

    def _patches(self, rate: Rate) -> list[dict[str, Interval]]:
        """Closed boxes that cover the habitat, in strips along a new first axis. Small ones give tighter bounds."""
        used = {axis: along for axis, along in zip(AXES, self.case.survey.positions, strict=False) if rate.uses(axis)}
        patches: list[dict[str, Interval]] = [{}]
        for axis, along in used.items():
            edges = position_edges(along, _POSITION_CELLS[len(used) - 1]).reshape(-1, 1, 1, 1)
            cells = pairwise(edges) if patches[0] else [(edges[:-1], edges[1:])]
            patches = [patches[0] | {axis: cell} for cell in cells]
        return patches


def _cells(knots: Floats, rough: Floats, count: int) -> Floats:
    """Edges that include the knots, crowd in on singularities, and are nowhere far apart."""
    edges = np.union1d(subdivide(knots, 2), rough[:: 1 + len(rough) // 1500])
    return subdivide(edges, np.ceil(np.diff(edges) / edges[-1] * count - 1e-6).astype(np.int64).clip(1))


def _inside(edges: Floats, shape: tuple[int, ...]) -> Interval:
    """Each cell without its very ends, where a jump or a singularity may sit."""
    inset = np.minimum(np.maximum(4e-16 * edges[1:], 1e-14 * np.diff(edges)), np.diff(edges) / 2)
    return (edges[:-1] + inset).reshape(shape), (edges[1:] - inset).reshape(shape)


def _flat_level(upper: Floats, occupancy: Floats) -> Floats:
    """The level that makes candidates cheapest. Doing without clocks altogether is worth some waste."""
    order = np.argsort(upper, axis=1)
    ranked, weight = np.take_along_axis(upper, order, 1), np.take_along_axis(occupancy, order, 1)
    share = np.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)
    level = ranked[np.arange(len(upper)), np.argmax(share >= 1 - 1 / _CLOCK_COST, axis=1)]
    with np.errstate(over="ignore", invalid="ignore"):
        cost = level + _CLOCK_COST * (weight * np.maximum(ranked - level[:, None], 0)).sum(axis=1) / weight.sum(axis=1)
        return np.where(ranked[:, -1] <= 2.5 * cost, ranked[:, -1], level)
