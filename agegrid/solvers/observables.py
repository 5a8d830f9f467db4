"""From moments per level and site to the result's variables. Shared by the methods that use cohorts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, Ints, padded, sums_by
from agegrid.case.case import Case
from agegrid.grid.averages import Averages
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DOUBLET, SINGLET, unit_sizes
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
    sizes, remap = unit_sizes(case.population), Remap(cohorts, steps, case.age_edges)
    size, used = (
        snapshot.counts @ sizes,
        slice(snapshot.first_site, snapshot.first_site + snapshot.first.shape[1]),
    )
    cohort, kind = cohorts.sites.cohort[used], cohorts.sites.kind[used]
    individuals = np.zeros((len(cohort), remap.cohorts_count))  # in one unit of each site, by cohort
    individuals[np.arange(len(cohort)), cohort] = sizes[kind]
    by_cohort = snapshot.first @ individuals
    fields = size_fields(sums_by(size, snapshot.probability), snapshot.lost)

    if case.population.has_twins:
        total = snapshot.first.sum(axis=0)
        for name, which in (("singlet_density", SINGLET), ("doublet_density", DOUBLET)):
            fields[name] = remap.densities(total * (kind == which) @ individuals / sizes[which])
        fields["density"] = fields["singlet_density"] + 2 * fields["doublet_density"]
        fields["twin_probability"] = np.zeros(snapshot.counts.max(axis=0) + 1)
        np.add.at(fields["twin_probability"], tuple(snapshot.counts.T), snapshot.probability)
    else:
        fields["density"] = remap.densities(by_cohort.sum(axis=0))
    if (size.max() + 1) * len(remap.widths) * len(case.times) <= MOST_VALUES:
        by_size = np.zeros((size.max() + 1 - size.min(), remap.cohorts_count))
        np.add.at(by_size, size - size.min(), by_cohort / np.maximum(size, 1)[:, None])
        fields["marginal"] = np.vstack((np.zeros((size.min(), len(remap.widths))), remap.densities(by_size)))

    twins = 2 * (snapshot.first * (kind == DOUBLET)) @ (individuals / 2)  # ordered pairs, by level and cohort
    if case.settings.output.pairs and snapshot.second is not None:
        for name, weight in (
            ("pair_density", size * 0 + 1.0),
            ("pair_marginal", 1 / np.maximum(size * (size - 1.0), 1)),
        ):
            apart = individuals.T @ np.tensordot(weight, snapshot.second, axes=1) @ individuals
            fields[name] = remap.joint_density(apart) + np.diag(remap.densities(weight @ twins) / remap.widths)

    oldest = int(cohort[0]) if len(cohort) else 0
    rates = averages.after(steps, snapshot.counts, oldest)
    with np.errstate(invalid="ignore"):  # an infinite hazard where there is nobody
        flux = case.population.mean_litter * np.nansum(rates.each[BIRTH] * by_cohort[:, oldest:])
        flux += np.nansum(rates.arrival * snapshot.probability)
        if rates.pair is not None and snapshot.second is not None:
            pairs = individuals[:, oldest:].T @ snapshot.second @ individuals[:, oldest:]
            flux += (
                np.nansum(rates.pair * pairs) + np.nansum(np.diagonal(rates.pair, 0, 1, 2) * twins[:, oldest:])
            ) / 2
    fields["birth_flux"] = np.asarray(flux)
    return fields | _charts(
        case, remap, lambda counts: chart(np.array(counts), cohorts.sites.cohort, remap.cohorts_count)
    )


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
    rows, fields = [by_time[index] for index in range(len(by_time))], {}
    for name in rows[0]:
        if all(name in row for row in rows):
            shape = tuple(np.max([row[name].shape for row in rows], axis=0)) if rows[0][name].ndim else ()
            fields[name] = np.stack([padded(row[name], shape) for row in rows])
    return fields
