"""Find where a function of one variable jumps, bends or is singular, and panels that integrate it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from agegrid.arrays import Bools, Floats, distinct, gaps, ragged, starts, subdivide

# Takes points, and returns a row of values for each.
Curves = Callable[[Floats], Floats]

_FIRST_PANELS = 256
_MOST_PANELS = 20_000
_ACCURACY = 1e-11
_ROUNDING = 8 * np.finfo(float).eps


def gauss(points: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _lobatto(points: int) -> tuple[Floats, Floats]:
    polynomial = legendre.Legendre.basis(points - 1)
    nodes = np.concatenate(([-1.0], polynomial.deriv().roots().real, [1.0]))
    return (nodes + 1) / 2, 1 / (points * (points - 1) * polynomial(nodes) ** 2)


def _side_by_side(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The nodes of two rules, with a row of weights for each."""
    return np.append(first[0], second[0]), np.block([[first[1], 0 * second[1]], [0 * first[1], second[1]]])


PANEL_RULE = gauss(6)
_TWO_RULES = _side_by_side(PANEL_RULE, _lobatto(7))


@dataclass(frozen=True)
class Features:
    """What a quadrature or a grid has to know about some functions of one variable."""

    knots: Floats  # PANEL_RULE is exact to rounding between these
    breaks: Floats  # jumps and kinks
    rough: Floats  # near these points there is something worse: a singularity, or a kink not located


def integrate(curves: Curves, low: Floats, high: Floats, rule: tuple[Floats, Floats] = PANEL_RULE) -> Floats:
    """The integral of each curve over each panel, as [panel, curve], for each row of the rule's weights."""
    nodes, weights = rule
    width = high - low
    # The ends belong to the next panel, or are singular, so stay just inside them.
    inset = np.minimum(np.maximum(_ROUNDING * np.maximum(abs(low), abs(high)), 1e-14 * width), width / 2)
    points = np.minimum(np.maximum(low + width * nodes[:, None], low + inset), high - inset)
    values = curves(points.ravel()).T  # panels stay last in memory, because NumPy is slow along a short axis
    return np.asarray((weights @ values.reshape(len(values), *points.shape)) * width).transpose(
        *range(1, weights.ndim + 1), 0
    )


def scan(curves: Curves, low: float, high: float, known_breaks: Iterable[float] = ()) -> Features:
    span = high - low
    breaks = np.array([point for point in known_breaks if low + 1e-12 * span < point < high - 1e-12 * span])
    breaks = distinct(breaks, 1e-12 * span)
    edges = _resolve(curves, low, high, breaks)
    if len(jumps := _jumps(curves, edges, breaks)):
        breaks = np.sort(np.append(breaks, jumps))
        edges = _resolve(curves, low, high, breaks)
    narrow = gaps(edges) < 2e-5 * span
    return Features(_merge(curves, edges, breaks), breaks, edges[:-1][narrow])


def changes(steps: Curves, low: float, high: float, samples: int = 1025) -> Floats:
    """Where any of some piecewise constant curves changes its value."""
    points = np.linspace(low, high, samples)
    values = steps(points)
    place, curve = np.nonzero(values[1:] != values[:-1])
    left, right, before = points[place], points[place + 1], values[place, curve]
    fractions, rows = np.linspace(0, 1, 65), np.arange(len(place))
    for _ in range(8 if 0 < len(place) * values.shape[1] < _MOST_PANELS else 0):
        trial = left[:, None] + (right - left)[:, None] * fractions
        trial[:, -1] = right
        moved = steps(trial.ravel()).reshape(*trial.shape, -1)[rows, :, curve] != before[:, None]
        first = np.maximum(np.argmax(moved, axis=1), 1)
        left, right = trial[rows, first - 1], trial[rows, first]
    return right


def crossings(curves: Curves, levels: Floats, low: float, high: float, samples: int = 1025) -> Floats:
    """Where any curve passes any of the sorted `levels`, however many lie between two samples."""
    points = np.linspace(low, high, samples)
    values = curves(points)
    passed = np.searchsorted(levels, values, side="right")
    place, curve = np.nonzero(passed[1:] != passed[:-1])
    before, after = passed[place, curve], passed[place + 1, curve]
    if abs(after - before).sum() > _MOST_PANELS:
        return points[place + 1]
    interval, nth = ragged(abs(after - before))
    level, rising = levels[np.minimum(before, after)[interval] + nth], (after > before)[interval]
    left, right, curve = points[place[interval]], points[place[interval] + 1], curve[interval]
    for _ in range(60 if len(level) else 0):
        middle = (left + right) / 2
        beyond = (curves(middle)[np.arange(len(middle)), curve] >= level) == rising
        left, right = np.where(beyond, left, middle), np.where(beyond, middle, right)
    return right


