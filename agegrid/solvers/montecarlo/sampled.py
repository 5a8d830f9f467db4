"""Bounds on a rate from samples, for Python functions and where interval arithmetic finds none.

The kernel checks them whenever it evaluates the rate.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from agegrid.arrays import Floats, subdivide
from agegrid.case.case import Case
from agegrid.errors import AgegridError, Refusal
from agegrid.model.habitat import AXES
from agegrid.model.rate import Rate
from agegrid.model.scan import Features
from agegrid.solvers.montecarlo.intervals import Interval

_COUNTS = ("n", "singlets", "doublets")
# Along each axis, by how many the rate uses: the positions searched for its extremes, and those always tried.
_SEARCHED, _ALWAYS = (1024, 96), (9, 4)
_SEARCHES = 12
# A peak in space is hopeless if it draws this many candidates in one life, and is this far above the usual rate.
_MOST_CANDIDATES, _SHARPEST_PEAK = 1e7, 1e6


class BoundBroken(Exception):
    """A bound that came from samples was wrong. Nothing simulated under it can be kept."""

    def __init__(self, error: AgegridError) -> None:
        super().__init__(error)
        self.error = error

    @classmethod
    def near(cls, rate: Rate, point: Mapping[str, float]) -> "BoundBroken":
        at = ", ".join(f"{name} = {point[name]:.6g}" for name in rate.variables)
        return cls(rate.error(f"simulation finds no bound for this near {at}. Smooth it, or cap it with min(...)."))


def position_edges(features: Features, count: int) -> Floats:
    """About this many cells along an axis of space, with edges at the jumps and crowded at singularities."""
    knots = features.knots if len(features.knots) < 4 * count else features.breaks[:: 1 + len(features.breaks) // count]
    return np.union1d(np.linspace(features.knots[0], features.knots[-1], count + 1), knots)


def sampled_bounds(case: Case, rate: Rate, box: Mapping[str, Interval], caution: float) -> Interval:
    """Over the box and the whole habitat. `caution` widens them."""
    low, high, sound = np.array(np.inf), np.array(0.0), np.array(True)
    ranges = {name: box[name] for name in rate.variables if name not in AXES}
    places = _telling_places(case, rate, ranges)
    samples = {"a": 3, "t": 5} if places else {"a": 5, "a2": 5, "t": 33}
    shares = [np.linspace(0, 1, samples.get(name, 4) if (lo < hi).any() else 1) for name, (lo, hi) in ranges.items()]
    for chosen in product(*shares):
        point = {name: lo + share * (hi - lo) for (name, (lo, hi)), share in zip(ranges.items(), chosen, strict=True)}
        for place in places or [{}]:
            values = rate(**_whole_counts(point), **place)
            good = (values >= 0) & (values < np.inf)
            low, high = np.minimum(low, np.where(good, values, np.inf)), np.maximum(high, np.where(good, values, 0))
            sound = sound & good
    spread = np.where(low <= high, high - low, 0.0)
    # Only a rate of age alone has had its features located, so only there may a candidate skip the check.
    trusted = sound & (set(rate.variables) <= {"a"} and caution == 1)
    margin = caution * spread / 2 + (caution - 1) * high
    if places:  # a patch that the samples missed must draw some candidates, for it to be found out
        margin = margin + 0.02 * caution**2 / case.end
    return np.where(sound, np.where(trusted, np.maximum(low - margin, 0), 0.0), -1.0), high + margin


def _whole_counts(point: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: np.round(value) if name in _COUNTS else value for name, value in point.items()}


def _telling_places(case: Case, rate: Rate, ranges: Mapping[str, Interval]) -> list[dict[str, float]]:
    """A coarse grid of positions, and those of a fine one where the rate peaks at some age, size and time."""
    used = {axis: along for axis, along in zip(AXES, case.survey.positions, strict=False) if rate.uses(axis)}
    if not used:
        return []
    coarse = (np.linspace(along.knots[0], along.knots[-1], _ALWAYS[len(used) - 1]) for along in used.values())
    fine = (subdivide(position_edges(along, _SEARCHED[len(used) - 1] // 2), 2) for along in used.values())
    places, grid = list(product(*coarse)), [axis.ravel() for axis in np.meshgrid(*fine)]
    spaced = len(places)
    for search in range(_SEARCHES if ranges else 1):
        shares = (search + 0.5) * np.sqrt([2, 3, 5, 7, 11]) % 1
        point = {
            name: lo.min() + share * (hi.max() - lo.min())
            for (name, (lo, hi)), share in zip(ranges.items(), shares, strict=False)
        }
        values = rate(**_whole_counts(point), **dict(zip(used, grid, strict=True)))
        peak = np.argmax(np.where(values < np.inf, values, 0))
        places.append(tuple(axis[peak] for axis in grid))
        usual = np.median(rate(**_whole_counts(point), **dict(zip(used, np.transpose(places), strict=True)))[:spaced])
        if values[peak] * case.end > _MOST_CANDIDATES and values[peak] > _SHARPEST_PEAK * usual:
            at = ", ".join(f"{axis} = {place:.3g}" for axis, place in zip(used, places[-1], strict=True))
            raise Refusal(
                f"{rate.key} rises to {values[peak]:.2g} near {at}, and simulation must allow for that everywhere. "
                "Cap it with min(...)."
            )
    return [dict(zip(used, place, strict=True)) for place in dict.fromkeys(places)]
