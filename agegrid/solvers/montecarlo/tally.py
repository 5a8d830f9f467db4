"""Sums over replicates, and the means and standard errors that they give."""

import math
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from agegrid.arrays import Floats, Ints, padded, ragged, starts
from agegrid.case.case import Case
from agegrid.compiled import leaf_kernel, unsigned
from agegrid.results.variables import MOST_VALUES, Fields, describe
from agegrid.solvers.montecarlo.ordered_sum import OrderedSum
from agegrid.solvers.montecarlo.replicates import Censuses


@leaf_kernel
def _count(
    first: int,
    sizes: Ints,
    ages: Floats,
    scale: float,
    held: Ints,
    occupied: Ints,
    counts: Floats,
    density: Floats,
    marginal: Floats,
    pairs: Floats,
) -> None:
    """Add each census's histogram, and its square, to the arrays that are not empty. Negative ages are skipped."""
    person, time, last = 0, first % len(density), len(held) - 1.0
    for size in sizes:
        used, share, now = 0, 1 / max(size, 1), unsigned(time)
        for age in ages[person : person + size]:
            if age >= 0:
                cell = unsigned(min(age * scale, last))
                occupied[unsigned(used)] = cell
                used += held[cell] == 0
                held[cell] += 1
        if counts.size:
            counts[now, unsigned(size)] += 1
        for index in range(used if pairs.size else 0):
            for other in range(used):
                number = held[occupied[index]] * (held[occupied[other]] - (index == other))
                for which, value in enumerate((float(number), number * share / max(size - 1, 1))):
                    pairs[which, time, occupied[index], occupied[other], 0] += value
                    pairs[which, time, occupied[index], occupied[other], 1] += value * value
        for index in range(used):
            cell = unsigned(occupied[index])
            number, held[cell] = held[cell], 0
            density[now, cell, 0] += number
            density[now, cell, 1] += number * number
            if marginal.size:
                marginal[now, unsigned(size), cell, 0] += number
                marginal[now, unsigned(size), cell, 1] += number * number
        person, time = person + size, time + 1 if time + 1 < len(density) else 0