def _agree(first: Floats, second: Floats, floor: Floats, low: Floats, high: Floats) -> Bools:
    # In a very narrow panel, rounding in the nodes' positions limits what can be asked.
    relative = np.maximum(_ACCURACY, _ROUNDING * abs(high) / (high - low))[:, None]
    return np.asarray((abs(first - second) <= np.maximum(relative * abs(first), _ACCURACY * floor)).all(axis=1))


def _floor(integrals: Floats) -> Floats:
    """The size below which an integral is judged absolutely: a rate matters against 1."""
    return np.asarray(0.05 * np.minimum(abs(integrals).sum(axis=0), 1.0))


def _resolve(curves: Curves, low: float, high: float, breaks: Floats) -> Floats:
    """Halve panels until two different rules agree on each."""
    edges = subdivide(np.array([low, high]), _FIRST_PANELS)
    if len(breaks):
        apart = abs(edges[:, None] - breaks).min(axis=1) > (high - low) / (8 * _FIRST_PANELS)
        edges = np.concatenate((edges[apart], breaks, [low, high]))
    edges = distinct(edges, 0.0)
    found, left, right, floor = [edges], edges[:-1], edges[1:], None
    while len(left) and sum(map(len, found)) < _MOST_PANELS:
        inner, with_ends = integrate(curves, left, right, _TWO_RULES)
        floor = _floor(inner) if floor is None else floor
        if (done := _agree(inner, with_ends, floor, left, right)).all():
            break
        done |= right - left <= np.maximum(64 * _ROUNDING * abs(right), 1e-290)
        done |= (right - left < 1e-12 * (high - low)) & (abs(inner) <= 1e-3 * _ACCURACY * floor).all(axis=1)
        left, right = left[~done], right[~done]
        middle = (left + right) / 2
        found.append(middle)
        left, right = np.append(left, middle), np.append(middle, right)
    return distinct(np.concatenate(found), 0.0)


def _jumps(curves: Curves, edges: Floats, known: Floats) -> Floats:
    """Jumps at or beside the panels' edges, other than those known."""
    reach = 1e-9 * (edges[-1] - edges[0])
    points = edges[(edges > edges[0] + 100 * reach) & (edges < edges[-1] - 100 * reach)]
    if len(known):
        points = points[abs(points[:, None] - known).min(axis=1) > 100 * reach]
    around = curves((points + reach * np.array([[0], [1], [-1], [50], [-50]])).ravel())
    around = around.T.reshape(around.shape[-1], 5, len(points)).swapaxes(0, 1)
    rise, wider = around[1] - around[2], around[3] - around[4]
    # Across a jump, the rise does not depend on how far apart its two sides are taken.
    steady = (abs(rise) > 1e-7 * abs(around[0])) & (abs(wider - rise) < 0.1 * abs(rise))
    located = []
    for point in distinct(points[steady.any(axis=0)], 4 * reach):
        left, right = point - 2 * reach, point + 2 * reach
        for _ in range(4):
            trial = subdivide(np.array([left, right]), 128)
            steepest = int(np.argmax(abs(np.diff(curves(trial), axis=0)).max(axis=1)))
            left, right = trial[steepest], trial[steepest + 1]
        located.append(right)
    return np.array(located)


def _merge(curves: Curves, edges: Floats, breaks: Floats) -> Floats:
    """The few of `edges` that are needed. Between breaks, panels join in pairs, then fours, and so on.

    A wide panel stands if it gives what its parts gave, and so did every join inside it. Alone it might agree by
    symmetry, as over a whole wave.
    """
    kept = np.zeros(len(edges), dtype=bool)
    kept[0] = kept[-1] = kept[edges.searchsorted(breaks)] = True
    ends, joins = np.flatnonzero(kept), np.flatnonzero(~kept)
    following = ends.searchsorted(joins)
    place = joins - ends[following - 1]
    reach = place & -place  # the largest power of two that divides it
    first, last = joins - reach, np.minimum(joins + reach, ends[following])
    low, high, panels = edges[first], edges[last], len(edges) - 1
    both = integrate(curves, np.concatenate((edges[:-1], low)), np.concatenate((edges[1:], high)))
    summed = np.add.reduceat(both.T, np.array([first, last]).T.ravel(), axis=1)[:, ::2].T
    kept[joins] = ~_agree(summed, both[panels:], _floor(both[:panels]), low, high)
    before = starts(kept)
    kept[joins] = before[last] > before[first + 1]
    return np.asarray(edges[kept])
