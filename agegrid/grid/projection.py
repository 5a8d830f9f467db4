"""From counts by cohort and cell to the result's densities in age and position."""

import math

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.case import Case
from agegrid.grid.cells import Cells
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.heat import moved
from agegrid.grid.remap import Remap

_VALUES_AT_ONCE = 100_000


def _overlaps(edges: Floats, targets: Floats, periodic: bool, degree: int) -> Floats:
    """[target, cell]: the share of each cell's count, by a spline through the cumulative sums."""
    cells = len(edges) - 1
    if cells % (len(targets) - 1) == 0:
        return np.repeat(np.eye(len(targets) - 1), cells // (len(targets) - 1), axis=1)
    from scipy.interpolate import make_interp_spline

    # Less their even share, the sums start and end at 0, as a periodic spline needs.
    sums = np.tri(cells + 1, cells, -1) - np.linspace(0, 1, cells + 1)[:, None]
    degree = min(degree, cells - 1 + cells % 2)
    spline = make_interp_spline(edges, sums, degree, bc_type="periodic" if periodic and cells > degree else None)
    return np.diff(np.asarray(spline(targets), float), axis=0) + 1 / (len(targets) - 1)


class Projection(Remap):
    """A `Remap` that moves positions too. Without space, everyone is in one cell and no axis is added."""

    def __init__(self, case: Case, cohorts: Cohorts, steps: int) -> None:
        super().__init__(cohorts, steps, case.age_edges)
        self.shape = tuple(len(edges) - 1 for edges in case.cell_edges)
        self._area = math.prod(edges[1] - edges[0] for edges in case.cell_edges)
        self._matrices: list[Floats] = []
        self._pair_matrices: list[Floats] = []
        self._founders: Floats | None = None
        if cohorts.cells and steps == 0:  # no grid of ours can tell where they start as well as the case does
            self._founders = Cells(case, self.shape).founder_shares
        elif cohorts.cells and cohorts.cells.shape != self.shape:
            axes = list(zip(cohorts.cells.edges, case.cell_edges, strict=True))
            periodic = cohorts.cells.habitat.boundary == "periodic"
            self._matrices = [_overlaps(*axis, periodic, 5) for axis in axes]
            # Relatives make a ridge where two positions are equal, round which a high degree would ring.
            self._pair_matrices = [_overlaps(*axis, periodic, 3) for axis in axes]

    def _positions(self, counts: Floats, of_pairs: bool = False) -> Floats:
        """counts[anything, cell, ...] on the result's cells."""
        if self._founders is not None:
            return np.asarray(counts.sum(axis=1, keepdims=True) * self._founders.reshape(-1, *[1] * (counts.ndim - 2)))
        return moved(counts, self._pair_matrices if of_pairs else self._matrices)

    def placed_densities(self, counts: Floats, out: Floats | None = None) -> Floats:
        """counts[..., cohort, cell] as densities [..., age, x, y]. `out` must hold zeros, and be contiguous."""
        if not self.shape:
            out = np.empty((*counts.shape[:-2], len(self.widths))) if out is None else out
            out[...] = self.densities(counts[..., 0])
            return out
        if self._founders is not None:
            counts = counts.sum(axis=-1, keepdims=True)
        leading, cells = counts.shape[:-2], counts.shape[-1]
        out = np.zeros((*leading, len(self.widths), *self.shape)) if out is None else out
        rows, in_place = out.reshape(-1, math.prod(self.shape)), self._founders is None and not self._matrices
        by_age = (rows if in_place else np.empty(len(rows) * cells)).reshape(*leading, -1, cells)
        at_once = max(1, _VALUES_AT_ONCE // (math.prod(leading) * (counts.shape[-2] + len(self.widths))))
        for first in range(0, cells, at_once):
            part = counts[..., first : first + at_once].swapaxes(-1, -2)
            by_age[..., first : first + at_once] = self.densities(part).swapaxes(-1, -2) / self._area
        if not in_place:  # only ages that someone has, so that the rest of a large result takes no memory
            lived = np.flatnonzero((by_age := by_age.reshape(-1, cells)).any(axis=1))
            for part_rows in np.array_split(lived, 1 + len(lived) * rows.shape[1] // (8 * _VALUES_AT_ONCE)):
                rows[part_rows] = self._positions(by_age[part_rows]) if len(part_rows) else 0.0
        return out

    def twin_densities(self, singlets: Floats, doublets: Floats, density: Floats) -> dict[str, Floats]:
        """By age alone, from counts by cohort. `density` is rescaled at each age, in place, to agree with them."""
        singlets, doublets = self.densities(np.array([singlets, doublets]))
        rows, wanted = density.reshape(len(density), -1), (singlets + 2 * doublets) / self._area
        rows[rows.sum(axis=1) <= 0] = 1.0
        rows /= rows.sum(axis=1, keepdims=True)
        rows *= wanted[:, None]
        return {"singlet_density": singlets, "doublet_density": doublets}

    def pair_density(self, apart: Floats, twins: Floats) -> Floats:
        """[age, age2, x, x2, y, y2], from ordered pairs [cohort, cell, cohort, cell] and [cohort, cell, cell].

        Twins are of exactly one age, so they belong on the diagonal however the age cells cut their cohort.
        """
        cells, ages = apart.shape[1], len(self.widths)
        matrix = self.matrix(apart.sum(axis=(1, 2, 3)))
        pairs = np.einsum("aibj,ak,bl->klij", apart, matrix, matrix, optimize=["einsum_path", (0, 1), (0, 1)])
        if twins.any():
            diagonal = self.densities(twins.transpose(1, 2, 0)) / self.widths
            pairs[np.arange(ages), np.arange(ages)] += diagonal.transpose(2, 0, 1)
        pairs = self._positions(pairs.reshape(ages * ages, cells, cells), of_pairs=True)
        pairs = self._positions(pairs.reshape(-1, cells), of_pairs=True).reshape(ages, ages, *self.shape, *self.shape)
        in_turn = 2 + np.arange(2 * len(self.shape)).reshape(2, -1).T.ravel()
        return np.asarray(pairs.transpose(0, 1, *in_turn) / self._area**2)
