"""The individuals alive at time 0: how many there are, and their ages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agegrid.arrays import Floats, Ints, subdivide
from agegrid.model.rate import Rate
from agegrid.model.scan import integrate, scan

# Tails of the founders' count and age beyond this chance are treated as empty.
NEGLIGIBLE_TAIL = 1e-15


@dataclass(frozen=True, eq=False)
class AgeDistribution:
    """A continuous distribution of ages on [low, high]."""

    low: float
    high: float
    pdf: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]
    sample: Callable[[int, np.random.Generator], Floats] | None = None  # where that is faster than `quantile`
    breaks: tuple[float, ...] = ()  # where the density jumps or has a kink
    share_too_old: float = 0.0  # of the distribution as given, which was cut off at max_age

    @classmethod
    def from_scipy(cls, distribution: Any, max_age: float) -> "AgeDistribution | None":
        """A SciPy distribution cut to [0, max_age), or None if that leaves nothing."""
        below, within = float(distribution.cdf(0)), float(distribution.cdf(max_age) - distribution.cdf(0))
        if not within > 1e-6:
            return None
        low = max(0.0, float(distribution.ppf(NEGLIGIBLE_TAIL)))
        high = min(max_age, float(distribution.isf(NEGLIGIBLE_TAIL * within)))
        return cls(
            low=0.0 if low < 1e-3 * high and distribution.support()[0] <= 0 else low,
            high=high,
            pdf=lambda age: distribution.pdf(age) / within,
            cdf=lambda age: np.minimum(np.maximum((distribution.cdf(age) - below) / within, 0), 1),
            quantile=lambda share: np.clip(distribution.ppf(below + share * within), 0, high),
            sample=(lambda size, random: distribution.rvs(size, random_state=random)) if within == 1 else None,
            share_too_old=float(distribution.sf(max_age)) / (1 - below),
        )

    @classmethod
    def from_density(cls, density: Rate, low: float, high: float) -> "AgeDistribution":
        """The distribution whose density is proportional to a formula."""

        def curve(age: Floats) -> Floats:
            return np.broadcast_to(density.checked(a=age), age.shape)[:, None]

        features = scan(curve, low, high, density.breaks("a", low, high, {}))
        edges = np.unique(np.concatenate((subdivide(features.knots, 16), np.linspace(low, high, 1 << 14))))
        masses = integrate(curve, edges[:-1], edges[1:])[:, 0]
        total = masses.sum()
        if not total > 0:
            raise density.error(f"this is 0 from age {low:g} to {high:g}. Change it, or its range.")
        if masses[np.diff(edges) < 1e-12 * (high - low)].sum() > 0.2 * total:
            raise density.error("this has no finite integral, so it cannot be normalised. Change its range.")
        shares = np.minimum(np.concatenate(([0.0], np.cumsum(masses) / total)), 1.0)

        def cdf(age: Floats) -> Floats:
            age = np.clip(age, low, high)
            panel = np.searchsorted(edges, age, side="right") - 1
            inside, share = age > edges[panel], shares[panel]
            share[inside] += integrate(curve, edges[panel[inside]], age[inside])[:, 0] / total
            return share

        occupied = np.flatnonzero(masses)
        return cls(
            low=float(edges[occupied[0]]),
            high=float(edges[occupied[-1] + 1]),
            pdf=lambda age: np.broadcast_to(density(a=age), age.shape) / total,
            cdf=cdf,
            quantile=lambda share: np.interp(share, shares, edges),
            breaks=tuple(features.breaks),
        )

    def age_at(self, share: float) -> float:
        return float(self.quantile(np.array([share]))[0])


@dataclass(frozen=True, eq=False)
class Founders:
    """`count` single individuals, or a Poisson number with that mean, and any pairs of `twins`.

    `ages` is one age for all the singles, one age each, or a distribution that each is drawn from.
    """

    count: float
    ages: tuple[float, ...] | AgeDistribution
    poisson: bool = False
    twins: tuple[float, ...] = ()

    @property
    def spread(self) -> AgeDistribution | None:
        return self.ages if isinstance(self.ages, AgeDistribution) else None

    @property
    def count_range(self) -> tuple[int, int]:
        """The fewest and the most single founders that there can be, leaving out negligible tails."""
        if not self.poisson or self.count == 0:
            return int(self.count), int(self.count)
        spread = 12 * np.sqrt(self.count)
        return max(0, int(self.count - spread)), int(self.count + spread + 25)

    @property
    def size_range(self) -> tuple[int, int]:
        fewest, most = self.count_range
        return fewest + 2 * len(self.twins), most + 2 * len(self.twins)

    @property
    def mean_size(self) -> float:
        return self.count + 2 * len(self.twins)

    def count_probabilities(self, counts: Ints) -> Floats:
        if not self.poisson:
            return np.asarray(counts == self.count, dtype=float)
        from scipy import special

        logarithm = special.xlogy(counts, self.count) - self.count - special.gammaln(counts + 1)
        # Rounding in the logarithm grows with the mean, so restore the total.
        every = np.arange(self.count_range[0], self.count_range[1] + 1)
        total = np.exp(special.xlogy(every, self.count) - self.count - special.gammaln(every + 1)).sum()
        return np.asarray(np.exp(logarithm) / total)

    def size_distribution(self) -> Floats:
        """P(size = n) at time 0."""
        fewest, most = self.count_range
        return np.append(np.zeros(self.size_range[0]), self.count_probabilities(np.arange(fewest, most + 1)))

    @cached_property
    def exact_ages(self) -> Floats:
        """The distinct ages that were given as numbers."""
        return np.unique([*(() if isinstance(self.ages, AgeDistribution) else self.ages), *self.twins])

    @cached_property
    def age_range(self) -> tuple[float, float]:
        spread = [self.ages.low, self.ages.high] if isinstance(self.ages, AgeDistribution) else []
        ages = [*spread, *self.exact_ages] or [0.0]
        return float(min(ages)), float(max(ages))

    def draw(self, replicates: int, generator: np.random.Generator) -> tuple[Ints, Floats]:
        """The number of single founders in each replicate, and all their ages end to end."""
        counts = generator.poisson(self.count, replicates) if self.poisson else np.full(replicates, int(self.count))
        if isinstance(self.ages, AgeDistribution):
            total, sample = int(counts.sum()), self.ages.sample
            ages = sample(total, generator) if sample else self.ages.quantile(generator.random(total))
            return counts, np.minimum(ages, self.ages.high)
        return counts, np.tile(np.array(self.ages, dtype=float), counts.sum() // max(1, len(self.ages)))
