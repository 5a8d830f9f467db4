"""Sums over replicates, and the means and standard errors that they give."""

from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from agegrid.arrays import Floats, Ints, ragged
from agegrid.case.case import Case
from agegrid.model.habitat import AXES
from agegrid.results.variables import Fields, describe
from agegrid.solvers.montecarlo.counts import Counts, add_pairs, age_scale
from agegrid.solvers.montecarlo.ordered_sum import OrderedSum
from agegrid.solvers.montecarlo.replicates import Censuses

# Individuals whose rates are evaluated at once. More would only miss the cache.
_FLUX_BATCH = 1 << 14


@dataclass
class Tally:
    """That of one block has no counts: they can be large, so each thread adds to its own for the whole run."""

    replicates: int = 0
    work: int = 0
    counts: Counts = field(default_factory=Counts)
    fractions: dict[str, OrderedSum] = field(default_factory=dict)  # sums that are rounded, so that order matters
    paths: list[Ints] = field(default_factory=list)

    @property
    def largest(self) -> int:
        """The size of the largest population so far."""
        return self.counts.sums["probability"].shape[1] - 1 if "probability" in self.counts.sums else 0

    def add(self, case: Case, block: int, batch: Censuses, paths: int, fluxes: int, random: np.random.Generator) -> int:
        """The first few replicates of a block give sample paths, and the first few the birth flux.

        Returns the work that it took.
        """
        times, cells, work = len(case.times), len(case.age_edges) - 1, 0

        def term(name: str, *shape: int) -> Floats:
            if name not in self.fractions:
                self.fractions[name] = OrderedSum({(0, block): np.zeros((times, *shape))})
            return self.fractions[name].nodes[0, block]

        self.paths.append(batch.sizes[: max(0, paths * times - batch.first)].copy())
        sums = term("birth_flux", 3)
        if (measured := min(len(batch.sizes), fluxes * times - batch.first)) > 0:
            flux, time = _birth_flux(case, batch, measured, random), batch.times(case, measured)
            work = measured + int(batch.sizes[:measured].sum())
            for power in range(3):
                sums[:, power] += np.bincount(time, flux**power, times)
        # Without space a pair of cells can hold so many pairs that even their squares are rounded.
        for name in ("pair_marginal", "pair_density")[: case.settings.output.pairs * (1 if case.cell_edges else 2)]:
            sums = term(name, cells, cells, 2)
            work += add_pairs(batch, batch.ages, age_scale(case), sums, as_shares=name == "pair_marginal")
        return work

    def merge(self, other: "Tally") -> None:
        """`other` has the replicates that come next, and is used up."""
        self.replicates, self.work = self.replicates + other.replicates, self.work + other.work
        self.counts.merge(other.counts)
        while other.fractions:
            name, terms = other.fractions.popitem()
            self.fractions.setdefault(name, OrderedSum()).merge(terms)
        self.paths += [sizes for sizes in other.paths if len(sizes)]

    def size_fields(self) -> Fields:
        count, probability = self.replicates, self.counts.sums["probability"] / self.replicates
        sizes = np.arange(probability.shape[1])
        mean = probability @ sizes
        second, fourth = ((probability * (sizes - mean[:, None]) ** power).sum(axis=1) for power in (2, 4))
        return {
            "probability": probability,
            "probability_stderr": np.sqrt(probability * (1 - probability) / (count - 1)),
            "lost": np.zeros(len(mean)),
            "mean": mean,
            "mean_stderr": np.sqrt(second / (count - 1)),
            "variance": second * count / (count - 1),
            "variance_stderr": np.sqrt(np.maximum(fourth - second**2 * (count - 3) / (count - 1), 0) / count),
        }

    def fields(self, case: Case) -> Fields:
        fields = self.size_fields()
        totals = self.counts.sums | {name: terms.total() for name, terms in self.fractions.items()}
        if "marginal" in totals:
            totals["density"] = totals["marginal"].sum(axis=0, keepdims=True)
        for name in sorted(totals.keys() - {"probability"}):
            sums, count, unit = totals[name], np.asarray(float(self.replicates)), np.asarray(1.0)
            if name == "birth_flux":
                count, total, squares = sums.T
            elif name == "twin_probability":
                total = squares = sums
            elif name.startswith("f"):
                total, squares = _spread_over_orderings(sums, int(name[1:].partition("_")[0]))
            else:
                total, squares = (_in_cells(case, name, sums[..., power]) for power in range(2))
            if name == "marginal":
                unit = np.maximum(np.arange(total.shape[1]), 1.0).reshape(-1, *[1] * (total.ndim - 2))
            unit = unit * describe(name).cell_volume(case) * (2 if name == "doublet_density" else 1)
            fields[name], fields[name + "_stderr"] = _mean_and_error(total, squares, count, unit)
        if self.paths:
            fields["path_size"] = np.concatenate(self.paths).reshape(-1, len(case.times)).T.astype(float)
        return fields


