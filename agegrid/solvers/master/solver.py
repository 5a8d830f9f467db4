"""The `master` method (MASTER0): follow the window of sizes that holds probability."""

import math
from dataclasses import replace

import numpy as np

from agegrid.arrays import Floats, padded, sums_by
from agegrid.case.case import DEFAULT_TOLERANCE, Case
from agegrid.errors import Refusal
from agegrid.grid.events import change_in_counts, list_events, unit_sizes
from agegrid.grid.window import NEGLIGIBLE, Window
from agegrid.results.variables import Fields
from agegrid.solvers.base import SMALLEST_MEAN, Cost, Cutoff, Solution, Solver, Workspace, in_bytes
from agegrid.solvers.master.chain import Chain
from agegrid.solvers.observables import size_fields, stacked
from agegrid.solvers.truncation import highest_size, truncation_error

# Uniformisation is used where the rest of the run would take it less than this many updates of a level.
_EXACT_WORK, _JUMPS_AT_ONCE = 1e8, 500.0
_BYTES_PER_LEVEL = 600
_ROUNDING = 1e-13
# The tails are followed to this relative accuracy per step, down to this probability.
_TAIL_ACCURACY, _TAIL = 0.01, 1e-15


class Master(Solver):
    name = "master"
    knows_ages = False

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self._counts_twins = case.population.uses("singlets", "doublets")
        # Unless the rates count twins, a pair is just two individuals.
        population = (
            case.population
            if self._counts_twins
            else replace(case.population, offspring=(*case.population.offspring, 0.0))
        )
        self._events, self._sizes = list_events(population), unit_sizes(population)
        self._top = highest_size(case)
        self._tolerance, self._seconds = case.tolerance or DEFAULT_TOLERANCE, 0.0

    @classmethod
    def refusal(cls, case: Case) -> str | None:
        population = case.population
        aged = [f"{rate.key} depends on age" for rate in population.rates if rate.uses("a", "a2")]
        aged += ["model.max_age is set"] * math.isfinite(population.max_age)
        reason = aged[0] if aged else population.position_effect
        return reason and f"it needs rates that ignore age and position, and {reason}"

    def quote(self) -> Cost:
        case, founders = self.case, max(1.0, self.case.population.founders.mean_size)
        peak, fastest = self._peak(founders)
        # Growth magnifies the founders' luck, so a population that has grown is spread widely.
        largest = min(self._top, peak + 20 * math.sqrt(peak) + 50 + (peak - founders) * 60 / founders**0.75)
        window = min(largest, largest - peak + 10 * math.sqrt(peak) + (peak - founders) / 4) ** len(self._sizes)
        work, timed = fastest * case.end * (window + 50), case.population.uses("t")
        steps = 300 * self._tolerance**-0.06 * (1 + timed)
        seconds = 3e-9 * work if work < _EXACT_WORK and not timed else steps * self._step_seconds(window)
        return Cost(window, self._memory(window, largest), 0.01 + 5e-4 * len(case.times) + seconds)

    def _peak(self, founders: float) -> tuple[float, float]:
        """Roughly the size that the population drifts up to, and its events per unit time there."""
        sizes = np.unique(np.geomspace(min(founders, self._top), min(self._top, 1e9), 400).astype(np.int64))
        window = Window(np.outer(sizes, np.arange(len(self._sizes)) == 0))
        chain = Chain(self.case, self._events, self._sizes, window, self._top, False)
        rates = np.mean([chain.rates(self.case.end * share, instant=True) for share in (0.11, 0.37, 0.6, 0.83)], axis=0)
        rates = rates.clip(max=1e100)
        drift = np.array([change_in_counts(event, len(self._sizes)) @ self._sizes for event in self._events]) @ rates
        reached = np.cumsum(np.diff(sizes) / np.maximum(drift[:-1], 1e-100)).searchsorted(self.case.end)
        return max(founders, float(sizes[reached])), 1.3 * float(rates[:, reached].sum())

    def _step_seconds(self, levels: float) -> float:
        """Of an implicit step, with its two halves."""
        return (6e-4 + 4e-7 * levels * len(self._sizes) ** 4) * (1 + 2 * self.case.population.uses("t"))

    def _memory(self, levels: float, largest: float) -> float:
        band = 24 * math.pow(levels, 1.5) * self._counts_twins
        return _BYTES_PER_LEVEL * levels + band + 64 * largest * len(self.case.times)

    def solve(self) -> Solution:
        """Implicit steps are taken both whole and in halves, and the two results differ by more than the error."""
        accuracy = self._tolerance**0.85 / 5  # each step's estimate is of a lower order than its result
        while True:
            fields, coarse = self._run(accuracy)
            cutoff = Cutoff(Cutoff.between(coarse, fields).scaled(0.4).error)
            stepping = cutoff.size(fields["mean"])
            if stepping <= self._tolerance / 2 or accuracy < _ROUNDING:
                break
            accuracy *= min(0.3, 0.2 * self._tolerance / stepping)
        rounding = {name: _ROUNDING * (abs(values) + 1e-8) for name, values in fields.items()}
        cutoff += Cutoff(truncation_error(self.case, fields, self._top)) + Cutoff(rounding)
        for name in [name for name in fields if name != "lost"]:
            values = padded(fields[name], cutoff.error[name].shape)  # the rougher run may have spread further
            fields[name + "_error"] = cutoff.error[name] + np.maximum(-values, 0)
            fields[name] = np.maximum(values, 0)
        achieved, shortfall = cutoff.size(fields["mean"]), None
        if achieved > self._tolerance:
            cut = fields["lost"].max() > self._tolerance / 100
            shortfall = (
                "Raise or remove grid.max_population."
                if cut
                else "Rounding errors allow no better. Ask for a larger solver.tolerance."
            )
        return Solution(fields, {"max_population": fields["probability"].shape[1] - 1}, achieved, shortfall)

    def _run(self, accuracy: float) -> tuple[Fields, Fields]:
        case, founders = self.case, self.case.population.founders
        singles = np.arange(founders.count_range[0], founders.count_range[1] + 1)
        counts = (
            np.column_stack((singles, 0 * singles + len(founders.twins)))
            if self._counts_twins
            else singles[:, None] + 2 * len(founders.twins)
        )
        vectors = np.tile(np.append(founders.count_probabilities(singles), (0, 0)), (2, 1))
        chain, vectors = self._rewindowed(Window(counts), vectors, 1)
        time, step, boldness, outputs = 0.0, case.end * 1e-6, 1, [dict[int, Fields](), dict[int, Fields]()]
        knots = case.survey.times.knots
        for index, output in enumerate(case.times):
            while time < output:
                room = (
                    min(
                        output,
                        knots[np.searchsorted(knots, time * (1 + 1e-14), side="right").clip(max=len(knots) - 1)],
                    )
                    - time
                )
                taken, new, step = self._attempt(
                    chain, vectors, time, room if room > 0 else output - time, step, accuracy
                )
                if new is not None and (abs(new[:, -2]) > 1e4 * NEGLIGIBLE).any():
                    chain, vectors = self._rewindowed(chain.window, vectors, boldness := 2 * boldness)
                elif new is not None:
                    time, vectors = output if taken >= output - time else time + taken, new
                    if (
                        np.count_nonzero(abs(new[0, :-2]) > NEGLIGIBLE) < len(chain.window) / 3
                        and len(chain.window) > 500
                    ):
                        chain, vectors = self._rewindowed(chain.window, vectors, boldness := max(1, boldness // 2))
                self._check(chain, time)
            for by_time, vector in zip(outputs, vectors, strict=True):
                by_time[index] = self._fields(chain, vector, output)
        return stacked(outputs[0]), stacked(outputs[1])

    def _attempt(
        self, chain: Chain, vectors: Floats, time: float, room: float, step: float, accuracy: float
    ) -> tuple[float, Floats | None, float]:
        """One step: its length, the new vectors unless it failed, and the next implicit step to try."""
        levels = len(chain.window)
        if not self.case.population.uses("t"):
            fastest = chain.rates(time).sum(axis=0).max() + 1e-300
            if fastest * (self.case.end - time) * (levels + 50) < _EXACT_WORK:
                taken = min(room, _JUMPS_AT_ONCE / fastest)
                fine = chain.exact(vectors[0], taken)
                coarse = fine if np.array_equal(*vectors) else chain.exact(vectors[1], taken)
                self._seconds += 2e-4 + 4e-9 * levels * (fastest * taken + 30)
                return taken, np.array([fine, coarse]), max(step, 1 / fastest)
        taken = room / math.ceil(room / step)
        coarse, error = chain.implicit(vectors[1], time, taken)
        sizes, self._seconds = chain.window.counts @ self._sizes, self._seconds + self._step_seconds(levels)
        mean = max(float(abs(coarse[:-2]) @ sizes), SMALLEST_MEAN)
        bulk = max(float(abs(np.cumsum(error)).max()), abs(float(error[:-2] @ sizes)) / mean)
        tails = (abs(error) / (np.maximum(abs(coarse), abs(vectors[1])) + _TAIL)).max() / _TAIL_ACCURACY
        # From a sharp start, no step is short enough to give the very first values of a tail.
        excess = max(
            bulk / accuracy,
            tails * min(1.0, taken * chain.rates(time + taken / 2).sum(axis=0).max() / 5),
            1e-10,
        )
        step = max(step if excess < 0.05 else 0.0, taken * min(4.0, max(0.2, 0.85 * excess**-0.25)))
        if excess > 1.5 and taken > 1e-13 * time:
            return taken, None, step
        halfway = chain.implicit(vectors[0], time, taken / 2)[0]
        return taken, np.array([chain.implicit(halfway, time + taken / 2, taken / 2)[0], coarse]), step

    def _rewindowed(self, old: Window, vectors: Floats, boldness: int) -> tuple[Chain, Floats]:
        kept = (abs(vectors[:, :-2]).max(axis=0) > NEGLIGIBLE) & (old.counts @ self._sizes <= self._top)
        kept[np.argmin(old.counts @ self._sizes)] |= not kept.any()
        margin = (64 if len(self._sizes) == 1 else 8) * self.case.population.largest_litter * boldness
        window = Window(old.counts[kept]).widened(margin, 0.15, self._sizes, self._top)
        place, dropped = old.find(window.counts), vectors[:, :-2][:, window.find(old.counts) < 0].sum(axis=1)
        new = np.column_stack((vectors[:, place] * (place >= 0), 0 * dropped, vectors[:, -2:].sum(axis=1) + dropped))
        occupied = new[0, :-2] > NEGLIGIBLE if self._counts_twins else True
        return Chain(self.case, self._events, self._sizes, window, self._top, occupied), new

    def _check(self, chain: Chain, time: float) -> None:
        case, levels, largest = self.case, len(chain.window), int(chain.window.counts[-1] @ self._sizes)
        self.space.progress("master equation", time / case.end)
        memory = self._memory(levels, largest)
        if memory > self.space.memory or self._seconds > case.settings.solver.time_limit:
            limit = (
                f"solver.memory, {in_bytes(self.space.memory)}" if memory > self.space.memory else "solver.time_limit"
            )
            raise Refusal(
                f"the population spreads over {levels:,} sizes by t = {time:.4g} of {case.end:g}, which takes "
                f"the master equation past {limit}. Raise that, lower time.end, or add crowding to the rates."
            )

    def _fields(self, chain: Chain, vector: Floats, time: float) -> Fields:
        shown = abs(vector[:-2]) >= min(NEGLIGIBLE, abs(vector[:-2]).max())
        counts, chances = chain.window.counts[shown], vector[:-2][shown]
        fields = size_fields(sums_by(counts @ self._sizes, chances), max(0.0, vector[-2:].sum()))
        newborns = np.array([event.newborns * self._sizes[event.newborn_kind] for event in self._events], dtype=float)
        with np.errstate(invalid="ignore"):
            fields["birth_flux"] = np.asarray(
                np.nansum(newborns[:, None] * chain.rates(time, instant=True)[:, shown] * chances)
            )
        if self._counts_twins:
            fields["twin_probability"] = np.zeros(counts.max(axis=0) + 1)
            fields["twin_probability"][tuple(counts.T)] = chances
        return fields
