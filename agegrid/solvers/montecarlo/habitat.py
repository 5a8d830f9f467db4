"""A habitat, prepared for simulation: the tables of its motion, and its founders' positions."""

from itertools import product

import numpy as np

from agegrid.arrays import Bools, Floats, Ints, subdivide
from agegrid.case.case import Case
from agegrid.model.habitat import Habitat
from agegrid.model.rate import Rate
from agegrid.model.scan import integrate
from agegrid.solvers.montecarlo.intervals import bounds
from agegrid.solvers.montecarlo.motion import ABSORBING, PERIODIC, REFLECTING, Motion
from agegrid.solvers.montecarlo.sampled import BoundBroken, position_edges

_AGE_CELLS = 1 << 13
# Taking D as constant over a step is like moving the wall. This is how far, in the finest length of the problem.
_WALL_ERROR = 2e-5
_FIRST_BOXES, _MOST_BOXES, _MOST_PROPOSALS = (1024, 96), 200_000, 1 << 20


def motion_of(case: Case, habitat: Habitat) -> Motion:
    population, diffusion = case.population, habitat.diffusion
    ages = np.array([0.0, population.oldest(case.end)])
    if diffusion.variables:
        ages = np.union1d(np.linspace(0, ages[-1], _AGE_CELLS + 1), subdivide(case.survey.ages.knots, 16))

    def curve(age: Floats) -> Floats:
        lived = population.has_newborns | (age >= population.founders.age_range[0])
        return np.broadcast_to(diffusion.checked(lived, a=age), age.shape)[:, None]

    variances = np.append(0.0, 2 * np.cumsum(integrate(curve, ages[:-1], ages[1:])))
    axes = [
        (low, high, drift, 1e-13 * (abs(low) + abs(high) + min(abs(drift) * ages[-1], 1e3 * (high - low))))
        for (low, high), drift in zip(habitat.ranges, habitat.drift, strict=True)
    ]
    boundary = ABSORBING if habitat.absorbs else PERIODIC if habitat.boundary == "periodic" else REFLECTING
    corners = _corners(ages, variances, max(map(abs, habitat.drift)), habitat.lengths.min())
    bends = np.append(np.append(ages[corners[1:-1]], np.inf).repeat(np.diff(corners)), np.inf)
    guides = [np.searchsorted(v[1:-1], np.linspace(0, v[-1], len(v)), side="right") for v in (ages, variances)]
    return Motion(boundary, np.array(axes, dtype=float), np.array([ages, variances, bends]), np.array(guides))


def _corners(ages: Floats, variances: Floats, speed: float, length: float) -> Ints:
    """Few points of V such that a drifting path hardly tells it from the chords between them."""
    corners, scale = np.array([0, len(ages) - 1]), min(length, np.sqrt(variances[-1]))
    while speed:
        gaps = abs(variances - np.interp(ages, ages[corners], variances[corners]))[:-1]
        slopes, widest = np.diff(variances[corners]) / np.diff(ages[corners]), np.maximum.reduceat(gaps, corners[:-1])
        finest = np.clip(slopes / (2 * speed), scale / 100, scale)  # the boundary layer is D / speed thick
        bent = (speed * widest > _WALL_ERROR * finest * slopes) & (widest > 1e-14 * variances[corners[1:]])
        if not bent.any():
            break
        corners = np.union1d(corners, np.flatnonzero(gaps == np.where(bent, widest, -1).repeat(np.diff(corners))))
    return corners


