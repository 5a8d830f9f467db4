"""Exact answers to the benchmarks' cases, and errors as a tolerance counts them."""

import numpy as np
import xarray as xr

from agegrid import exact
from agegrid.arrays import Floats, padded
from validation.benchmarks.cases import Keys


def crowded_truth(keys: Keys, top: int) -> Floats:
    """P(n) at the end of a `crowded` case, from the chain of its Erlang phases, cut at the size `top`."""
    capacity, phases = keys["parameters"]["K"], keys["parameters"]["phases"]
    chances = exact.erlang_chain(
        keys["time"]["end"],
        phases=phases,
        phase_rate=phases / 2,
        founders=keys["initial"]["count"],
        top=min(top, capacity),
        birth=lambda n, t: 1.2 * np.maximum(0, 1 - n / capacity),
    )
    if (lost := 1 - chances.sum()) > keys["solver"]["tolerance"] / 100:
        raise ValueError(f"the exact chain loses {lost:.1e} above the size {top}. Raise that.")
    return chances


def colony_truth(keys: Keys) -> Floats:
    """P(n) at the end of a `colony` case."""
    capacity, phases = keys["parameters"]["K"], keys["parameters"]["alpha"]
    return exact.erlang_chain(
        keys["time"]["end"],
        phases=phases,
        phase_rate=phases,
        founders=keys["initial"]["count"],
        top=capacity,
        offspring=(0, 0, 1),
        divides=lambda n, t: np.maximum(0, 1 - n / capacity),
    )


def true_error(result: xr.Dataset, truth: Floats) -> float:
    """The worst of P(n), P(size ≤ n) and the relative mean. `truth` is [time, n], for the last times."""
    shape = len(truth), max(result.sizes["n"], truth.shape[1])
    gap = padded(result["probability"].values[-len(truth) :], shape) - padded(truth, shape)
    relative = result["mean"].values[-len(truth) :] / (truth @ np.arange(truth.shape[1])) - 1
    return float(max(abs(gap).max(), abs(gap.cumsum(axis=1)).max(), abs(relative).max()))


def replicates_for_tolerance(result: xr.Dataset, tolerance: float) -> float:
    """How many put three standard errors of P(n), P(size ≤ n) and the relative mean within a tolerance."""
    chances = result["probability"].values
    shares = np.concatenate((chances, chances.cumsum(axis=1)))
    variance = max((shares * (1 - shares)).max(), float((result["variance"] / result["mean"] ** 2).max()))
    return float(variance * (3 / tolerance) ** 2)


def replicates_for_standard_error(chances: Floats, standard_error: float) -> float:
    """How many bring the noisiest P(n) to this standard error."""
    return float((chances * (1 - chances)).max() / standard_error**2)
