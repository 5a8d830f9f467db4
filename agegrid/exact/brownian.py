"""Where one Brownian individual is, by series of eigenfunctions of D p'' − v p'."""

import math

import numpy as np
from numpy.typing import ArrayLike

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.quadrature import rule
from agegrid.exact.traits import values
from agegrid.model.habitat import Boundary
from agegrid.model.rate import Rate

_MOST_MODES = 400
# The terms are up to e^(|v| L / 2D) times their sum, so this leaves it ten digits.
_MOST_TILT = 13.0
_MOST_TERMS = 3e8


def cell_chances(
    start: ArrayLike, t: float, edges: Floats, diffusion: float, drift: float = 0.0, boundary: Boundary = "reflecting"
) -> Floats:
    """The chance of being in each cell at time t, as [start, cell]. The first and last edges are the habitat's.

    p = e^(γ(x − x₀)) Σ φ_k(x₀) φ_k(x) e^(−D(k² + γ²)t) between walls, with γ = v/2D, and a Fourier series on a ring.
    """
    x, x0, length = edges - edges[0], np.reshape(start, (-1, 1)) - edges[0], float(edges[-1] - edges[0])
    if t == 0 or diffusion == drift == 0:
        return np.asarray(np.searchsorted(x[1:-1], x0 + 1e-13 * length, side="right") == np.arange(len(x) - 1), float)
    if _modes(length, diffusion * t) > _MOST_MODES:
        raise Refusal("the series needs more diffusion than this, or a later time.")
    k = np.pi / length * np.arange(1, _modes(length, diffusion * t) + 1)
    if boundary == "periodic":
        k = 2 * k
        waves = np.exp(-1j * k * (x0 + drift * t) - diffusion * k**2 * t) @ (np.exp(1j * np.outer(k, x)).T / k).T
        return np.asarray(np.diff(x + 2 * waves.imag) / length)
    tilt = drift / (2 * diffusion)
    if abs(tilt) * length > _MOST_TILT:
        raise Refusal("the series loses its digits when drift is this much stronger than diffusion.")
    square, phase = k**2 + tilt**2, np.outer(x, k)
    if boundary == "absorbing":
        settled, source, target = 0 * x, np.sin(k * x0), tilt * np.sin(phase) - k * np.cos(phase)
    else:
        settled = np.expm1(2 * tilt * x) / math.expm1(2 * tilt * length) if tilt else x / length
        source, target = k * np.cos(k * x0) + tilt * np.sin(k * x0), np.sin(phase)
    series = (source * np.exp(-diffusion * square * t) / square) @ target.T
    return np.asarray(np.diff(settled + 2 / length * np.exp(tilt * (x - x0)) * series))


def _modes(length: float, spread: float) -> float:
    """After this many, e^(−k² D t) is below e^(−50)."""
    return math.ceil(length / math.pi * math.sqrt(50 / spread)) if spread else math.inf


def lineage_cells(case: Case, diffusion: float, order: int, times: Floats) -> Floats:
    """The chance that a path from a founder's position is in each of the result's cells, as [time, x(, y)]."""
    habitat, rows, terms = case.population.habitat, [], 0.0
    assert habitat
    for time in times:
        places, mass = _founders(case, diffusion * time, order)
        for nodes, edges, drift in zip(places, case.cell_edges, habitat.drift, strict=True):
            if (terms := terms + len(nodes) * (len(edges) + 50) * len(nodes) / order + mass.size * 50) > _MOST_TERMS:
                raise Refusal("this form would take too long on this case.")
            mass = np.tensordot(mass, cell_chances(nodes, time, edges, diffusion, drift, habitat.boundary), (0, 0))
        rows.append(mass.clip(0))
    return np.array(rows)


def _founders(case: Case, spread: float, order: int) -> tuple[list[Floats], Floats]:
    """Points along each axis, close enough for every mode that matters, and the chance of starting at each."""
    habitat = case.population.habitat
    assert habitat
    if not isinstance(habitat.start, Rate):
        return [np.array([place]) for place in habitat.start], np.ones([1] * len(habitat.start))
    if case.survey.moving_breaks:
        raise Refusal("this form needs jumps and kinks that stay at one age, one time, one x or one y.")
    places, weights = list[Floats](), np.ones(())
    for along, edges in zip(case.survey.positions, case.cell_edges, strict=True):
        modes = _modes(edges[-1] - edges[0], spread)
        cuts = np.linspace(edges[0], edges[-1], int(modes) + 2) if modes <= _MOST_MODES else edges
        _, nodes, weight = rule(edges[0], edges[-1], [along.knots, cuts], order)
        if weights.size * len(nodes) * 50 > _MOST_TERMS:
            raise Refusal("this form would take too long on this case.")
        places, weights = [*places, nodes], np.multiply.outer(weights, weight)
    grids = np.meshgrid(*places, indexing="ij", sparse=True)
    mass = weights * values(habitat.start, **dict(zip(habitat.axes, grids, strict=True)))
    return places, mass / mass.sum()
