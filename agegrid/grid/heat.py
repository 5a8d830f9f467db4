"""The heat kernel on cells: the exact exponential of finite-volume drift and diffusion, one axis at a time."""

import math
from collections.abc import Sequence

import numpy as np

from agegrid.arrays import Floats
from agegrid.model.habitat import Boundary

# Smaller chances are set to 0, because products that underflow are slow.
_TINY = 1e-60


def _hop(diffusion: float, velocity: float, distance: float) -> float:
    """The flux per unit density towards a point at this distance, by Scharfetter and Gummel's fitting.

    It is never negative: central differences for weak drift, and upwinding for strong.
    """
    if not abs(velocity) * distance < 600 * diffusion:
        return max(velocity, 0.0)
    peclet = velocity * distance / diffusion
    return diffusion / distance * (peclet / -math.expm1(-peclet) if peclet else 1.0)


def generator(cells: int, width: float, boundary: Boundary, diffusion: float, drift: float) -> Floats:
    """[to, from]: the rates at which one individual hops between cells, less all that leaves each."""
    rates, cell = np.zeros((cells, cells)), np.arange(cells)
    for side, edge in ((1, -1), (-1, 0)):
        source = cell if boundary == "periodic" else np.delete(cell, edge)
        hop = _hop(diffusion, side * drift, width) / width
        rates[(source + side) % cells, source] += hop
        rates[source, source] -= hop
        if boundary == "absorbing":
            rates[edge, edge] -= _hop(diffusion, side * drift, width / 2) / width
    return rates


def heat_kernel(cells: int, width: float, boundary: Boundary, diffusion: float, drift: float, time: float) -> Floats:
    """[to, from]: the chance of being in each cell after this time. What a column lacks was absorbed."""
    from scipy.linalg import expm

    kernel = np.asarray(expm(time * generator(cells, width, boundary, diffusion, drift)))
    kernel[kernel < _TINY] = 0.0
    totals = kernel.sum(axis=0)  # rounding grows with the number of hops
    return np.asarray(kernel / (np.maximum(totals, 1.0) if boundary == "absorbing" else totals))


def moved(values: Floats, kernels: Sequence[Floats]) -> Floats:
    """Apply each axis's kernel to values[anything, cell, ...]."""
    shape, before = values.shape, len(values)
    for kernel in kernels:
        values = values.reshape(before, kernel.shape[1], -1)
        values = values[..., 0] @ kernel.T if values.shape[2] == 1 else kernel @ values
        before *= len(kernel)
    return values.reshape(shape[0], -1, *shape[2:])
