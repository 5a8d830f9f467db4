"""The `meanfield` method: the McKendrick-von Foerster equation along its characteristics.

    dX/dt + dX/da = -mu X,    X(0, t) = immigration + litter * integral of beta X

In fission the parent is lost too. Rates that use the size get the mean size (Gurtin-MacCamy).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.case.case import Case
from agegrid.compiled import inner_kernel, leaf_kernel
from agegrid.errors import Refusal
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import BIRTH, DEATH, DOUBLET, unit_sizes
from agegrid.grid.mesh import Mesh, MeshStyle
from agegrid.grid.remap import Remap
from agegrid.results.variables import Fields, result_bytes
from agegrid.solvers.base import Cost, GridSolver, Workspace
from agegrid.solvers.observables import stacked

APPROXIMATION = (
    "The mean field puts the mean size into the rates (Gurtin-MacCamy), which is an approximation: "
    "its error estimate covers the grid, not the distance from the true mean."
)


@inner_kernel
def _mean_decay(exponent: float, decay: float) -> float:
    """The mean of exp(-exponent s) for s from 0 to 1, given exp(-exponent)."""
    if abs(exponent) > 0.02:
        return (1 - decay) / exponent
    return 1 - exponent / 2 * (1 - exponent / 3 * (1 - exponent / 4 * (1 - exponent / 5 * (1 - exponent / 6))))


@leaf_kernel
def _advance(
    alive: Floats,
    pairs: Floats,
    rates: Floats,
    arrivals: Floats,
    durations: Floats,
    counts: Ints,
    litter: float,
    fission: bool,
    newborns: bool,
) -> None:
    """Some steps, each exact for its frozen rates. The last cohort of each is open if there are `newborns`."""
    for step in range(len(durations)):
        duration, closed = durations[step], counts[step] - newborns
        birth, death = rates[BIRTH, step], rates[DEATH, step]
        loss = (death[closed] + fission * birth[closed]) * duration if newborns else 0.0
        # The open cohort's own growth, at which everyone born into it during the step is carried to its end.
        growth = litter * birth[closed] * duration - loss if newborns else 0.0
        grown, kept, born, twins = math.exp(growth), math.exp(-2 * loss), 0.0, 0.0
        for cohort in range(closed):
            if alive[cohort] > 0:
                own = (death[cohort] + fission * birth[cohort]) * duration
                decay, births = math.exp(-own), litter * birth[cohort] * duration * alive[cohort]
                born += births * (
                    grown * _mean_decay(own + growth, decay / grown)
                    if own + growth > 0
                    else decay * _mean_decay(-own - growth, grown / decay)
                )
                if pairs.size:
                    twins += births * (
                        decay * _mean_decay(2 * loss - own, kept / decay)
                        if own < 2 * loss
                        else kept * _mean_decay(own - 2 * loss, decay / max(kept, 1e-300))
                    )
                    pairs[cohort] *= decay * decay
                alive[cohort] = alive[cohort] * decay if alive[cohort] * decay > 1e-290 else 0.0
        if newborns:
            before = alive[closed]
            alive[closed] = before * grown + born + arrivals[step] * duration * grown * _mean_decay(growth, 1 / grown)
            if pairs.size:  # the open cohort's own litters, by the trapezoidal rule
                twins += litter * birth[closed] * duration * (before * kept + alive[closed]) / 2
                pairs[closed] = min(pairs[closed] * kept + twins / 2, alive[closed] / 2)


class MeanMarch:
    """Expected individuals, and pairs of twins, in each cohort of one grid."""

    def __init__(self, case: Case, cohorts: Cohorts, report: Callable[[int], None] = lambda _: None) -> None:
        self.case, self.cohorts, self.population, self.report = case, cohorts, case.population, report
        self.averages, sites = Averages(case, cohorts), cohorts.sites
        units = sites.initial.copy()
        units[sites.drawn] *= self.population.founders.count
        self.alive = np.bincount(sites.cohort, units * unit_sizes(self.population)[sites.kind], len(cohorts)).astype(
            float
        )
        self.pairs = (
            np.bincount(sites.cohort, units * (sites.kind == DOUBLET), len(cohorts)).astype(float)
            if self.population.has_twins
            else np.zeros(0)
        )
        self._counts = np.minimum(len(cohorts), cohorts.founder_count + 1 + np.arange(cohorts.steps))
        self._durations = np.diff(cohorts.times)

    def __iter__(self) -> Iterator[int]:
        """Pauses after each number of steps that ends at an output time."""
        if 0 in self.cohorts.reports:
            yield 0
        stretches = self._nonlinear() if self.population.interacts else self._linear()
        for done in stretches:
            if not self.alive.sum() < 1e290:
                raise Refusal(
                    f"the mean overflows by t = {self.cohorts.times[done]:.4g}. Lower time.end, or add crowding."
                )
            self.report(done)
            if done in self.cohorts.reports:
                yield done

    def _linear(self) -> Iterator[int]:
        mortal = self.population.max_age <= self.population.oldest(self.case.end)
        for steps, rates in self.averages.tables():
            first = steps.start
            for stop in (
                steps if mortal else [*(step for step in steps[:-1] if step + 1 in self.cohorts.reports), steps[-1]]
            ):
                rows = slice(first - steps.start, stop + 1 - steps.start)
                self._take(first, Rates(np.ascontiguousarray(rates.each[:, rows]), rates.arrival[rows], None))
                yield (first := stop + 1)

    def _nonlinear(self) -> Iterator[int]:
        """The explicit midpoint rule in the size."""
        for step in range(self.cohorts.steps):
            start = self.alive.copy(), self.pairs.copy()
            self._advance(step, self._rates(self.averages.during, step), 0.5)
            if (culled := self.cohorts.culled(step)) is not None:
                self._cull(culled[0] / 2)
            rates = self._rates(self.averages.during, step)
            self.alive, self.pairs = start
            self._take(step, rates)
            yield step + 1

    def _rates(self, source: Callable[[int, Floats], Rates], step: int) -> Rates:
        size, doublets = self.alive.sum(), self.pairs.sum()
        # A coarse step can overshoot a size that nothing exceeds.
        scale = min(1.0, (self.case.survey.reach.largest or math.inf) / max(size, 1e-300))
        rates = source(step, scale * np.array([[max(0.0, size - 2 * doublets), doublets]]))
        if rates.pair is None:
            return rates
        alive = self.alive[: rates.pair.shape[1]]
        return Rates(rates.each, rates.arrival + alive @ rates.pair[0] @ alive / 2, None)

    def _take(self, step: int, rates: Rates) -> None:
        if (culled := self.cohorts.culled(step)) is None:
            return self._advance(step, rates, 1.0)
        for chances in culled:
            self._advance(step, rates, 0.5)
            self._cull(chances)
        return None

    def _advance(self, first: int, rates: Rates, share: float) -> None:
        steps, population = slice(first, first + len(rates.arrival)), self.population
        model = population.mean_litter, population.fission, population.has_newborns
        _advance(
            self.alive,
            self.pairs,
            rates.each,
            rates.arrival,
            self._durations[steps] * share,
            self._counts[steps],
            *model,
        )

    def _cull(self, chances: Floats) -> None:
        self.alive[: len(chances)] *= 1 - chances
        self.pairs[: len(chances)] *= 1 - chances[: len(self.pairs)]

    def fields(self, steps: int, remap: Remap) -> Fields:
        alive, pairs = self.alive[: remap.cohorts_count], self.pairs[: remap.cohorts_count]
        rates = self._rates(self.averages.after, steps)
        with np.errstate(invalid="ignore"):  # an infinite hazard where there is nobody
            flux = self.population.mean_litter * np.nansum(rates.each[BIRTH, 0] * alive) + rates.arrival[0]
        fields = {"mean": np.asarray(alive.sum()), "birth_flux": np.asarray(flux)}
        if not self.population.has_twins:
            return fields | {"density": remap.densities(alive)}
        singlets, doublets = remap.densities(np.array([np.maximum(alive - 2 * pairs, 0), pairs]))
        return fields | {
            "density": singlets + 2 * doublets,
            "singlet_density": singlets,
            "doublet_density": doublets,
        }


def mean_cost(case: Case, grids: list[Cohorts]) -> Cost:
    """Of a `MeanMarch` through each grid."""
    population, seconds = case.population, 0.0
    whole = any(rate.terms is None for rate in population.rates[:2])
    for grid in grids:
        slow_cells = grid.steps * (len(grid) if whole else np.count_nonzero(~grid.on_lattice))
        per_step = 3e-4 * population.interacts + 1.5e-4 * (
            population.uses("t") + math.isfinite(population.max_age) + 4 * whole
        )
        seconds += grid.steps * (per_step + 2e-8 * len(grid)) + 2e-6 * slow_cells + 1.5e-3 * len(grid.reports)
        seconds += 3e-7 * grid.steps * len(grid) ** 2 * population.pair_birth.uses("a")
    cohorts = max(map(len, grids))
    return Cost(
        cohorts,
        1500.0 * cohorts + 300.0 * cohorts**2 * population.pair_birth.uses("a") + 12 * result_bytes(case, 0),
        seconds,
    )


class MeanField(GridSolver):
    name = "meanfield"
    knows_sizes = False

    def __init__(self, case: Case, space: Workspace) -> None:
        super().__init__(case, space)
        self.mesh = Mesh(
            case,
            MeshStyle(cells=16, most_cells=4000, usual_steps=100, cost_power=1.5, explicit=case.population.interacts),
        )

    def cost(self, refinement: int) -> Cost:
        return mean_cost(self.case, self.mesh.grids(refinement))

    def run(self, refinement: int) -> Fields:
        by_time = {}
        for grid in self.mesh.grids(refinement):
            march = MeanMarch(self.case, grid, partial(self._report, grid.steps))
            for steps in march:
                by_time[grid.reports[steps]] = march.fields(steps, Remap(grid, steps, self.case.age_edges))
        return stacked(by_time)

    def _report(self, steps: int, done: int) -> None:
        self.space.progress(f"mean field, {steps} steps", (done / steps) ** 2)

    def attributes(self) -> dict[str, Any]:
        return {"approximation": APPROXIMATION} if self.case.population.interacts else {}
