"""Solve (1 - weight A) x = known, where A is a chain's generator. It is banded, as events change the counts by little.

Each column's diagonal outweighs the rest of it, so elimination needs no pivoting.
"""

from agegrid.arrays import Floats, Ints
from agegrid.compiled import leaf_kernel, unsigned

_TINY = 1e-280  # smaller values are set to 0, because arithmetic that underflows is slow


@leaf_kernel
def factorise(rates: Floats, targets: Ints, weight: float, above: int, band: Floats) -> None:
    """Into band[column, above + row - column], which starts as zeros. The diagonal is stored as its inverse."""
    levels, below = len(band), band.shape[1] - above - 1
    for level in range(levels):
        band[level, above] = 1.0
        for event in range(len(rates)):
            band[level, above] += weight * rates[event, level]
            if targets[event, level] >= 0:
                band[level, above + targets[event, level] - level] -= weight * rates[event, level]
    for level in range(levels):
        band[level, above] = 1 / band[level, above]
        for down in range(1, below + 1):
            band[level, unsigned(above + down)] *= band[level, above]
        for right in range(1, min(above + 1, levels - level)):
            column, factor = unsigned(level + right), band[level + right, above - right]
            for down in range(1, below + 1 if abs(factor) > _TINY else 0):
                band[column, unsigned(above - right + down)] -= factor * band[level, unsigned(above + down)]


@leaf_kernel
def substitute(band: Floats, above: int, values: Floats) -> None:
    """In place."""
    levels, below = len(band), band.shape[1] - above - 1
    for level in range(levels):
        value = values[level] if abs(values[level]) > _TINY else 0.0
        for down in range(1, min(below + 1, levels - level)):
            values[unsigned(level + down)] -= band[level, unsigned(above + down)] * value
    for level in range(levels - 1, -1, -1):
        value = values[level] = values[level] * band[level, above] if abs(values[level]) > _TINY else 0.0
        for up in range(1, min(above, level) + 1):
            values[unsigned(level - up)] -= band[level, unsigned(above - up)] * value
