"""Look a model over before it is solved: where its rates jump, what it can reach, whether it is sound."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from agegrid.arrays import Floats, distinct, gaps, subdivide
from agegrid.model.habitat import AXES
from agegrid.model.population import Population
from agegrid.model.rate import Rate
from agegrid.model.reach import Reach, age_can_occur, find_reach
from agegrid.model.scan import Features, integrate, scan

_SAMPLES, _SAMPLES_FOR_PATCHES = 64, 200


@dataclass(frozen=True)
class Survey:
    ages: Features
    times: Features
    positions: tuple[Features, ...]  # along each axis of space
    reach: Reach
    moving_breaks: bool  # some jump or kink depends on two of age, the partner's age, time, x and y
    newborn_power: float | None  # p, if the rates go like a^(p-1) at birth and p is not whole

    @property
    def smooth(self) -> bool:
        """Whether the rates are smooth between their breaks, except perhaps as a power at birth."""
        rough = self.ages.rough
        if self.newborn_power is not None:
            rough = rough[rough > 0.01 * self.ages.knots[-1]]
        return not (
            len(rough) or len(self.times.rough) or self.moving_breaks or any(len(x.rough) for x in self.positions)
        )


def survey(population: Population, end: float) -> Survey:
    """Raises a CaseError if a rate is unsound anywhere that the population can reach."""
    oldest = population.oldest(end)
    fewest, most = population.founders.size_range
    sizes = np.array(sorted({1, 2, 3, 4, 5, 6, 8, 12, 30, 100, 1000, max(1, fewest), max(1, most)}))
    ages, times, *positions = _features(population, end, sizes)
    places = {axis: _samples(along, np.inf) for axis, along in zip(AXES, positions, strict=False)}
    lived = _samples(ages, end)
    reach = find_reach(population, lived, _samples(times, end), places)
    rough = any(len(each.breaks) or len(each.rough) for each in (ages, times, *positions))
    if not (possible := reach.can_occur(sizes, end)).all() and population.uses("n") and rough:
        ages, times, *positions = _features(population, end, sizes[possible] if possible.any() else sizes[:1])
        lived = _samples(ages, end)
    sizes = sizes[possible] if possible.any() else sizes[:1]
    _check_symmetry(population, lived, sizes, end)
    for rate in population.motion:
        rate.checked(population.has_newborns | (lived >= population.founders.age_range[0]), a=lived)
    if population.habitat and isinstance(start := population.habitat.start, Rate):
        _check_start(start, places)
    for rate in (*population.rates, *population.motion):
        for name, features in (("a", ages), ("t", times)):
            if not rate.uses(name):
                continue
            _check_integrable(population, rate, name, features, _others(population, rate, name, end, sizes))
    moving = any(
        len(switch.variables & {"a", "a2", "t", *AXES}) > 1
        for rate in _formulas(population)
        if rate.expression
        for switch in rate.expression.switches()
    )
    return Survey(ages, times, tuple(positions), reach, moving, _newborn_power(population, oldest, end, sizes))


def _formulas(population: Population) -> list[Rate]:
    """The rates, the diffusion, and the density of the founders' positions."""
    start = population.habitat.start if population.habitat else None
    return [*population.rates, *population.motion, *([start] if isinstance(start, Rate) else [])]


def _check_start(density: Rate, places: dict[str, Floats]) -> None:
    closer = {axis: np.linspace(along[0], along[-1], _SAMPLES_FOR_PATCHES) for axis, along in places.items()}
    for points in (places, closer):
        if density.checked(True, **dict(zip(points, np.ix_(*points.values()), strict=True))).any():
            return
    raise density.error(
        "this is 0 all over the habitat, or all but patches too small to find. "
        "Change it, or give a point as initial.position."
    )


