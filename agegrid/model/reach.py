"""Which sizes a population can reach, and when. Its rates must be sound there, and only there."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.model.founders import AgeDistribution
from agegrid.model.population import Population
from agegrid.model.rate import Rate

# Sizes are followed one by one this far beyond the founders. Solvers check the rates that they use anyway.
_SIZES_FOLLOWED = 20_000
_SAMPLE_BUDGET = 4_000_000
_POINTS_IN_SPACE = 6000


@dataclass(frozen=True)
class Reach:
    first_size: int
    since: Floats  # when each size from `first_size` on can first occur; infinite if never
    open_below: bool  # sizes beyond those followed may occur
    open_above: bool

    @cached_property
    def largest(self) -> int | None:
        """The size that the population never exceeds, if there is one."""
        return None if self.open_above else self.first_size + int(np.flatnonzero(self.since < np.inf)[-1])

    def can_occur(self, sizes: Ints | Floats, times: Floats | float) -> Bools:
        place = np.asarray(sizes).astype(np.int64) - self.first_size
        since = self.since[np.clip(place, 0, len(self.since) - 1)]
        since = np.where(place < 0, 0.0 if self.open_below else np.inf, since)
        since = np.where(place >= len(self.since), 0.0 if self.open_above else np.inf, since)
        return np.asarray(since <= times)


def age_can_occur(population: Population, ages: Floats, times: Floats) -> Bools:
    """Whether anyone can have these ages at these times."""
    founders, slack = population.founders, 1e-12 * (1 + ages)
    possible = (ages <= times + slack) & population.has_newborns
    if isinstance(founders.ages, AgeDistribution):
        possible = possible | ((ages - times >= founders.ages.low) & (ages - times <= founders.ages.high))
    if len(exact := founders.exact_ages):
        nearest = exact[np.minimum(np.searchsorted(exact, ages - times - slack), len(exact) - 1)]
        possible = possible | (abs(ages - times - nearest) <= 2 * slack)
    return np.asarray(possible & (ages < population.max_age))


def find_reach(population: Population, ages: Floats, times: Floats, places: dict[str, Floats]) -> Reach:
    """Follow the sizes that can occur through the sample `times`, checking the rates at sample ages and places."""
    places = {axis: samples for axis, samples in places.items() if population.uses(axis)}
    points = _POINTS_IN_SPACE if places else len(ages)
    fewest, most = population.founders.size_range
    if not population.uses("t"):
        times = times[-1:]
    if not population.uses("n", "singlets", "doublets"):
        return _Explorer(population, ages, times, places, max(0, fewest - 2), most + 2).explore()
    followed, newborn_rates = 16, (population.birth, population.pair_birth, population.immigration)
    # Where some births ignore the size, no search will find a bound on it.
    unbounded = any(not (rate.is_zero or rate.uses("n", "singlets", "doublets")) for rate in newborn_rates)
    farthest = _SIZES_FOLLOWED // 200 if unbounded else _SIZES_FOLLOWED
    while True:
        reach = _Explorer(population, ages, times, places, max(0, fewest - followed), most + followed).explore()
        if not (reach.open_above or reach.open_below) or followed >= farthest:
            return reach
        followed = min(farthest, 12 * followed)
        if followed * points * len(times) > 4 * _SAMPLE_BUDGET:
            return reach


class _Explorer:
    def __init__(
        self, population: Population, ages: Floats, times: Floats, places: dict[str, Floats], first: int, last: int
    ) -> None:
        self.population, self.ages, self.times, self.places = population, ages, times, places
        self.sizes = np.arange(first, last + population.largest_litter + 1)
        self.last = last

    def explore(self) -> Reach:
        population, sizes = self.population, self.sizes
        fewest, most = population.founders.size_range
        since = np.where((sizes >= fewest) & (sizes <= most), 0.0, np.inf)
        for time in self.times:
            points = self._points(time)
            active = [self._active(rate, point) for rate, point in zip(population.rates, points, strict=True)]
            occurs = self._spread(since < np.inf, *active)
            since[occurs & (since == np.inf)] = time if len(self.times) > 1 else 0.0
            for rate, point, fewest_needed in zip(population.rates, points, (1, 1, 2, 0), strict=True):
                needed = occurs & (sizes >= fewest_needed)
                # Which mixes of singlets and twins occur is not followed here, so solvers check those.
                if needed.any() and not rate.is_zero and not rate.uses("singlets", "doublets"):
                    rate.checked(True, **point, n=sizes[needed][:, None])
        open_above = bool((since[sizes >= self.last] < np.inf).any())
        return Reach(int(sizes[0]), since, bool(sizes[0] > 0 and since[0] < np.inf), open_above)

    def _points(self, time: float) -> list[dict[str, Floats]]:
        """For each rate, a row of points that can occur at this time."""
        population, timeless = self.population, len(self.times) == 1
        founders = population.founders
        if timeless:
            lowest = 0.0 if population.has_newborns else founders.age_range[0]
            ages = self.ages[(self.ages >= lowest) & (self.ages <= population.oldest(time))]
            if len(exact := founders.exact_ages) and not isinstance(founders.ages, AgeDistribution):
                elder = np.searchsorted(exact, ages, side="right") - 1
                ages = ages[((elder >= 0) & (ages - exact[elder] <= time)) | (ages <= time)]
        else:
            ages = np.append(self.ages, founders.exact_ages[:: 1 + len(founders.exact_ages) // 32] + time)
            ages = ages[age_can_occur(population, ages, np.asarray(time))]
        single = {"a": ages, "t": np.asarray(time)}
        few = ages[:: 1 + len(ages) * len(self.sizes) // 20_000]
        first, second = np.tile(few, len(few)), few.repeat(len(few))
        own = single | self._placed(ages)
        return [own, own, {"a": first, "a2": second, "t": np.asarray(time)}, single]

    def _placed(self, ages: Floats) -> dict[str, Floats]:
        """Ages with positions: every combination, or where that is too many, an even scatter of them."""
        if not self.places or not len(ages):
            return dict.fromkeys(self.places, ages)
        axes = {"a": ages if self.population.uses("a") else ages[:1]} | self.places
        if math.prod(map(len, axes.values())) <= _POINTS_IN_SPACE:
            return {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values()), strict=True)}
        turns = np.arange(_POINTS_IN_SPACE) * np.sqrt([[2], [3], [5]]) % 1
        return {
            name: axis[(len(axis) * turn).astype(int)] for (name, axis), turn in zip(axes.items(), turns, strict=False)
        }

    def _active(self, rate: Rate, point: dict[str, Floats]) -> Bools:
        """The sizes at which this rate can be positive."""
        sizes, active = self.sizes[:, None], np.zeros(len(self.sizes), dtype=bool)
        mixes = min(33, self.last // 2 + 1) if rate.uses("singlets", "doublets") else 1
        for share in np.arange(0 if rate.is_zero else mixes) / max(1, mixes - 1):
            doublets = np.round(share * (sizes // 2))
            values = rate(**point, n=sizes, doublets=doublets, singlets=sizes - 2 * doublets)
            active |= (np.atleast_2d(values) > 0).any(axis=1)
        return active

    def _spread(self, occurs: Bools, birth: Bools, death: Bools, pair: Bools, arrival: Bools) -> Bools:
        population, sizes = self.population, self.sizes
        litters = [litter for litter, chance in enumerate(population.offspring) if chance]
        moves = {litter - population.fission: birth & (sizes > 0) for litter in litters}
        moves[1] = moves.get(1, False) | (pair & (sizes > 1)) | arrival
        ages_out = population.max_age <= population.oldest(self.times[-1])
        absorbed = bool(population.habitat and population.habitat.absorbs)
        moves[-1] = (moves.get(-1, False) | death | ages_out | absorbed) & (sizes > 0)
        allowed = [(move, possible.tolist()) for move, possible in moves.items()]
        seen, pending = occurs.tolist(), np.flatnonzero(occurs).tolist()
        while pending:
            place = pending.pop()
            for move, possible in allowed:
                if possible[place] and 0 <= place + move < len(seen) and not seen[place + move]:
                    seen[place + move] = True
                    pending.append(place + move)
        return np.array(seen)
