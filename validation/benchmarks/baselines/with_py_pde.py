"""The McKendrick-von Foerster equation in py-pde, as a PDE class with a compiled evolution rate."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pde
from scipy import stats

_OLDEST = 12.0  # fewer than one newborn in a million lives this long
# Nothing enters by transport: the births are added to the first cell.
_BOUNDARIES = {"x-": {"value": 0}, "x+": {"derivative": 0}}


class McKendrick(pde.PDEBase):
    """Birth 1.5 a exp(-a/2) and death 0.2 a, by central differences."""

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        rate = self.make_evolution_rate(state, pde.get_backend("numba"))
        return pde.ScalarField(state.grid, rate(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Callable[[Any, float], Any]:
        ages = state.grid.axes_coords[0]
        fertility, mortality = 1.5 * ages * np.exp(-ages / 2), 0.2 * ages
        slope = state.grid.make_operator("d_dx", bc=_BOUNDARIES, backend=backend)

        def rate(density: Any, t: float = 0) -> Any:
            change = -slope(density) - mortality * density
            change[0] += fertility @ density
            return change

        return rate


def compiled_mean(cells: int, end: float, adaptive: bool = False) -> Callable[[], float]:
    """A function that solves for the mean size at `end`. Only its first call compiles.

    The founder's age is gamma with shape 4 and scale 0.25. py-pde's manual advises `adaptive` steps, but the
    longest fixed step that is stable is several times faster.
    """
    grid = pde.CartesianGrid([[0, _OLDEST]], cells)
    edges = np.linspace(0, _OLDEST, cells + 1)
    start = pde.ScalarField(grid, np.diff(stats.gamma.cdf(edges, 4, scale=0.25)) / np.diff(edges))
    # Runge-Kutta steps are stable on central differences up to a Courant number of 2.8.
    step = end / math.ceil(end / (2.5 * _OLDEST / cells))
    solver = pde.RungeKuttaSolver(McKendrick(), backend="numba", adaptive=adaptive)
    stepper = solver.make_stepper(start, step)

    def mean() -> float:
        state, solver.info["dt"] = start.copy(), step
        stepper(state, 0.0, end)
        return float(state.integral)

    return mean
