"""How fine the cells must be to keep a point of release on its own side of a jump in the rates, or of a lethal edge.

A point is spread over two cells each way. If that crosses a jump which the founders would not, coarse grids can
agree by chance on a wrong answer.
"""

import math
from itertools import product

import numpy as np

from agegrid.case.case import Case

_RADII = np.geomspace(1e-7, 0.7, 1500)  # as shares of the habitat
_SAMPLES = 12


def widest_cell_at_release(case: Case) -> float:
    population, habitat = case.population, case.population.habitat
    if habitat is None or not isinstance(habitat.start, tuple):
        return math.inf
    horizon = max(case.times[1], case.end / 10)
    ages = np.add.outer(population.founders.age_range, horizon * (np.arange(32) + 0.5) / 32)
    diffusion = np.broadcast_to(habitat.diffusion.checked(False, a=ages), ages.shape).mean(axis=1).min()
    return max(_distance_to_a_jump(case) / 2, 2 * math.sqrt(2 * diffusion * horizon))


def _distance_to_a_jump(case: Case) -> float:
    """Along the axes and their diagonals."""
    population, habitat = case.population, case.population.habitat
    assert habitat is not None and isinstance(habitat.start, tuple)
    start, (low, high) = np.array(habitat.start), np.array(habitat.ranges).T
    lethal = habitat.absorbs and not habitat.diffusion.is_zero
    nearest = float(np.minimum(start - low, high - start).min()) if lethal else math.inf
    others, radii = population.scattered(case.end, _SAMPLES), _RADII * habitat.lengths.max()
    for rate in (rate for rate in population.rates if rate.uses(*habitat.axes)):
        for direction in filter(any, product((-1, 0, 1), repeat=len(start))):
            ray = start + np.append(0, radii)[:, None] * direction
            ray = low + (ray - low) % (high - low) if habitat.boundary == "periodic" else ray.clip(low, high)
            values = rate.or_zero(**others | dict(zip(habitat.axes, ray.T[..., None], strict=True)))
            changes = np.pad(abs(np.diff(values, axis=0)), ((1, 1), (0, 0)))
            sudden = changes[1:-1] > 5 * (changes[:-2] + changes[2:]) + 1e-5 * values.max()
            if (jumps := (sudden | (changes[1:-1] > 0.1 * values.max())).any(axis=1)).any():
                nearest = min(nearest, float(radii[jumps.argmax()]))
    return nearest
