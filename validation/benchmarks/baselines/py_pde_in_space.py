"""Age and position together in py-pde, as a PDE class with a compiled evolution rate."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pde
from scipy import stats

_DIFFUSION = 0.05
_OLDEST = 9.0  # those who would be older at t = 5 are less than 1e-6 of the mean
# py-pde's x is the age and its y the position. Nothing enters by transport: the births are added to the first cells.
_BOUNDARIES = {"x-": {"value": 0}, "x+": {"derivative": 0}, "y": {"derivative": 0}}


class HostileGradient(pde.PDEBase):
    """Birth 1.5 a exp(-a/2) and death 0.2 a + position, between walls, by central differences."""

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        rate = self.make_evolution_rate(state, pde.get_backend("numba"))
        return pde.ScalarField(state.grid, rate(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Callable[[Any, float], Any]:
        ages, positions = state.grid.axes_coords
        fertility, mortality = 1.5 * ages * np.exp(-ages / 2), np.add.outer(0.2 * ages, positions)
        slope = state.grid.make_operator("d_dx", bc=_BOUNDARIES, backend=backend)
        curvature = state.grid.make_operator("d2_dy2", bc=_BOUNDARIES, backend=backend)

        def rate(density: Any, t: float = 0) -> Any:
            change = _DIFFUSION * curvature(density) - slope(density) - mortality * density
            for age in range(len(fertility)):  # a matrix product would copy the field, which has ghost cells
                change[0] += fertility[age] * density[age]
            return change

        return rate


def compiled_mean(ages: int, cells: int, end: float) -> Callable[[float], float]:
    """A function that solves for the mean size at a time, in steps that divide `end`. Only its first call compiles.

    The founder's age is gamma with shape 4 and scale 0.25, and its position has the density 1 + cos(pi x).
    """
    grid = pde.CartesianGrid([[0, _OLDEST], [0, 1]], [ages, cells])
    by_age = np.diff(stats.gamma.cdf(np.linspace(0, _OLDEST, ages + 1), 4, scale=0.25)) * ages / _OLDEST
    by_position = 1 + np.diff(np.sin(np.linspace(0, np.pi, cells + 1))) * cells / np.pi
    start = pde.ScalarField(grid, np.outer(by_age, by_position))
    # Runge-Kutta steps are stable within a half disc of radius 2.6. Transport is imaginary there, and diffusion real.
    step = end / math.ceil(end * math.hypot(ages / _OLDEST, 4 * _DIFFUSION * cells**2 + 3) / 2.6)
    stepper = pde.RungeKuttaSolver(HostileGradient(), backend="numba", adaptive=False).make_stepper(start, step)

    def mean(time: float) -> float:
        state = start.copy()
        stepper(state, 0.0, time)
        return float(state.integral)

    return mean
