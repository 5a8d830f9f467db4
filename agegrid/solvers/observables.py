"""From moments per level and site to the result's variables. Shared by the methods that use cohorts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, Ints, aligned, sums_by, total_of_numbers
from agegrid.case.case import Case
from agegrid.grid.averages import Averages
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DOUBLET, unit_sizes
from agegrid.grid.projection import Projection
from agegrid.grid.remap import Remap
from agegrid.results.variables import MOST_VALUES, Fields

# Given counts of each kind, a map from sites to axis positions and the axes' length: the probability of each
# state with those counts, placed at any one ordering of its units that has the singlets first.
Chart = Callable[[Ints, Ints, int], Floats]


@dataclass(frozen=True)
class Snapshot:
    counts: Ints  # [level, kind]
    probability: Floats  # [level]
    first: Floats  # [level, site]: expected units, jointly with the level
    second: Floats | None  # [level, site, site]: expected ordered pairs of distinct units, likewise
    lost: float
    first_site: int = 0  # the sites before this one have been emptied


def needs_pairs(case: Case) -> bool:
    return case.settings.output.pairs or case.population.pair_birth.uses("a", "a2")


def observe(case: Case, cohorts: Cohorts, averages: Averages, steps: int, snapshot: Snapshot, chart: Chart) -> Fields:
    """Every variable at the output time that follows this many steps."""
    projection, cells = Projection(case, cohorts, steps), cohorts.cell_count
    size, units = snapshot.counts @ unit_sizes(case.population), _Units(cohorts, snapshot, projection.cohorts_count)
    by_place = units.individuals(snapshot.first)  # [level, cohort, cell]
    fields, smallest, largest = size_fields(sums_by(size, snapshot.probability), snapshot.lost), size.min(), size.max()
    fields["density"] = projection.placed_densities(by_place.sum(axis=0))
    if case.population.has_twins or snapshot.second is not None:
        twins = units.twins(snapshot.first)  # ordered pairs: [level, cohort, cell, cell]
        twins_by_cohort = twins.sum(axis=(2, 3))

    if case.population.has_twins:
        paired = twins_by_cohort.sum(axis=0)
        fields |= projection.twin_densities(by_place.sum(axis=(0, 2)) - paired, paired / 2, fields["density"])
        fields["twin_probability"] = np.zeros(snapshot.counts.max(axis=0) + 1)
        np.add.at(fields["twin_probability"], tuple(snapshot.counts.T), snapshot.probability)
    if (largest + 1) * fields["density"].size * len(case.times) <= MOST_VALUES:
        by_size = np.zeros((largest + 1 - smallest, *by_place.shape[1:]))
        np.add.at(by_size, size - smallest, by_place / np.maximum(size, 1)[:, None, None])
        fields["marginal"] = np.zeros((largest + 1, *fields["density"].shape))
        projection.placed_densities(by_size, fields["marginal"][smallest:])

    if case.settings.output.pairs and snapshot.second is not None:
        everyone, weight = snapshot.second.sum(axis=0), 1 / np.maximum(size * (size - 1.0), 1)
        fields["pair_density"] = projection.pair_density(units.pairs(everyone), twins.sum(axis=0))
        apart = units.pairs(np.tensordot(weight, snapshot.second, axes=1)).sum(axis=(1, 3))
        diagonal = projection.densities(weight @ twins_by_cohort) / projection.widths
        fields["pair_marginal"] = projection.joint_density(apart) + np.diag(diagonal)

    oldest = int(units.cohort[0]) if len(units.cohort) else 0
    rates = averages.after(steps, snapshot.counts, oldest)
    with np.errstate(invalid="ignore"):  # an infinite hazard where there is nobody
        flux = case.population.mean_litter * total_of_numbers(rates.by_cell(cells)[BIRTH] * by_place[:, oldest:])
        flux += total_of_numbers(rates.arrival * snapshot.probability)
        if rates.pair is not None and snapshot.second is not None:
            pairs = units.pairs(snapshot.second).sum(axis=(2, 4))[:, oldest:, oldest:]
            within = np.diagonal(rates.pair, 0, 1, 2) * twins_by_cohort[:, oldest:]
            flux += (total_of_numbers(rates.pair * pairs) + total_of_numbers(within)) / 2
    fields["birth_flux"] = np.asarray(flux)
    return fields | _charts(
        case, projection, lambda counts: chart(np.array(counts), cohorts.sites.cohort, projection.cohorts_count)
    )


class _Units:
    """Turns counts of units by site into counts of individuals by cohort and cell."""

    def __init__(self, cohorts: Cohorts, snapshot: Snapshot, count: int) -> None:
        sites, used = cohorts.sites, slice(snapshot.first_site, snapshot.first_site + snapshot.first.shape[1])
        self.cohort, self._shape = sites.cohort[used], (count, sites.cells)
        self._place, self._cell = sites.place[:, used], sites.cell[:, used]
        self._paired = sites.kind[used] == DOUBLET

    def individuals(self, units: Floats) -> Floats:
        """[..., site] as [..., cohort, cell]."""
        if units.shape[-1] == math.prod(self._shape) and not self._paired.any():
            return units.reshape(*units.shape[:-1], *self._shape)
        counts = np.zeros((*units.shape[:-1], math.prod(self._shape)))
        counts[..., self._place[0, ~self._paired]] = units[..., ~self._paired]
        for place in self._place[:, self._paired] if self._paired.any() else ():
            np.add.at(counts.T, place, units[..., self._paired].T)
        return counts.reshape(*units.shape[:-1], *self._shape)

    def pairs(self, units: Floats) -> Floats:
        """[..., site, site] as [..., cohort, cell, cohort, cell]. It is symmetric, so the order does not matter."""
        return self.individuals(np.moveaxis(self.individuals(units), -3, -1))

    def twins(self, units: Floats) -> Floats:
        """[level, site] as ordered pairs of twins, [level, cohort, cell, cell]. Without any, there is one cell."""
        cells = self._shape[1] if self._paired.any() else 1
        pairs, (first, second) = np.zeros((len(units), self._shape[0], cells, cells)), self._cell[:, self._paired]
        pairs[:, self.cohort[self._paired], first, second] = units[:, self._paired]
        return np.asarray(pairs + pairs.swapaxes(2, 3))


def size_fields(probability: Floats, lost: float) -> Fields:
    sizes = np.arange(len(probability))
    mean = probability @ sizes
    variance = probability @ (sizes - mean) ** 2
    return {
        "probability": probability,
        "lost": np.asarray(lost),
        "mean": np.asarray(mean),
        "variance": np.asarray(variance),
    }


def _charts(case: Case, remap: Remap, chart: Callable[[list[int]], Floats]) -> Fields:
    output, fields = case.settings.output, {}
    for size in output.charts:
        density = np.zeros((len(remap.widths),) * size)
        for pairs in range(size // 2 + 1 if case.population.has_twins else 1):
            singles = size - 2 * pairs
            part = remap.joint_density(chart([singles, pairs] if case.population.has_twins else [size]))
            for _ in range(pairs):  # each pair's axis becomes the diagonal of two
                part = np.moveaxis(part, singles, -1)[..., None] * np.diag(1 / remap.widths)
            density += part
        fields[f"f{size}"] = symmetrised(density, range(size))
    for singles, pairs in output.twin_charts:
        density = symmetrised(remap.joint_density(chart([singles, pairs])), range(singles))
        fields[f"f{singles}_{pairs}"] = symmetrised(density, range(singles, singles + pairs))
    return fields


def symmetrised(tensor: Floats, axes: Iterable[int]) -> Floats:
    """The sum over every ordering of some axes."""
    done: list[int] = []
    for axis in axes:
        tensor = sum((tensor.swapaxes(axis, earlier) for earlier in done), start=tensor)
        done.append(axis)
    return tensor


def stacked(by_time: dict[int, Fields]) -> Fields:
    """One array per variable, with time first. A variable that some time lacks is left out."""
    rows = [by_time[index] for index in range(len(by_time))]
    shared = [name for name in rows[0] if all(name in row for row in rows)]
    return {name: np.array(aligned(row[name] for row in rows)) for name in shared}