class Release:
    """Draws the founders' positions. A density is sampled by rejection, under a bound on each of many boxes."""

    def __init__(self, case: Case, habitat: Habitat, caution: float) -> None:
        self.habitat, self.caution = habitat, caution
        if not isinstance(density := habitat.start, Rate):
            return
        count = _FIRST_BOXES[len(density.variables) > 1]
        edges = [
            position_edges(features, count) if density.uses(axis) else np.array(ends, dtype=float)
            for axis, ends, features in zip(habitat.axes, habitat.ranges, case.survey.positions, strict=True)
        ]
        low, high = (
            np.stack(np.meshgrid(*(along[side] for along in edges)), axis=-1).reshape(-1, len(edges))
            for side in (slice(-1), slice(1, None))
        )
        for _ in range(30):  # halve the boxes that waste most, as about a narrow peak
            self._low, self._high = low, high
            (least, self._most), volumes = self._bounds(density, low, high), (high - low).prod(axis=1)
            waste = (self._most - least) * volumes
            if waste.sum() <= 0.5 * (self._most @ volumes) or len(low) > _MOST_BOXES:
                break
            low, high = _halved(low, high, waste >= 0.1 * waste.max())
        self._masses = np.cumsum(self._most * volumes)
        if not self._masses[-1] > 0:
            raise self._nowhere(density)
        self._slivers = ((self._high - self._low) < 1e-9 * habitat.lengths).any(axis=1)
        if (self._most * volumes)[self._slivers].sum() > 0.2 * self._masses[-1]:
            raise density.error("this has no finite integral, so it cannot be normalised. Cap it with min(...).")

    def _at(self, points: Floats) -> dict[str, Floats]:
        return dict(zip(self.habitat.axes, points.T, strict=True))

    def _bounds(self, density: Rate, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        least, most = np.zeros(len(low)), np.full(len(low), np.inf)
        if density.expression is not None:
            box = dict(zip(self.habitat.axes, zip(low.T, high.T, strict=True), strict=True))
            least, most = (np.maximum(least, end) for end in bounds(density.expression, box))
            most *= 1 + 1e-11
        if (unknown := np.isinf(most)).any():
            shares = product((1e-3, 0.5, 1 - 1e-3), repeat=low.shape[1])
            points = (low[unknown] + (high - low)[unknown] * share for share in shares)
            values = np.array([density.checked(True, **self._at(at)) * np.ones(len(at)) for at in points])
            # A floor, so that a box whose samples all missed the density is found out.
            floor = 1e-2 * np.average(values.mean(axis=0), weights=(high - low)[unknown].prod(axis=1))
            least[unknown] = values.min(axis=0)
            most[unknown] = 1.25 * self.caution * values.max(axis=0) + floor
            if density.expression is None:  # the edge of a patch may cut a box between its samples
                most[most <= floor] = floor if self.caution == 1 else 1.25 * np.median(most[most > floor])
        return least, most

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """[founder, axis]"""
        density, dimensions = self.habitat.start, len(self.habitat.axes)
        if not isinstance(density, Rate):
            return np.tile(np.array(density, dtype=float), (count, 1))
        found, have, tried = [np.empty((0, dimensions))], 0, 0
        while have < count:
            size = min(_MOST_PROPOSALS, 16 + int(1.1 * (count - have) * (tried + 1) / (have + 1)))
            box = np.searchsorted(self._masses[:-1], random.random(size) * self._masses[-1], side="right")
            points = self._low[box] + (self._high[box] - self._low[box]) * random.random((size, dimensions))
            values = density.checked(True, **self._at(points))
            if (broken := (values > self._most[box]) & ~self._slivers[box]).any():
                raise BoundBroken.near(density, {axis: at[broken][0] for axis, at in self._at(points).items()})
            found.append(points[random.random(size) * self._most[box] < values])
            have, tried = have + len(found[-1]), tried + size
            if tried > 100_000 * (have + 20):
                raise self._nowhere(density)
        return np.concatenate(found)[:count]

    @staticmethod
    def _nowhere(density: Rate) -> Exception:
        return density.error("this is 0 almost all over the habitat. Widen it, or give a point as initial.position.")


def _halved(low: Floats, high: Floats, chosen: Bools) -> tuple[Floats, Floats]:
    """The same boxes, with those chosen cut in two along every axis."""
    middle = (low[chosen] + high[chosen]) / 2
    halves = list(product((False, True), repeat=low.shape[1]))
    return (
        np.concatenate([low[~chosen], *(np.where(upper, middle, low[chosen]) for upper in halves)]),
        np.concatenate([high[~chosen], *(np.where(upper, high[chosen], middle) for upper in halves)]),
    )
