"""Array types, and the few array idioms that every part uses."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def starts(lengths: Ints | Bools) -> Ints:
    """Where each run begins when runs of these lengths are laid end to end, and then the total."""
    totals = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=totals[1:])
    return totals


def ragged(lengths: Ints) -> tuple[Ints, Ints]:
    """For each item of runs laid end to end: which run it is in, and its place in that run."""
    run = np.arange(len(lengths)).repeat(lengths)
    return run, np.arange(len(run)) - starts(lengths)[run]


def gaps(values: Floats) -> Floats:
    """Between neighbours. On the short arrays that most steps have, np.diff takes several times as long."""
    return values[1:] - values[:-1]


def sums_by(index: Ints, values: Floats | Ints, length: int = 0) -> Floats:
    """The sum of the values that have each index."""
    return np.bincount(index, values, length).astype(np.float64, copy=False)


def total_of_numbers(values: Floats) -> float:
    """The sum, leaving out NaN."""
    total = float(values.sum())
    return float(np.nansum(values)) if math.isnan(total) else total


def distinct(values: Floats, gap: float) -> Floats:
    """Sorted values, without those that lie within `gap` of the one before."""
    ordered, kept = values.copy(), np.empty(len(values), dtype=bool)
    ordered.sort()
    kept[:1], kept[1:] = True, ordered[1:] - ordered[:-1] > gap
    return ordered[kept]


def subdivide(edges: Floats, parts: Ints | int) -> Floats:
    """Cut each interval into equal parts, keeping the given edges exactly."""
    if isinstance(parts, np.ndarray):
        interval, place = ragged(parts)
        inner = edges[interval] + gaps(edges)[interval] * place / parts[interval]
    else:
        inner = (edges[:-1, None] + gaps(edges)[:, None] * np.arange(parts) / parts).ravel()
    return np.concatenate((inner, edges[-1:]))


def padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """The same values, followed by zeros up to `shape`."""
    if values.shape == shape:
        return values
    larger = np.zeros(shape)
    larger[tuple(slice(length) for length in values.shape)] = values
    return larger


def aligned(arrays: Iterable[Floats], first_axis: int = 0) -> list[Floats]:
    """Padded to one shape, from some axis on."""
    listed = list(arrays)
    shape = tuple(map(max, zip(*[each.shape[first_axis:] for each in listed], strict=True)))
    return [padded(each, each.shape[:first_axis] + shape) for each in listed]