@dataclass
class Tally:
    """Most sums have a last axis of two: the values and their squares. Counts of events need only one."""

    case: Case
    replicates: int = 0
    sums: dict[str, Floats] = field(default_factory=dict)
    too_large: set[str] = field(default_factory=set)
    paths: list[Ints] = field(default_factory=list)
    work: int = 0
    fractions: dict[str, OrderedSum] = field(default_factory=dict)

    def close_block(self, number: int, work: int) -> None:
        """Whole numbers add up exactly in any order. The other sums need their place among the blocks."""
        self.work = work
        for name in self.sums.keys() & {"birth_flux", "pair_density", "pair_marginal"}:
            self.fractions.setdefault(name, OrderedSum()).add(number, self.sums.pop(name))

    def _room(self, name: str, *shape: int) -> Floats:
        """One variable's sums, grown to this shape. Empty once that is too large to keep."""
        shape = (len(self.case.times), *shape)
        if name in self.sums:
            shape = tuple(map(max, shape, self.sums[name].shape))
        optional = {"marginal": 2 * MOST_VALUES, "twin_probability": MOST_VALUES}
        if name in self.too_large or math.prod(shape) > optional.get(name, math.inf):
            self.too_large.add(name)
            self.sums.pop(name, None)
            return np.zeros((0,) * len(shape))
        self.sums[name] = padded(self.sums[name], shape) if name in self.sums else np.zeros(shape)
        return self.sums[name]

    def add(self, batch: Censuses, paths_wanted: int, flux_wanted: int, random: np.random.Generator) -> None:
        """The first few replicates of a block give sample paths, and the first few the birth flux."""
        case, sizes, edges = self.case, batch.sizes, self.case.age_edges
        cells, top, times = len(edges) - 1, int(sizes.max(initial=0)) + 1, len(case.times)
        scale = (1 + 1e-12) / edges[1]  # an age on an edge belongs to the cell above, despite rounding
        scratch = np.zeros(cells, dtype=np.int64), np.zeros(cells + 1, dtype=np.int64)
        no_counts, no_marginal, no_pairs = np.zeros((0, 0)), np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0, 0, 0))
        pairs = np.zeros((2, times, cells, cells, 2)) if case.settings.output.pairs else no_pairs
        main = self._room("probability", top), self._room("density", cells, 2), self._room("marginal", top, cells, 2)
        _count(batch.first, sizes, batch.ages, scale, *scratch, *main, pairs)
        for name, sums in zip(("pair_density", "pair_marginal"), pairs, strict=False):
            self._room(name, cells, cells, 2)[...] += sums
        self.paths.append(sizes[: max(0, paths_wanted * times - batch.first)].copy())
        doublets = np.broadcast_to(0, len(sizes))
        if case.population.has_twins:
            doublets = np.bincount(ragged(sizes)[0][batch.twin], minlength=len(sizes)) // 2
            for name, chosen in (("singlet_density", ~batch.twin), ("doublet_density", batch.twin)):
                ages, sums = np.where(chosen, batch.ages, -1.0), self._room(name, cells, 2)
                _count(batch.first, sizes, ages, scale, *scratch, no_counts, sums, no_marginal, no_pairs)
            singlets = sizes - 2 * doublets
            counts = self._room("twin_probability", singlets.max(initial=0) + 1, doublets.max(initial=0) + 1)
            if counts.size:
                np.add.at(counts, (self._times(batch, len(sizes)), singlets, doublets), 1)
        if case.settings.output.charts or case.settings.output.twin_charts:
            cell = np.minimum(batch.ages * scale, cells - 1).astype(np.int64)
            self._add_charts(batch, cell, self._times(batch, len(sizes)), doublets)
        measured = min(len(sizes), max(0, flux_wanted * times - batch.first))
        self._add_flux(sizes[:measured], batch.ages, self._times(batch, measured), doublets[:measured], random)

    def _times(self, batch: Censuses, count: int) -> Ints:
        return (batch.first + np.arange(count)) % len(self.case.times)

    def _add_charts(self, batch: Censuses, cell: Ints, time: Ints, doublets: Ints) -> None:
        """Count each census at its sorted tuple of cells."""
        output, cells = self.case.settings.output, len(self.case.age_edges) - 1
        wanted: list[tuple[str, int, int | None]] = [(f"f{size}", size, None) for size in output.charts]
        wanted += [(f"f{singles}_{pairs}", singles + 2 * pairs, pairs) for singles, pairs in output.twin_charts]
        for name, size, pairs in dict.fromkeys(wanted):
            chosen = np.flatnonzero((batch.sizes == size) & (pairs is None or doublets == pairs))
            people = starts(batch.sizes)[chosen, None] + np.arange(size)
            tuples = np.sort(cell[people] + (0 if pairs is None else cells * batch.twin[people]), axis=1) % cells
            if pairs:
                tuples = np.hstack((tuples[:, : size - 2 * pairs], tuples[:, size - 2 * pairs :: 2]))
            np.add.at(self._room(name, *[cells] * tuples.shape[1]), (time[chosen], *tuples.T), 1)

    def _add_flux(self, sizes: Ints, ages: Floats, time: Ints, doublets: Ints, random: np.random.Generator) -> None:
        sums, population = self._room("birth_flux", 3), self.case.population
        if not len(sizes):
            return
        census, place = ragged(sizes)
        whole = {
            "n": sizes,
            "t": self.case.times[time],
            "doublets": doublets,
            "singlets": sizes - 2 * doublets,
        }
        each = {name: values[census] for name, values in whole.items()} | {"a": ages[: len(census)]}
        rate = np.broadcast_to(population.mean_litter * _or_zero(population.birth(**each)), census.shape)
        if not population.pair_birth.is_zero:
            # Each individual stands for all its pairs by one with a random partner.
            partner = (place + 1 + random.integers(np.maximum(sizes[census] - 1, 1))) % sizes[census]
            paired = _or_zero(population.pair_birth(**each, a2=ages[np.arange(len(place)) - place + partner]))
            rate = rate + np.where(each["n"] > 1, paired, 0.0) * (each["n"] - 1) / 2
        flux = np.bincount(census, rate, len(sizes)) + _or_zero(population.immigration(**whole))
        for power in range(3):
            sums[:, power] += np.bincount(time, flux**power, len(sums))

    def merge(self, other: "Tally") -> None:
        self.replicates, self.work = self.replicates + other.replicates, self.work + other.work
        for name, terms in other.fractions.items():
            self.fractions.setdefault(name, OrderedSum()).merge(terms)
        self.paths += [sizes for sizes in other.paths if len(sizes)]
        self.too_large |= other.too_large
        for name in self.too_large:
            self.sums.pop(name, None)
        for name, sums in other.sums.items():
            if (room := self._room(name, *sums.shape[1:])).size:
                room[tuple(map(slice, sums.shape))] += sums

    def size_fields(self) -> Fields:
        count, probability = self.replicates, self.sums["probability"] / self.replicates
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

    def fields(self) -> Fields:
        fields, width = self.size_fields(), self.case.age_edges[1]
        totals = self.sums | {name: terms.total() for name, terms in sorted(self.fractions.items())}
        for name, sums in totals.items():
            axes, count = describe(name).age_axes, np.asarray(float(self.replicates))
            if name == "probability":
                continue
            if name == "birth_flux":
                count, total, squares = sums.T
            elif name == "twin_probability":
                total = squares = sums
            elif name.startswith("f"):
                total, squares = _spread_over_orderings(sums, int(name[1:].partition("_")[0]))
            elif name == "marginal":
                sizes = np.maximum(np.arange(sums.shape[1]), 1.0)[:, None]
                total, squares = sums[..., 0] / sizes, sums[..., 1] / sizes**2
            else:
                total, squares = sums[..., 0], sums[..., 1]
            scale = width**axes * (2 if name == "doublet_density" else 1)
            with np.errstate(invalid="ignore"):  # an infinite flux at an instant has no spread
                spread = np.nan_to_num(np.maximum(squares / count - (total / count) ** 2, 0))
            fields[name], fields[name + "_stderr"] = (
                total / count / scale,
                np.sqrt(spread / np.maximum(count - 1, 1)) / scale,
            )
        if self.paths:
            fields["path_size"] = np.concatenate(self.paths).reshape(-1, len(self.case.times)).T.astype(float)
        return fields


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
