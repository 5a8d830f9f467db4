"""Sums of whole numbers over replicates. They are exact, so the order in which they are added is immaterial."""

import math
from dataclasses import dataclass, field

import numpy as np

from agegrid.arrays import Floats, Ints, padded, starts
from agegrid.case.case import Case
from agegrid.results.variables import MOST_VALUES, position_cells
from agegrid.solvers.montecarlo.histograms import count_pairs, count_singly
from agegrid.solvers.montecarlo.replicates import Censuses

_MOST_KEPT = {"marginal": 2 * MOST_VALUES, "twin_probability": MOST_VALUES}
_COUNTED_PER_WORK, _PAIRS_PER_WORK = 5, 10


def age_scale(case: Case) -> float:
    """Age cells per unit age. An age on an edge belongs to the cell above, despite rounding."""
    return float((1 + 1e-12) / case.age_edges[1])


def add_pairs(batch: Censuses, values: Floats, scale: float, sums: Floats, as_shares: bool = False) -> int:
    """Returns the work that it took."""
    held, occupied = np.zeros(sums.shape[1], dtype=np.int64), np.zeros(sums.shape[1] + 1, dtype=np.int64)
    offsets = starts(batch.sizes)
    added = count_pairs(batch.first, offsets, values, scale, held, occupied, as_shares, sums, batch.cancelled)
    return (added + 2 * len(values)) // _PAIRS_PER_WORK


@dataclass
class Counts:
    """Most sums have a last axis of two: the values and their squares. Counts of events need only one.

    Those of single individuals are [size, time, site, 2], and only `marginal` tells the sizes apart.
    A site is a cell of age and position. While `marginal` is kept, `density` is its sum over the sizes.
    """

    sums: dict[str, Floats] = field(default_factory=dict)
    too_large: set[str] = field(default_factory=set)

    def _room(self, name: str, *shape: int) -> Floats:
        """One variable's sums, grown to this shape. Empty once that is too large to keep."""
        if name in self.sums:
            shape = tuple(map(max, shape, self.sums[name].shape))
        if name in self.too_large or math.prod(shape) > _MOST_KEPT.get(name, math.inf):
            self._give_up(name)
            return np.zeros((0,) * len(shape))
        if name not in self.sums:
            self.sums[name] = np.zeros(shape)
        elif self.sums[name].shape[1:] == shape[1:] and self.sums[name].flags.owndata:
            self.sums[name].resize(shape, refcheck=False)  # with no copy; no view outlives the call that made it
        else:
            self.sums[name] = padded(self.sums[name], shape)
        return self.sums[name]

    def _give_up(self, name: str) -> None:
        self.too_large.add(name)
        if (sums := self.sums.pop(name, None)) is not None and name == "marginal":
            self._add_density(sums)

    def _add_density(self, marginal: Floats) -> None:
        self._room("density", 1, *marginal.shape[1:])[0] += marginal.sum(axis=0)

    def merge(self, other: "Counts") -> None:
        """This empties `other`."""
        for name in other.too_large:
            self._give_up(name)
        while other.sums:
            name, sums = other.sums.popitem()
            if name not in self.sums.keys() | self.too_large:
                self.sums[name] = sums
            elif (room := self._room(name, *sums.shape)).size:
                room[tuple(map(slice, sums.shape))] += sums
            elif name == "marginal":
                self._add_density(sums)

    def add(self, case: Case, batch: Censuses) -> int:
        """Returns the work that it took."""
        output, sizes, times, cells = case.settings.output, batch.sizes, len(case.times), len(case.age_edges) - 1
        top, sites = int(sizes.max(initial=0)) + 1, cells * position_cells(case)
        values, scale = (_sites(case, batch), 1.0) if case.cell_edges else (batch.ages, age_scale(case))
        if not (sums := self._room("marginal", top, times, sites, 2)).size:
            sums = self._room("density", 1, times, sites, 2)
        _add_singly(batch, values, scale, self._room("probability", times, top), sums)
        work = len(values) * (1 + len(case.cell_edges) + 3 * case.population.has_twins) // _COUNTED_PER_WORK
        if output.pairs and case.cell_edges:
            work += add_pairs(batch, values, scale, self._room("pair_density", times, sites, sites, 2))
        if case.population.has_twins:
            for name, chosen in (("singlet_density", ~batch.twin), ("doublet_density", batch.twin)):
                ages, sums = np.where(chosen, batch.ages, -1.0), self._room(name, 1, times, cells, 2)
                _add_singly(batch, ages, age_scale(case), np.zeros((0, 0)), sums)
            doublets, singlets = batch.doublets, sizes - 2 * batch.doublets
            counts = self._room("twin_probability", times, singlets.max(initial=0) + 1, doublets.max(initial=0) + 1)
            if counts.size:
                places = np.ravel_multi_index((batch.times(case), singlets, doublets), counts.shape)
                np.add.at(counts.reshape(-1), places, 1.0)
        if output.charts or output.twin_charts:
            self._add_charts(case, batch)
        return work

    def _add_charts(self, case: Case, batch: Censuses) -> None:
        """Count each census at its sorted tuple of cells."""
        output, cells = case.settings.output, len(case.age_edges) - 1
        cell, time = _age_cells(case, batch), batch.times(case)
        wanted: list[tuple[str, int, int | None]] = [(f"f{size}", size, None) for size in output.charts]
        wanted += [(f"f{singles}_{pairs}", singles + 2 * pairs, pairs) for singles, pairs in output.twin_charts]
        for name, size, pairs in dict.fromkeys(wanted):
            chosen = np.flatnonzero((batch.sizes == size) & (pairs is None or batch.doublets == pairs))
            people = starts(batch.sizes)[chosen, None] + np.arange(size)
            tuples = np.sort(cell[people] + (0 if pairs is None else cells * batch.twin[people]), axis=1) % cells
            if pairs:
                tuples = np.hstack((tuples[:, : size - 2 * pairs], tuples[:, size - 2 * pairs :: 2]))
            np.add.at(self._room(name, len(case.times), *[cells] * tuples.shape[1]), (time[chosen], *tuples.T), 1)


def _add_singly(batch: Censuses, values: Floats, scale: float, by_size: Floats, sums: Floats) -> None:
    count_singly(batch.first, batch.sizes, values, scale, np.zeros(sums.shape[2], dtype=np.int64), by_size, sums)


def _age_cells(case: Case, batch: Censuses) -> Ints:
    return np.minimum(batch.ages * age_scale(case), len(case.age_edges) - 2).astype(np.int64)


def _sites(case: Case, batch: Censuses) -> Floats:
    sites = _age_cells(case, batch).astype(float)
    for edges, positions in zip(case.cell_edges, batch.places.T, strict=True):
        cells = len(edges) - 1
        sites = sites * cells + np.minimum(np.floor((positions - edges[0]) * (cells / np.ptp(edges)) + 1e-9), cells - 1)
    return sites
