"""Every variable that a result can hold."""

import math
import re
from dataclasses import dataclass, replace
from functools import cache

from agegrid.arrays import Floats
from agegrid.case.case import Case

# A method's output: arrays by variable name.
Fields = dict[str, Floats]

# `marginal` and `twin_probability` are left out where they would have more values than this.
MOST_VALUES = 10_000_000


@dataclass(frozen=True)
class Variable:
    meaning: str
    dimensions: tuple[str, ...]
    per_time: int = 0  # its unit is time to the minus this
    degree: int = 0  # it grows like this power of the population size
    positions: int = 0  # of how many individuals it has, in a model with space

    @property
    def age_axes(self) -> int:
        """How many of its dimensions are ages."""
        return sum(name.startswith("age") for name in self.dimensions)

    def cell_axes(self, values: Floats) -> tuple[int, ...]:
        """The last axes of its values, along which they are means over cells: ages, and then any positions."""
        return tuple(range(len(self.dimensions) - self.age_axes - values.ndim, 0))

    def dimensions_in(self, case: Case) -> tuple[str, ...]:
        axes = case.population.habitat.axes if case.population.habitat else ()
        return (*self.dimensions, *(axis + suffix for axis in axes for suffix in ("", "2")[: self.positions]))

    def cell_volume(self, case: Case) -> float:
        """What turns one of its values into a count."""
        area = math.prod(edges[1] - edges[0] for edges in case.cell_edges)
        return float(case.age_edges[1] ** self.age_axes * area**self.positions)


def age_dimensions(count: int) -> tuple[str, ...]:
    return tuple("age" if axis == 1 else f"age{axis}" for axis in range(1, count + 1))


_VARIABLES = {
    "probability": Variable("probability that the population has size n", ("t", "n")),
    "lost": Variable("probability that left through the truncation", ("t",)),
    "extinction": Variable("probability that the population has size 0", ("t",)),
    "mean": Variable("mean population size", ("t",), degree=1),
    "variance": Variable("variance of the population size", ("t",), degree=2),
    "birth_flux": Variable("expected newborns per unit time", ("t",), 1, 1),
    "density": Variable("expected individuals per unit age", ("t", "age"), 1, 1, 1),
    "marginal": Variable("density of one individual's age, jointly with size n", ("t", "n", "age"), 1, 0, 1),
    "pair_density": Variable("expected ordered pairs per unit age squared", ("t", "age", "age2"), 2, 2, 2),
    "pair_marginal": Variable("density of the ages of two individuals drawn at random", ("t", "age", "age2"), 2),
    "singlet_density": Variable("expected individuals without a twin per unit age", ("t", "age"), 1, 1),
    "doublet_density": Variable("expected pairs of twins per unit age", ("t", "age"), 1, 1),
    "twin_probability": Variable(
        "probability of these counts of singlets and twin pairs", ("t", "singlets", "doublets")
    ),
    "meanfield_mean": Variable("mean size by the mean field", ("t",), degree=1),
    "window_low": Variable("lowest age of a window", ("window",), -1),
    "window_high": Variable("age at which a window ends", ("window",), -1),
    "window_mean": Variable("mean number of individuals in a window of ages", ("t", "window"), degree=1),
    "window_variance": Variable("variance of the number in a window of ages", ("t", "window"), degree=2),
    "path_size": Variable("population size along a sample path", ("t", "path"), degree=1),
    "growth_rate": Variable("intrinsic growth rate", (), 1),
    "net_reproduction": Variable("expected newborns in one life", ()),
    "generation_time": Variable("mean age of parents in a cohort", (), -1),
    "life_expectancy": Variable("mean length of life of a newborn", (), -1),
    "ultimate_extinction": Variable("probability that one newborn's line ever dies out", ()),
    "stable_age": Variable("stable age distribution", ("age",), 1),
    "reproductive_value": Variable("reproductive value, relative to a newborn's", ("age",)),
}
_SUFFIXES = {"_error": "estimated error of ", "_stderr": "standard error of "}


@cache
def describe(name: str) -> Variable:
    for suffix, prefix in _SUFFIXES.items():
        if name.endswith(suffix):
            return replace(describe(name.removesuffix(suffix)), meaning=prefix + name.removesuffix(suffix))
    if match := re.fullmatch(r"f(\d+)", name):
        size = int(match[1])
        return Variable(f"density f_n of all ages, for n = {size}", ("t", *age_dimensions(size)), size)
    if match := re.fullmatch(r"f(\d+)_(\d+)", name):
        units = int(match[1]) + int(match[2])
        meaning = f"density of the ages of {match[1]} singlets and then {match[2]} twin pairs"
        return Variable(meaning, ("t", *age_dimensions(units)), units)
    if match := re.fullmatch(r"factorial_moment(\d+)", name):
        order = int(match[1])
        return Variable(f"factorial moment density of order {order}", ("t", *age_dimensions(order)), order, order)
    return _VARIABLES[name]


def age_axes_asked(case: Case) -> list[int]:
    """For `density` and each variable that [output] adds, its number of age axes."""
    output = case.settings.output
    return [1, *[2] * (2 * output.pairs), *output.charts, *map(sum, output.twin_charts)]


def position_cells(case: Case) -> int:
    """The result's cells in space; 1 where there is none."""
    return math.prod(len(edges) - 1 for edges in case.cell_edges)


def result_bytes(case: Case, sizes: float) -> float:
    """The memory of one run's variables, if it reaches this many sizes."""
    cells, times = len(case.age_edges) - 1.0, len(case.times)
    places = cells * position_cells(case)
    by_age = sum(cells**axes for axes in age_axes_asked(case)[1 + case.settings.output.pairs :])
    by_place = places + places**2 * case.settings.output.pairs
    return 8 * (times * (sizes + by_age + by_place) + min(times * sizes * places, MOST_VALUES))
