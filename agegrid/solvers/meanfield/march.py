"""Advance the mean field through one grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from agegrid.arrays import Floats, gaps, total_of_numbers
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.grid.averages import NOT_STEADY, Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH
from agegrid.grid.projection import Projection
from agegrid.results.variables import Fields
from agegrid.solvers.meanfield.kernels import FATES, advance, fates_by_age


class MeanMarch(ABC):
    """Expected individuals, and intact pairs of twins, in each cohort."""

    alive: Floats  # [cohort, cell]

    def __init__(self, case: Case, cohorts: Cohorts, report: Callable[[int], None]) -> None:
        self.case, self.cohorts, self.population, self.report = case, cohorts, case.population, report
        self.averages, (drawn, fixed) = Averages(case, cohorts), cohorts.founders
        self._founders = drawn * self.population.founders.count + fixed

    @abstractmethod
    def pairs(self) -> Floats:
        """[cohort], in binary fission."""

    @abstractmethod
    def _stretches(self) -> Iterator[int]:
        """Advance, and now and then tell the number of steps done: at each output time at least."""

    @abstractmethod
    def _births(self, rates: Rates, cohorts: int) -> float:
        """The birth events per unit time."""

    def __iter__(self) -> Iterator[int]:
        """Pauses after each number of steps that ends at an output time."""
        if 0 in self.cohorts.reports:
            yield 0
        for done in self._stretches():
            if not self.alive[: self.cohorts.count_after(done)].sum() < 1e290:
                raise Refusal(
                    f"the mean overflows by t = {self.cohorts.times[done]:.4g}. Lower time.end, or add crowding."
                )
            self.report(done)
            if done in self.cohorts.reports:
                yield done

    def _rates(self, source: Callable[[int, Floats], Rates], step: int, size: float, doublets: float) -> Rates:
        # A coarse step can overshoot a size that nothing exceeds.
        scale = min(1.0, (self.case.survey.reach.largest or math.inf) / max(size, 1e-300))
        return source(step, scale * np.array([[max(0.0, size - 2 * doublets), doublets]]))

    def totals(self, steps: int) -> Fields:
        count = self.cohorts.count_after(steps)
        by_cohort = self.alive[:count].sum(axis=1)
        mean, pairs = by_cohort.sum(), self.pairs()[:count].sum() if self.population.has_twins else 0.0
        rates = self._rates(self.averages.after, steps, mean, pairs)
        with np.errstate(invalid="ignore"):  # an infinite hazard where there is nobody
            flux = self.population.mean_litter * self._births(rates, count) + rates.arrival[0]
            flux += 0.0 if rates.pair is None else by_cohort @ rates.pair[0] @ by_cohort / 2
        return {"mean": np.asarray(mean), "birth_flux": np.asarray(flux)}

    def densities(self, steps: int, density: Floats | None = None) -> Fields:
        """The density is written into `density`, if that is given."""
        projection = Projection(self.case, self.cohorts, steps)
        alive = self.alive[: projection.cohorts_count]
        fields = {"density": projection.placed_densities(alive, density)}
        if self.population.has_twins:
            pairs = self.pairs()[: len(alive)]
            fields |= projection.twin_densities(np.maximum(alive.sum(axis=1) - 2 * pairs, 0), pairs, fields["density"])
        return fields

    def fields(self, steps: int) -> Fields:
        return self.totals(steps) | self.densities(steps)


class PlainMarch(MeanMarch):
    """Without space."""

    def __init__(self, case: Case, cohorts: Cohorts, report: Callable[[int], None]) -> None:
        super().__init__(case, cohorts, report)
        self._state = self._founders, cohorts.founding_pairs if self.population.has_twins else np.zeros(0)
        self.alive = self._founders[:, None]
        self._counts = np.minimum(len(cohorts), cohorts.founder_count + 1 + np.arange(cohorts.steps))
        self._durations = gaps(cohorts.times)
        self._steady = NOT_STEADY if self.population.interacts else self.averages.steady()
        self._fates: dict[float, Floats] = {}  # for each share of a step

    def pairs(self) -> Floats:
        return self._state[1]

    def totals(self, steps: int) -> Fields:
        steady, alive = self._steady, self._state[0][: self.cohorts.count_after(steps)]
        if steady.birth_at_end is None or not self.population.immigration.is_zero:
            return super().totals(steps)
        births = alive @ steady.birth_at_end[steady.place + 1 - steps :][: len(alive)]
        return {"mean": np.asarray(alive.sum()), "birth_flux": np.asarray(self.population.mean_litter * births)}

    def _births(self, rates: Rates, cohorts: int) -> float:
        return total_of_numbers(rates.each[BIRTH, 0] * self.alive[:cohorts, 0])

    def _stretches(self) -> Iterator[int]:
        return self._nonlinear() if self.population.interacts else self._linear()

    def _linear(self) -> Iterator[int]:
        mortal = self.population.max_age <= self.population.oldest(self.case.end)
        for steps, rates in self.averages.tables(self._steady.first):
            first = steps.start
            outputs = sorted(done - 1 for done in self.cohorts.reports if done - 1 in steps[:-1])
            for stop in steps if mortal else [*outputs, steps[-1]]:
                rows = slice(first - steps.start, stop + 1 - steps.start)
                self._take(first, Rates(np.ascontiguousarray(rates.each[:, rows]), rates.arrival[rows], None))
                yield (first := stop + 1)

    def _nonlinear(self) -> Iterator[int]:
        """The explicit midpoint rule in the size."""
        for step in range(self.cohorts.steps):
            trial = self._state[0].copy(), self._state[1].copy()
            self._advance(trial, step, self._rates_in(trial, step), 0.5)
            if (culled := self.cohorts.culled(step)) is not None:
                _cull(trial, culled[0] / 2)
            self._take(step, self._rates_in(trial, step))
            yield step + 1

    def _rates_in(self, state: tuple[Floats, Floats], step: int) -> Rates:
        rates = self._rates(self.averages.during, step, state[0].sum(), state[1].sum())
        if rates.pair is None:
            return rates
        alive = state[0][: rates.pair.shape[1]]
        return Rates(rates.each, rates.arrival + alive @ rates.pair[0] @ alive / 2, None)

    def _take(self, step: int, rates: Rates) -> None:
        if (culled := self.cohorts.culled(step)) is None:
            self._advance(self._state, step, rates, 1.0)
        for chances in culled or ():
            self._advance(self._state, step, rates, 0.5)
            _cull(self._state, chances)

    def _advance(self, state: tuple[Floats, Floats], first: int, rates: Rates, share: float) -> None:
        steps, population = slice(first, first + len(rates.arrival)), self.population
        model = population.mean_litter, population.fission, population.has_newborns
        if share not in self._fates:
            fates = self._fates[share] = np.empty((FATES, self._steady.each.shape[1]))
            if fates.size:
                fates_by_age(self._steady.each * (share * self._durations[0]), *model[:2], fates)
        (alive, pairs), place, durations = state, self._steady.place - first, self._durations[steps] * share
        advance(
            alive, pairs, rates.each, self._fates[share], place, rates.arrival, durations, self._counts[steps], *model
        )


def _cull(state: tuple[Floats, Floats], chances: Floats) -> None:
    for counts in state:
        counts[: len(chances)] *= 1 - chances[: len(counts)]
