"""Where the population lives, how individuals move, and where the founders start."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from agegrid.arrays import Floats
from agegrid.model.rate import Rate

AXES = ("x", "y")
Boundary = Literal["reflecting", "periodic", "absorbing"]


@dataclass(frozen=True, eq=False)
class Habitat:
    """An interval or a rectangle. Each individual moves on its own: dX = drift dt + sqrt(2 D(a)) dW.

    A newborn starts where its parent is, that of a pair at one of the two, and an immigrant anywhere.
    """

    ranges: tuple[tuple[float, float], ...]
    boundary: Boundary
    diffusion: Rate
    drift: tuple[float, ...]
    start: tuple[float, ...] | Rate  # a point, or a density, not normalised, that each founder is drawn from

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: len(self.ranges)]

    @property
    def lengths(self) -> Floats:
        return np.array([high - low for low, high in self.ranges])

    @property
    def absorbs(self) -> bool:
        """Whether anyone can be lost at an edge."""
        return self.boundary == "absorbing" and (any(self.drift) or not self.diffusion.is_zero)

    def points(self, shares: Floats) -> dict[str, Floats]:
        """Positions that lie these shares of the way along x. They are scattered in y, to avoid the diagonal."""
        along = shares, (0.31 + 4.618 * shares) % 1
        return {
            axis: low + (high - low) * share
            for axis, (low, high), share in zip(self.axes, self.ranges, along, strict=False)
        }