def _others(population: Population, rate: Rate, name: str, end: float, sizes: Floats) -> dict[str, Floats]:
    """A few samples of every variable but one, in all combinations, as columns."""
    if rate.variables in ((), (name,)):
        return {}
    spread = np.array([0.0713, 0.2791, 0.5393, 0.9137])
    oldest = population.oldest(end)
    axes = {"a": oldest * spread, "a2": oldest * spread, "t": end * spread, "n": sizes} | population.positions(spread)
    axes |= {"singlets": sizes[:3], "doublets": np.unique(sizes[:6] // 2)}
    used = [other for other in rate.variables if other != name]
    grids = np.meshgrid(*(axes[other] for other in used))
    return {other: grid.reshape(-1, 1).astype(float) for other, grid in zip(used, grids, strict=True)}


def _curves(rates: list[tuple[Rate, dict[str, Floats]]], name: str, points: Floats, origin: float = 0.0) -> Floats:
    """The rates along one variable. Bad values count as 0 here: `find_reach` judges them."""
    along = {name: origin + points[None]}
    values = np.concatenate([rate(**others, **along) for rate, others in rates])
    return np.where((values >= 0) & (values < 1e300), values, 0.0).T


def _features(population: Population, end: float, sizes: Floats) -> list[Features]:
    """Along age, time, and each axis of space."""
    found, ranges = [], [(0.0, population.oldest(end)), (0.0, end)]
    ranges += population.habitat.ranges if population.habitat else ()
    for name, (low, high) in zip(("a", "t", *AXES), ranges, strict=False):
        rates = [(r, _others(population, r, name, end, sizes)) for r in _formulas(population) if r.uses(name)]
        if not rates:
            found.append(Features(np.array([low, high]), np.empty(0), np.empty(0)))
            continue
        # A switch that moves with time or with the partner's age has no one place to report.
        known = [rate.breaks(name, low, high, {"n": sizes.astype(float)}) for rate, _ in rates]
        # The scan judges rounding by the distance from 0, so it is given the distance from the low end.
        along = scan(partial(_curves, rates, name, origin=low), 0.0, high - low, np.concatenate(known) - low)
        found.append(Features(along.knots + low, along.breaks + low, along.rough + low))
    return found


def _samples(features: Features, end: float) -> Floats:
    """Points all along an axis: on both sides of each break, and in every panel that matters."""
    low, high = features.knots[[0, -1]]
    span = high - low
    near = 1e-9 * min(span, end)
    marks = subdivide(np.array([low, high]), _SAMPLES), distinct(features.knots, 1e-4 * span), features.breaks
    edges = distinct(np.concatenate(marks), near)
    sides = np.concatenate(([low + near, high - near], features.breaks - near, features.breaks + near))
    rough = distinct(features.rough, 1e-3 * span)
    points = np.concatenate(((edges[1:] + edges[:-1]) / 2, sides, rough - 1e-4 * span, rough + 1e-4 * span))
    return distinct(points[(points > low) & (points < high)], 0.0)


def _check_symmetry(population: Population, ages: Floats, sizes: Floats, end: float) -> None:
    rate = population.pair_birth
    if not rate.uses("a", "a2"):
        return
    ages = ages[:: 1 + len(ages) // 100]
    for size in np.maximum(sizes, 2):
        counts = {"n": size, "singlets": size, "doublets": 0}
        for time in end * np.array([0.1713, 0.6391, 0.9937]) if rate.uses("t") else [end]:
            values = np.broadcast_to(rate(a=ages[:, None], a2=ages, t=time, **counts), (len(ages),) * 2)
            uneven = ~np.isclose(values, values.T, rtol=1e-9, atol=1e-300) & np.isfinite(values + values.T)
            if uneven.any():
                i, j = np.argwhere(uneven)[0]
                raise rate.error(
                    f"a pair has no order, but this is {values[i, j]:.6g} at a = {ages[i]:.6g}, "
                    f"a2 = {ages[j]:.6g} and {values[j, i]:.6g} with the ages swapped. "
                    "Make it symmetric, for example as f(a, a2) + f(a2, a)."
                )


def _check_integrable(
    population: Population, rate: Rate, name: str, features: Features, others: dict[str, Floats]
) -> None:
    """A rate may be unbounded, but only death at `max_age` may have an infinite integral."""
    high = features.knots[-1]
    narrowest = features.knots[1:][gaps(features.knots) < 1e-11 * high]
    for point in distinct(np.concatenate((narrowest, features.breaks)), 1e-9 * high):
        point = 0.0 if point < 1e-9 * high else point
        if name == "a" and rate is population.death and point > population.max_age * (1 - 1e-9):
            continue
        if name == "a" and not age_can_occur(population, np.array(point), np.array([0.0, point])).any():
            continue
        for side in (-1, 1):
            # The integral over one octave of distance shrinks towards the point, if the whole is finite.
            distance = side * high * np.array([1e-5, 1e-9])
            if 0 < point + 2 * distance[0] < high:
                ends = np.sort([point + distance, point + 2 * distance], axis=0)
                far, near = integrate(partial(_curves, [(rate, others)], name), ends[0], ends[1])
                if ((near > 0.9 * far) & (near > 1e-6)).any():
                    fix = "Set model.max_age there, or cap" if rate is population.death and point else "Cap"
                    raise rate.error(
                        f"this grows so fast near {name} = {point:.6g} that its integral is infinite. "
                        f"{fix} it with min(...)."
                    )


def _newborn_power(population: Population, oldest: float, end: float, sizes: Floats) -> float | None:
    rates = [rate for rate in (population.birth, population.death, *population.motion) if rate.uses("a")]
    if not rates:
        return None
    ages = 1e-9 * min(oldest, end) * np.array([1.0, 2.0, 4.0])
    values = _curves([(rate, _others(population, rate, "a", end, sizes)) for rate in rates], "a", ages)
    first, second = gaps(values)
    clear = (abs(first) > 1e-11 * values[0]) & (first * second > 0)
    powers = (1 + np.log2(second[clear] / first[clear])).round(2).tolist()
    return min((p for p in powers if 0 < p < 5 and abs(p - round(p)) > 0.015), default=None)
