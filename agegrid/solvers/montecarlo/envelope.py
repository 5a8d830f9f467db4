"""Bounds on the rates, for thinning. There is a row of them for each band of sizes and window of time.

Each rate has a flat level, under which candidates come from a random individual in O(1). What rises above
that at some ages, such as an unbounded hazard, comes from a clock that each individual carries.
"""

import threading
from itertools import product
from typing import NamedTuple

import numpy as np

from agegrid.arrays import Floats, Ints, subdivide
from agegrid.case.case import Case
from agegrid.model.rate import Rate
from agegrid.solvers.montecarlo.intervals import Interval, bounds

BIRTH, DEATH, PAIR, IMMIGRATION = range(4)
_AGE_CELLS, _PAIR_CELLS, _WINDOWS = 256, 24, 12
SINGLE_SIZES, _BAND_RATIO = 48, 1.04
# A candidate from a clock costs about this many from the flat level.
_CLOCK_COST = 4.0


class Tables(NamedTuple):
    """Row = (band - first_band) * windows + window."""

    first_band: int
    flat: Floats  # [row, rate]
    limits: Floats  # [row, cell, rate, lower or upper]; the pair and immigration rates use cell 0
    excess: Floats  # [row, cell edge]: the integral over age of the upper bounds above the flat levels
    clock: Ints  # rows with the same number have the same excess; 0 has none


class Envelope:
    """Its rows depend on the model alone, and are worked out as populations come to need them."""

    def __init__(self, case: Case, caution: float) -> None:
        """`caution` widens the bounds that come from samples."""
        self.case, self.population, self.caution = case, case.population, caution
        population, survey = case.population, case.survey
        self.ages = np.array([0.0, population.oldest(case.end)])
        if population.uses("a"):
            self.ages = _cells(survey.ages.knots, survey.ages.rough, _AGE_CELLS)
        self.times = (
            _cells(survey.times.knots, survey.times.rough, _WINDOWS)
            if population.uses("t")
            else np.array([0, case.end])
        )
        self.guide = np.searchsorted(self.ages, np.linspace(0, self.ages[-1], 4 * _AGE_CELLS + 1), side="right") - 1
        self.guide = np.minimum(self.guide, len(self.ages) - 2)
        first = np.array([0])
        if population.uses("n", "singlets", "doublets"):
            first = np.append(np.arange(SINGLE_SIZES), SINGLE_SIZES * _BAND_RATIO ** np.arange(500)).astype(np.int64)
        # Bands overlap, so that a size that wanders about an edge does not keep changing rows.
        overlap = np.where(first < SINGLE_SIZES, 0, first // 50)
        self.bands = np.column_stack((first, first - overlap, np.append(first[1:] - 1, 2**62) + overlap))
        self.tables = Tables(
            0,
            np.zeros((0, 4)),
            np.zeros((0, len(self.ages) - 1, 4, 2)),
            np.zeros((0, len(self.ages))),
            np.zeros(0, np.int64),
        )
        self._lock, self._clocks = threading.Lock(), {np.zeros(len(self.ages)).tobytes(): 0}

    def cover(self, band: int) -> None:
        with self._lock:
            first, held = self.tables.first_band, len(self.tables.flat) // (len(self.times) - 1)
            if first <= band < first + held:
                return
            first = first if held else band
            low, stop = max(0, min(first, band - 8)), min(len(self.bands), max(first + held, band + 8))
            parts = [self._rows(low, first), self.tables[1:], self._rows(first + held, stop)]
            self.tables = Tables(low, *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _rows(self, first: int, stop: int) -> tuple[Floats, Floats, Floats, Ints]:
        population, widths = self.population, np.diff(self.ages)
        shape = (stop - first, len(self.times) - 1, len(widths))
        fewest, most = (self.bands[first:stop, side, None, None].astype(float) for side in (1, 2))
        box = {"t": _inside(self.times, (-1, 1)), "a": _inside(self.ages, (-1,))}
        box |= {"singlets": (most * 0, most), "doublets": (most * 0, most // 2)}
        limits: Floats = np.zeros((*shape, 4, 2))
        for index, (rate, needed) in enumerate(zip(population.rates, (1, 1, 2, 0), strict=True)):
            box["n"] = np.maximum(fewest, needed), np.maximum(most, needed)
            low, high = self._pair_bounds(rate, box) if index == PAIR else self._bounds(rate, box)
            limits[..., index, 0], limits[..., index, 1] = low, np.where(most >= needed, high, 0.0)
        limits = limits.reshape(-1, *limits.shape[2:])
        upper = limits[:, :, :2, 1]
        # Where most individuals are: at the ages that they survive to.
        loss = np.clip(limits[:, :, DEATH, 0] + population.fission * limits[:, :, BIRTH, 0], 0, 1e100) * widths
        occupancy = widths * np.exp(loss - np.cumsum(loss, axis=1))
        levels = [_flat_level(upper[:, :, index], occupancy) for index in (BIRTH, DEATH)]
        flat = np.column_stack((*levels, limits[:, 0, 2:, 1]))
        with np.errstate(invalid="ignore"):
            above = np.maximum(upper - flat[:, None, :2], 0).sum(axis=2) * widths
        # Nobody outlasts a hazard of 1e6 in one cell, and a larger sum would swamp the others.
        excess = np.pad(np.cumsum(np.nan_to_num(above).clip(max=1e6), axis=1), ((0, 0), (1, 0)))
        clock = np.array([self._clocks.setdefault(row.tobytes(), len(self._clocks)) for row in excess], dtype=np.int64)
        return flat, limits, excess, clock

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
            low, high = self._sampled(rate, box)
        else:
            low, high = bounds(rate.expression, box)
            if np.isinf(high).any():
                high = np.where(np.isinf(high), self._sampled(rate, box)[1], high)
        # A rate that may be negative must draw some candidates, for it to be found out.
        return low * (1 - 1e-11), np.where(low < 0, np.maximum(high, 0.01 / self.case.end), high) * (1 + 1e-11)

    def _sampled(self, rate: Rate, box: dict[str, Interval]) -> Interval:
        """Bounds from samples, which the kernel checks whenever it evaluates the rate."""
        low, high, sound = np.array(np.inf), np.array(0.0), np.array(True)
        shares = {
            name: np.linspace(0, 1, 5 if name in ("a", "a2") else 33 if name == "t" else 4) for name in rate.variables
        }
        for chosen in product(*shares.values()):
            point = {
                name: box[name][0] + share * (box[name][1] - box[name][0])
                for name, share in zip(shares, chosen, strict=True)
            }
            values = rate(
                **{
                    name: np.round(value) if name in ("n", "singlets", "doublets") else value
                    for name, value in point.items()
                }
            )
            good = (values >= 0) & (values < np.inf)
            low, high, sound = (
                np.minimum(low, np.where(good, values, np.inf)),
                np.maximum(high, np.where(good, values, 0)),
                sound & good,
            )
        spread = np.where(low <= high, high - low, 0.0)
        # Only a rate of age alone has had its features located, so only there may a candidate skip the check.
        trusted = sound & (set(rate.variables) <= {"a"} and self.caution == 1)
        margin = self.caution * spread / 2 + (self.caution - 1) * high
        return np.where(sound, np.where(trusted, np.maximum(low - margin, 0), 0.0), -1.0), high + margin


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
