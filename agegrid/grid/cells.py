"""Equal finite volumes that cover a habitat, and means over them."""

import math
from functools import cached_property, lru_cache, partial, reduce

import numpy as np

from agegrid.arrays import Floats, Ints, distinct, subdivide, sums_by
from agegrid.case.case import Case
from agegrid.grid.heat import heat_kernel
from agegrid.model.rate import Rate
from agegrid.model.scan import gauss

_RULE = gauss(3)
_BYTES_OF_KERNELS = 6e7
# Panels along each axis, by dimension, where a jump has no fixed place on it: a round patch, or a moving one.
_PANELS_FOR_UNLOCATED_JUMPS = {1: 512, 2: 192}
# For the founders' density, which is written at time 0 with no estimate of its error.
_PANELS_FOR_FOUNDERS, _PARTS_OF_KNOTS = {1: 1024, 2: 96}, {1: 8, 2: 4}

# Along one axis: nodes, their weights within their cell, and each cell's first node.
_Rule = tuple[Floats, Floats, Ints]


class Cells:
    """They are counted in C order: along y first."""

    def __init__(self, case: Case, shape: tuple[int, ...]) -> None:
        assert case.population.habitat is not None
        self.case, self.habitat, self.shape = case, case.population.habitat, shape
        self.edges = [np.linspace(*ends, count + 1) for ends, count in zip(self.habitat.ranges, shape, strict=True)]
        self.widths = self.habitat.lengths / shape
        # Along each axis, from a diffusion, a drift and a time. Every pass over these cells shares them.
        self.kernels = [
            lru_cache(max(4, int(_BYTES_OF_KERNELS / 8 / count**2)))(
                partial(heat_kernel, count, width, self.habitat.boundary)
            )
            for count, width in zip(shape, self.widths, strict=True)
        ]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def _rules(self, panels: int, parts_of_knots: int) -> list[_Rule]:
        """With at least this many panels along each axis, and this many between the survey's knots."""
        found, survey = list[_Rule](), self.case.survey
        if survey.moving_breaks:  # each grid has other nodes, or their error would be hidden from the estimate
            finer = min(3.0, (max(self.shape) / 8) ** 0.4)
            panels = max(panels, round(finer * _PANELS_FOR_UNLOCATED_JUMPS[len(self.shape)]))
        for edges, width, features in zip(self.edges, self.widths, survey.positions, strict=True):
            even = subdivide(edges, -(-panels // (len(edges) - 1)))
            cuts = distinct(np.append(even, subdivide(features.knots, parts_of_knots)), 1e-9 * width)
            lengths = np.diff(cuts)[:, None]
            nodes, weights = (cuts[:-1, None] + lengths * _RULE[0]).ravel(), (lengths * _RULE[1]).ravel()
            firsts = np.searchsorted(nodes, edges[:-1])
            totals = np.repeat(np.add.reduceat(weights, firsts), np.diff(firsts, append=len(nodes)))
            found.append((nodes, weights / totals, firsts))
        return found

    @cached_property
    def _quadrature(self) -> list[_Rule]:
        return self._rules(1, 1)

    def _nodes_of(self, rules: list[_Rule]) -> dict[str, Floats]:
        return dict(zip(self.habitat.axes, np.ix_(*(nodes for nodes, _, _ in rules)), strict=True))

    @cached_property
    def nodes(self) -> dict[str, Floats]:
        """Where `means` wants a function's values, shaped to broadcast against each other."""
        return self._nodes_of(self._quadrature)

    def means(self, values: Floats, rules: list[_Rule] | None = None) -> Floats:
        """The mean over each cell, from values whose last axes run over the nodes or have length 1."""
        for axis, (_, weights, firsts) in enumerate(rules or self._quadrature, start=-len(self.shape)):
            if values.shape[axis] > 1:
                values = np.add.reduceat(values * weights.reshape(-1, *[1] * (-1 - axis)), firsts, axis=axis)
        leading = values.shape[: -len(self.shape)]
        return np.broadcast_to(values, leading + self.shape).reshape(*leading, len(self))

    @property
    def _founders_density(self) -> tuple[list[_Rule], Floats]:
        start = self.habitat.start
        assert isinstance(start, Rate)
        rules = self._rules(_PANELS_FOR_FOUNDERS[len(self.shape)], _PARTS_OF_KNOTS[len(self.shape)])
        return rules, np.array(start.checked(True, **self._nodes_of(rules)), ndmin=len(self.shape))

    @cached_property
    def founder_shares(self) -> Floats:
        """The chance that a founder starts in each cell."""
        if isinstance(self.habitat.start, Rate):
            rules, density = self._founders_density
            means = self.means(density, rules)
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
        start = self.habitat.start
        if not isinstance(start, Rate):
            return self._spread(np.ones((1,) * len(start)), [np.array([x]) for x in start])
        if not released_at_a_spot(self.case):
            return self.founder_shares
        rules, density = self._founders_density
        chances = density * reduce(np.multiply.outer, [weights for _, weights, _ in rules])
        return self._spread(chances / chances.sum(), [nodes for nodes, _, _ in rules])

    def _spread(self, chances: Floats, points: list[Floats]) -> Floats:
        """From chances at each combination of these points along each axis."""
        for edges, along in zip(self.edges, points, strict=True):
            chances = np.tensordot(chances, self._splines(edges, along), (0, 0))
        return np.maximum(chances.ravel(), 0)

    def _splines(self, edges: Floats, points: Floats) -> Floats:
        """[point, cell]. What falls past an edge is reflected, with its sign changed if the edge is lethal."""
        count, place = len(edges) - 1, (points[:, None] - edges[0]) / (edges[1] - edges[0]) - 0.5
        cell = np.floor(place).astype(np.int64) + np.arange(-1, 3)
        near, nearer = (np.maximum(reach - abs(cell - place), 0) for reach in (2, 1))
        weights = (near**3 - 4 * nearer**3) / 6 if self.case.tolerance else nearer
        cell = cell % (count if self.habitat.boundary == "periodic" else 2 * count)
        mirrored, lethal = cell >= count, self.habitat.absorbs and not self.habitat.diffusion.is_zero
        index = np.where(mirrored, 2 * count - 1 - cell, cell) + count * np.arange(len(points))[:, None]
        signed = np.where(mirrored & lethal, -weights, weights)
        return sums_by(index.ravel(), signed.ravel(), len(points) * count).reshape(-1, count)


@lru_cache(maxsize=4)
def released_at_a_spot(case: Case) -> bool:
    """Whether the founders start at a point, or in so small a part of the habitat that diffusion soon blurs it.

    A mean over a cell forgets where in the cell such a spot lies, so it is spread as a mixture of points.
    """
    habitat = case.population.habitat
    assert habitat is not None
    if not isinstance(habitat.start, Rate):
        return True
    if not (case.tolerance and habitat.start.variables):
        return False
    cells, ages = (
        Cells(case, (64,) * len(habitat.axes)),
        case.population.founders.age_range[0] + case.times[1] * _RULE[0],
    )
    shares = cells.founder_shares.reshape(cells.shape)
    margins = [shares] if shares.ndim == 1 else [shares.sum(axis=1), shares.sum(axis=0)]
    breadths = cells.widths / [margin @ margin for margin in margins]
    blur = math.sqrt(2 * case.times[1] * np.mean(habitat.diffusion.checked(False, a=ages)))
    return bool((breadths < np.minimum(habitat.lengths / 8, blur)).any())
