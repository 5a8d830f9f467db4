"""Array types, and the few array idioms that every part uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def starts(lengths: Ints) -> Ints:
    """Where each run begins when runs of these lengths are laid end to end, and then the total."""
    return np.concatenate(([0], np.cumsum(lengths))).astype(np.int64)


def ragged(lengths: Ints) -> tuple[Ints, Ints]:
    """For each item of runs laid end to end: which run it is in, and its place in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - starts(lengths)[run]


def sums_by(index: Ints, values: Floats | Ints, length: int = 0) -> Floats:
    """The sum of the values that have each index."""
    return np.bincount(index, values, length).astype(np.float64, copy=False)


def distinct(values: Floats, gap: float) -> Floats:
    """Sorted values, without those that lie within `gap` of the one before."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=-np.inf) > gap]


def subdivide(edges: Floats, parts: Ints | int) -> Floats:
    """Cut each interval into equal parts, keeping the given edges exactly."""
    counts = np.broadcast_to(parts, len(edges) - 1)
    interval, place = ragged(counts)
    return np.append(edges[interval] + np.diff(edges)[interval] * place / counts[interval], edges[-1])


def padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """The same values, followed by zeros up to `shape`."""
    if values.shape == shape:
        return values
    larger = np.zeros(shape)
    larger[tuple(slice(length) for length in values.shape)] = values
    return larger
