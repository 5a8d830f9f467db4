"""Advance the full hierarchy through one grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from agegrid.arrays import Bools
from agegrid.case.case import Case
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.motion import Motion
from agegrid.grid.packed import Levels
from agegrid.grid.shuffle import placing, survivors_moves
from agegrid.results.variables import Fields
from agegrid.solvers.hierarchy.blocks import Blocks
from agegrid.solvers.hierarchy.state import State
from agegrid.solvers.hierarchy.stepper import Stepper
from agegrid.solvers.observables import needs_pairs, observe
from agegrid.team import Team


@dataclass
class March:
    case: Case
    cohorts: Cohorts
    levels: Levels
    splits: list[int]  # where the sites are split in two, at first and as the run goes on
    tail: float  # of each step's series
    team: Team
    report: Callable[[float], None]  # is told of each step's states

    def __iter__(self) -> Iterator[tuple[int, Fields]]:
        """The variables at each output time that this grid serves, with that time's index."""
        case, cohorts, sites = self.case, self.cohorts, self.cohorts.sites
        founders = case.population.founders
        averages, limits = (
            Averages(case, cohorts),
            (sites.before(cohorts.founder_count), founders.size_range[1]),
        )
        layouts = (
            Blocks(self.levels, sites, limits, split, stop)
            for split, stop in zip(self.splits, [*self.splits[1:], len(sites.kind)], strict=True)
        )
        state, stepper = State.initial(next(layouts), limits[0], founders), None
        if motion := Motion(case, cohorts) if cohorts.cells else None:
            state.move(placing(sites, cohorts.founder_count, motion.start))
        for step in range(cohorts.steps + 1):
            if step in cohorts.reports:
                snapshot = state.snapshot(needs_pairs(case))
                yield cohorts.reports[step], observe(case, cohorts, averages, step, snapshot, state.chart)
            if step == cohorts.steps:
                return
            in_use = sites.before(cohorts.count_after(step + 1))
            if in_use > state.blocks.stop:
                stepper = None  # frees its memory first
                state = state.regrouped(next(layouts))
            stepper = stepper or Stepper(case.population, state, self.tail, self.team, self.report)
            stepper.open_sites(in_use)
            if motion:
                self._move(stepper, motion, motion.before(step), step)
            rates = averages.tamed(step, self.levels.counts, occupied=self._occupied(state))
            stepper.freeze(rates)
            duration = cohorts.times[step + 1] - cohorts.times[step]
            midway, at_end = cohorts.culled(step) or (None, None)
            if midway is not None and midway.any():
                stepper.advance(duration / 2)
                state.cull(midway[sites.cohort[:in_use]])
                duration /= 2
            stepper.advance(duration)
            if at_end is not None:
                state.cull(at_end[sites.cohort[:in_use]])
            if motion and step + 1 in cohorts.reports:
                self._move(stepper, motion, motion.closing(step + 1), step)

    def _move(self, stepper: Stepper, motion: Motion, halves: range, step: int) -> None:
        hazard, kernels = survivors_moves(self.cohorts.sites, motion.moves(halves), self.cohorts.count_after(step + 1))
        if motion.habitat.absorbs and hazard.any():
            stepper.freeze(Rates.of_deaths(hazard, len(self.levels)))
            stepper.advance(1.0, reported=False)
        stepper.state.move(kernels)

    def _occupied(self, state: State) -> Bools | bool:
        """The survey follows sizes only, so which mixes of singlets and twins occur is read from the state."""
        return state.snapshot(False).probability > 0 if self.case.population.uses("singlets", "doublets") else True
