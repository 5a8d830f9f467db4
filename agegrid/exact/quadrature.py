"""Gauss rules on many intervals at once, each cut wherever its integrand is not smooth."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from agegrid.arrays import Floats, Ints


@cache
def gauss(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@cache
def to_legendre(order: int) -> Floats:
    """The matrix from values at the Gauss nodes to Legendre coefficients."""
    return np.asarray(np.linalg.inv(legendre.legvander(2 * gauss(order)[0] - 1, order - 1)), dtype=float)


def rule(low: ArrayLike, high: ArrayLike, cuts: list[Floats], order: int) -> tuple[Ints, Floats, Floats]:
    """For each node of the rules on [low[i], high[i]]: its i, its place and its weight.

    Each array of `cuts` has one row for all the intervals, or a row for each.
    """
    left, right = (end.reshape(-1, 1) for end in np.broadcast_arrays(low, np.maximum(low, high)))
    rows = [np.broadcast_to(cut, (len(left), cut.shape[-1])) for cut in cuts]
    edges = np.sort(np.clip(np.hstack([left, right, *rows]), left, right), axis=1)
    row, piece = np.nonzero(edges[:, 1:] > edges[:, :-1])
    start, width = edges[row, piece, None], (edges[row, piece + 1] - edges[row, piece])[:, None]
    nodes, weights = gauss(order)
    return np.repeat(row, order), (start + width * nodes).ravel(), (width * weights).ravel()


def totals(index: Ints, values: Floats, length: int) -> Floats:
    """The sum of the values that have each index."""
    return np.asarray(np.bincount(index, values, length), dtype=float)


def cell_of(ages: Floats, edges: Floats, exact: ArrayLike) -> Ints:
    """Cells are [lo, hi), and the last holds anyone older.

    An `exact` age, which is a point mass, goes above an edge that it meets to rounding. Any other is a node
    that rounding may have moved up to the end of its panel, and goes below.
    """
    nudged = ages * np.where(exact, 1 + 1e-12, 1 - 1e-15)
    return np.clip(np.searchsorted(edges, nudged, side="right") - 1, 0, len(edges) - 2)


def locate(edges: Floats, points: Floats) -> tuple[Ints, Floats]:
    """The panel that holds each point, and where in it, from -1 to 1."""
    panel = np.clip(np.searchsorted(edges, points, side="right") - 1, 0, len(edges) - 2)
    return panel, 2 * (points - edges[panel]) / np.diff(edges)[panel] - 1


def piecewise(edges: Floats, coefficients: Floats, points: Floats) -> Floats:
    """The function that is the Legendre series `coefficients[:, p]` on panel p."""
    panel, place = locate(edges, points)
    return np.asarray(legendre.legval(place, coefficients[:, panel], tensor=False))


def antiderivative(function: Callable[[Floats], Floats], edges: Floats, order: int) -> Callable[[Floats], Floats]:
    """x ↦ the integral from edges[0] to x of a function that is smooth between the edges."""
    widths = np.diff(edges)
    series = to_legendre(order) @ function(edges[:-1] + widths * gauss(order)[0][:, None])
    coefficients = legendre.legint(series, lbnd=-1) * widths / 2
    coefficients[0, 1:] += np.cumsum(series[0] * widths)[:-1]
    return lambda points: piecewise(edges, coefficients, np.minimum(points, edges[-1]))
