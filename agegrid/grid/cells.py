"""Equal finite volumes that cover a habitat, and means over them."""

import math
from functools import cached_property, reduce

import numpy as np

from agegrid.arrays import Floats, Ints, distinct, subdivide, sums_by
from agegrid.case.case import Case
from agegrid.model.rate import Rate
from agegrid.model.scan import gauss

_RULE = gauss(3)
# Panels along each axis, by dimension, where a jump has no fixed place on it: a round patch, or a moving one.
_PANELS_FOR_UNLOCATED_JUMPS = {1: 512, 2: 192}


class Cells:
    """They are counted in C order: along y first."""

    def __init__(self, case: Case, shape: tuple[int, ...]) -> None:
        assert case.population.habitat is not None
        self.case, self.habitat, self.shape = case, case.population.habitat, shape
        self.edges = [np.linspace(*ends, count + 1) for ends, count in zip(self.habitat.ranges, shape, strict=True)]
        self.widths = self.habitat.lengths / shape

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _quadrature(self) -> list[tuple[Floats, Floats, Ints]]:
        """Along each axis: nodes, their weights within their cell, and each cell's first node."""
        found, survey = list[tuple[Floats, Floats, Ints]](), self.case.survey
        for edges, width, features in zip(self.edges, self.widths, survey.positions, strict=True):
            parts = -(-_PANELS_FOR_UNLOCATED_JUMPS[len(self.shape)] // (len(edges) - 1)) if survey.moving_breaks else 1
            cuts = distinct(np.append(subdivide(edges, parts), features.knots), 1e-9 * width)
            lengths = np.diff(cuts)[:, None]
            nodes, weights = (cuts[:-1, None] + lengths * _RULE[0]).ravel(), (lengths * _RULE[1]).ravel()
            firsts = np.searchsorted(nodes, edges[:-1])
            totals = np.repeat(np.add.reduceat(weights, firsts), np.diff(firsts, append=len(nodes)))
            found.append((nodes, weights / totals, firsts))
        return found

    @cached_property
    def nodes(self) -> dict[str, Floats]:
        """Where `means` wants a function's values, shaped to broadcast against each other."""
        return dict(zip(self.habitat.axes, np.ix_(*(nodes for nodes, _, _ in self._quadrature)), strict=True))

    def means(self, values: Floats) -> Floats:
        """The mean over each cell, from values whose last axes run over the nodes or have length 1."""
        for axis, (_, weights, firsts) in enumerate(self._quadrature, start=-len(self.shape)):
            if values.shape[axis] > 1:
                values = np.add.reduceat(values * weights.reshape(-1, *[1] * (-1 - axis)), firsts, axis=axis)
        leading = values.shape[: -len(self.shape)]
        return np.broadcast_to(values, leading + self.shape).reshape(*leading, len(self))

    @cached_property
    def founder_shares(self) -> Floats:
        """The chance that a founder starts in each cell."""
        start = self.habitat.start
        if isinstance(start, Rate):
            means = self.means(np.array(start.checked(True, **self.nodes), ndmin=len(self.shape)))
            return np.asarray(means / means.sum())
        places = [np.searchsorted(edges[1:-1], x + 1e-12 * (edges[-1] - edges[0])) for edges, x in self._release]
        return np.asarray(np.arange(len(self)) == np.ravel_multi_index(places, self.shape), dtype=float)

    @property
    def _release(self) -> list[tuple[Floats, float]]:
        assert isinstance(self.habitat.start, tuple)
        return list(zip(self.edges, self.habitat.start, strict=True))

    @cached_property
    def start(self) -> Floats:
        """`founder_shares` as the scheme takes them. They add up to less than 1 for a release by a lethal edge.

        A point is spread with its mean kept, or the scheme would be first order. A cubic B-spline also makes
        the spread's next two moments the same wherever in a cell the point falls, as extrapolation needs.
        """
        if isinstance(self.habitat.start, Rate):
            return self.founder_shares
        return np.ravel(reduce(np.multiply.outer, [self._spread(edges, x) for edges, x in self._release]))

    def _spread(self, edges: Floats, point: float) -> Floats:
        count, place = len(edges) - 1, (point - edges[0]) / (edges[1] - edges[0]) - 0.5
        cell = math.floor(place) + np.arange(-1, 3)
        near, nearer = (np.maximum(reach - abs(cell - place), 0) for reach in (2, 1))
        weights = (near**3 - 4 * nearer**3) / 6 if self.case.tolerance else nearer
        if self.habitat.boundary == "periodic":
            return sums_by(cell % count, weights, count)
        cell = cell % (2 * count)
        mirrored = cell >= count
        lethal = self.habitat.absorbs and not self.habitat.diffusion.is_zero
        signs = np.where(mirrored & lethal, -1, 1)
        return np.maximum(sums_by(np.where(mirrored, 2 * count - 1 - cell, cell), signs * weights, count), 0)
