"""Counts in windows of age, from any result. In space they are of the whole habitat.

Cov(A, B) = integral of X2 over A x B + integral of X1 over their overlap - mean(A) mean(B)
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from agegrid.arrays import Floats
from agegrid.errors import AgegridError
from agegrid.results.positions import POSITIONS, edges_of, integral
from agegrid.results.variables import Fields, describe

Window = tuple[float, float]
_READ = ("density", "density_error", "pair_density", "pair_density_error")


def window_mean(result: xr.Dataset, window: Window) -> xr.DataArray:
    """The mean number of individuals with ages in [low, high), at each time. `high` may be `math.inf`."""
    return _integral(result, "density", window).rename("window_mean")


def window_variance(result: xr.Dataset, window: Window) -> xr.DataArray:
    """The variance of that number. The result needs `pair_density`."""
    return window_covariance(result, window, window).rename("window_variance")


def window_covariance(result: xr.Dataset, first: Window, second: Window) -> xr.DataArray:
    """The covariance of the numbers in two windows, which may overlap. The result needs `pair_density`."""
    low = max(first[0], second[0])
    shared = window_mean(result, (low, max(low, min(first[1], second[1]))))
    pairs = _integral(result, "pair_density", first, second)
    return (pairs + shared - window_mean(result, first) * window_mean(result, second)).rename("window_covariance")


def window_fields(
    fields: Fields, edges: Floats, windows: list[list[float]], cell_edges: Sequence[Floats] = ()
) -> Fields:
    """The variables for `output.windows`. Errors are added up over the cells, which is on the safe side."""
    if not windows or "density" not in fields:
        return {}
    fields = {name: _by_age(name, fields[name], cell_edges) for name in _READ if name in fields}
    weights = np.column_stack([_weights(edges, low, high) for low, high in windows])
    low, high = np.array(windows).T
    found = {"window_low": low, "window_high": high, "window_mean": fields["density"] @ weights}

    def pairs(name: str) -> Floats:
        return np.asarray(((fields[name] @ weights) * weights).sum(axis=1))

    if "density_error" in fields:
        found["window_mean_error"] = fields["density_error"] @ weights
    if "pair_density" in fields:
        mean = found["window_mean"]
        found["window_variance"] = np.maximum(pairs("pair_density") + mean - mean**2, 0)
        if "pair_density_error" in fields:
            found["window_variance_error"] = pairs("pair_density_error") + (1 + 2 * mean) * found["window_mean_error"]
    return found


def _by_age(name: str, values: Floats, cell_edges: Sequence[Floats]) -> Floats:
    """Integrated over any positions."""
    variable = describe(name)
    axes = tuple(range(len(variable.dimensions), values.ndim))
    assert len(axes) == variable.positions * len(cell_edges)
    area = math.prod(edges[1] - edges[0] for edges in cell_edges)
    return np.asarray(values.sum(axis=axes) * area**variable.positions)


def _weights(edges: Floats, low: float, high: float) -> Floats:
    middles = (edges[1:] + edges[:-1]) / 2
    return np.asarray(((middles > low) & (middles < high)) * np.diff(edges))


def _integral(result: xr.Dataset, name: str, *windows: Window) -> xr.DataArray:
    if name not in result:
        advice = (
            "with output.pairs = true, by a method other than meanfield, branching or master"
            if windows[1:]
            else "by a method other than master"
        )
        raise AgegridError(f"this result has no {name}. Solve the case {advice}.")
    edges, total = edges_of(result, "age"), integral(result, result[name], POSITIONS)
    for axis, (low, high) in zip(("age", "age2"), windows, strict=False):
        # Part of a cell would be a guess, and would carry no error estimate.
        ragged = [end for end in (low, high) if 0 < end < edges[-1] and abs(edges - end).min() > 1e-9 * edges[1]]
        if ragged or not low <= high:
            raise AgegridError(
                f"the window [{low:g}, {high:g}) must run upwards between edges of the age cells, which are "
                f"{edges[1]:g} wide. Move it, or set output.age_step so that it does."
            )
        total = (total * xr.DataArray(_weights(edges, low, high), dims=axis)).sum(axis)
    return total
