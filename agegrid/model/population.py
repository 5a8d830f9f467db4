"""The model: who is there at the start, and the rates at which they are born and die."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agegrid.arrays import Floats
from agegrid.model.founders import Founders
from agegrid.model.habitat import Habitat
from agegrid.model.rate import Rate


def is_binary(offspring: tuple[float, ...]) -> bool:
    """Whether every litter that is not empty is a pair."""
    return len(offspring) == 3 and offspring[1] == 0


@dataclass(frozen=True, eq=False)
class Population:
    birth: Rate  # per individual; makes k newborns with chance offspring[k]
    death: Rate  # per individual
    pair_birth: Rate  # per unordered pair; makes one newborn
    immigration: Rate  # for the whole population; makes one newborn
    founders: Founders
    offspring: tuple[float, ...] = (0.0, 1.0)
    max_age: float = math.inf
    fission: bool = False  # a birth replaces the parent
    habitat: Habitat | None = None

    @cached_property
    def has_twins(self) -> bool:
        return self.fission and is_binary(self.offspring)

    @cached_property
    def interaction(self) -> str | None:
        """What makes one individual's fate depend on the others, if anything does."""
        for rate in self.rates:
            if used := [name for name in ("n", "singlets", "doublets") if rate.uses(name)]:
                return f"{rate.key} uses {used[0]}"
        return None if self.pair_birth.is_zero else "model.pair_birth is set"

    @property
    def interacts(self) -> bool:
        return self.interaction is not None

    @property
    def rates(self) -> tuple[Rate, ...]:
        return self.birth, self.death, self.pair_birth, self.immigration

    def uses(self, *variables: str) -> bool:
        return not self._variables.isdisjoint(variables)

    @cached_property
    def _variables(self) -> frozenset[str]:
        return frozenset(name for rate in (*self.rates, *self.motion) for name in rate.variables)

    @property
    def motion(self) -> tuple[Rate, ...]:
        """The diffusion, which is surveyed as a rate is."""
        return (self.habitat.diffusion,) if self.habitat else ()

    @property
    def position_effect(self) -> str | None:
        """What makes an individual's fate depend on where it is, if anything does."""
        for rate in self.rates:
            if used := [name for name in ("x", "y") if rate.uses(name)]:
                return f"{rate.key} uses {used[0]}"
        return "the edges of the habitat absorb" if self.habitat and self.habitat.absorbs else None

    @cached_property
    def pairs_differ(self) -> bool:
        """Whether it matters which pair breeds: for its rate, or for where its newborn starts."""
        return self.pair_birth.uses("a", "a2") or bool(self.habitat and not self.pair_birth.is_zero)

    def positions(self, shares: Floats) -> dict[str, Floats]:
        """Sample positions, for estimates that need no accuracy. There are none without space."""
        return self.habitat.points(shares) if self.habitat else {}

    def scattered(self, end: float, count: int) -> dict[str, Floats]:
        """Samples of every variable, which are spread evenly and do not rise together."""
        shares, sizes = (
            (np.arange(count) + 0.5) / count,
            np.resize([1.0, 2.0, max(1.0, self.founders.mean_size)], count),
        )
        ages_and_times = {"a": self.oldest(end) * (7 * shares % 1), "t": end * (5 * shares % 1)}
        return self.positions(shares) | ages_and_times | {"n": sizes, "singlets": sizes, "doublets": 0 * sizes}

    @property
    def ignores_age(self) -> bool:
        return not self.uses("a", "a2") and math.isinf(self.max_age)

    @cached_property
    def has_newborns(self) -> bool:
        return not (self.birth.is_zero and self.pair_birth.is_zero and self.immigration.is_zero)

    @cached_property
    def mean_litter(self) -> float:
        return sum(size * chance for size, chance in enumerate(self.offspring))

    @property
    def largest_litter(self) -> int:
        return max(1, len(self.offspring) - 1)

    def oldest(self, time: float) -> float:
        """The greatest age that anyone can have by this time."""
        return min(self.max_age, self.founders.age_range[1] + time)