def _in_cells(case: Case, name: str, sums: Floats) -> Floats:
    """A view with each axis of sites unfolded into age and position, in the result's order."""
    positions = describe(name).positions
    site = [len(edges) - 1 for edges in (case.age_edges, *(case.cell_edges if positions else ()))]
    if name.startswith("pair_"):
        order = [1 + axis + second * len(site) for axis in range(len(site)) for second in range(2)]
        return sums.reshape(len(sums), *site, *site).transpose(0, *order)
    sums = sums.reshape(*sums.shape[:2], *site)
    return sums.swapaxes(0, 1) if name == "marginal" else sums[0]


def _mean_and_error(total: Floats, squares: Floats, count: Floats, unit: Floats) -> tuple[Floats, Floats]:
    """With no arrays but these two, as they can be large."""
    mean = np.divide(total, count, order="C")
    with np.errstate(invalid="ignore"):  # an infinite flux at an instant has no spread
        error = np.multiply(mean, total, order="C")
        np.fmax(np.subtract(squares, error, out=error), 0, out=error)
    np.sqrt(error, out=error)
    mean /= unit
    error /= unit * np.sqrt(count * np.maximum(count - 1, 1))
    return mean, error


def _birth_flux(case: Case, batch: Censuses, count: int, random: np.random.Generator) -> Floats:
    """The rate at which newborns appear, at each of the first `count` censuses."""
    population, sizes = case.population, batch.sizes[:count]
    doublets = batch.doublets[:count]
    whole = {
        "n": sizes,
        "t": case.times[batch.times(case, count)],
        "doublets": doublets,
        "singlets": sizes - 2 * doublets,
    }
    flux = np.zeros(count) + _or_zero(population.immigration(**whole))
    needed = {"n", *population.birth.variables, *population.pair_birth.variables} & whole.keys()
    censuses, places = ragged(sizes)
    for first in range(0, len(censuses), _FLUX_BATCH):
        some = slice(first, min(first + _FLUX_BATCH, len(censuses)))
        census, place = censuses[some], places[some]
        each = {name: whole[name][census] for name in needed} | dict(zip(AXES, batch.places[some].T, strict=False))
        rate = population.mean_litter * _or_zero(population.birth(**each, a=batch.ages[some])) * np.ones(len(census))
        if not population.pair_birth.is_zero:
            # Each individual stands for all its pairs by one with a random partner.
            size = sizes[census]
            other = (place + 1 + random.integers(np.maximum(size - 1, 1))) % size
            partner = first + np.arange(len(place)) - place + other
            paired = _or_zero(population.pair_birth(**each, a=batch.ages[some], a2=batch.ages[partner]))
            rate += np.where(size > 1, paired, 0.0) * (size - 1) / 2
        flux[census[0] : census[-1] + 1] += np.bincount(census - census[0], rate)
    return flux


def _or_zero(rates: Floats) -> Floats:
    """At an instant, such as age 0, a sound rate may still be 0 times infinity."""
    return np.where(rates >= 0, rates, 0.0)


def _spread_over_orderings(counts: Floats, singles: int) -> tuple[Floats, Floats]:
    """Sums and squares of f_n, from counts at sorted tuples. The axes after `singles` are ordered apart."""
    total, repeats = np.zeros_like(counts), np.zeros_like(counts)
    found = np.nonzero(counts)
    for front in permutations(found[1 : 1 + singles]):
        for back in permutations(found[1 + singles :]):
            total[found[0], *front, *back] += counts[found]
            repeats[found[0], *front, *back] += 1
    return total, total * repeats
