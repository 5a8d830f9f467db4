"""Sums over the ages or the positions of a result, and the distances between its cells."""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr

from agegrid.arrays import Floats
from agegrid.model.habitat import AXES

POSITIONS = tuple(axis + suffix for axis in AXES for suffix in ("", "2"))
AGES = ("age", "age2")


def space_axes(result: xr.Dataset) -> tuple[str, ...]:
    return tuple(axis for axis in AXES if axis in result.dims)


def edges_of(result: xr.Dataset, dimension: str) -> Floats:
    bounds = result[f"{dimension.removesuffix('2')}_bounds"].values
    return np.append(bounds[:, 0], bounds[-1, 1])


def integral(result: xr.Dataset, values: xr.DataArray, over: Iterable[str]) -> xr.DataArray:
    """Some of the result's values, integrated over those of these dimensions that they have."""
    if not (dimensions := [dimension for dimension in over if dimension in values.dims]):
        return values
    volume = math.prod(float(np.diff(edges_of(result, dimension))[0]) for dimension in dimensions)
    return values.sum(dimensions, skipna=False, keep_attrs=False) * volume


def pairs_by_distance(result: xr.Dataset, pairs: Floats) -> tuple[Floats, Floats]:
    """Sum the last axes, (x, x2) or (x, x2, y, y2), in rings of distance between the two cells' centres.

    Returns the mean distance in each ring, and the sums. On a periodic habitat the distance is the shorter way round.
    """
    squares, widths = np.zeros(()), []
    for axis in space_axes(result):
        cells = np.arange(result.sizes[axis])
        apart = abs(np.subtract.outer(cells, cells))
        if result.attrs.get("boundary") == "periodic":
            apart = np.minimum(apart, len(cells) - apart)
        widths.append(float(np.diff(edges_of(result, axis))[0]))
        squares = np.add.outer(squares, (apart * widths[-1]) ** 2)
    distances = np.sqrt(squares).ravel()
    _, ring = np.unique(np.ceil(distances / min(widths) - 0.5 - 1e-9), return_inverse=True)
    sums = np.array([np.bincount(ring, row) for row in pairs.reshape(-1, len(ring))], dtype=float)
    return np.bincount(ring, distances) / np.bincount(ring), sums.reshape(*pairs.shape[: -squares.ndim], -1)
