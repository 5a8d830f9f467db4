"""Advance the closure through one grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from agegrid.arrays import Ints
from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.grid.averages import Averages, Rates
from agegrid.grid.cohorts import Cohorts
from agegrid.grid.events import NOBODY, SINGLET, Event, list_events, unit_sizes
from agegrid.grid.motion import Motion
from agegrid.grid.shuffle import placing, survivors_moves
from agegrid.grid.window import Window
from agegrid.results.variables import Fields
from agegrid.solvers.closure.state import State, initial_state
from agegrid.solvers.closure.stepper import Stepper
from agegrid.solvers.closure.transfer import transfer
from agegrid.solvers.observables import needs_pairs, observe
from agegrid.team import Team

JUVENILE, ADULT = 0, 1
_MARGIN, _MARGIN_SHARE = 4, 0.06
# A stretch with fewer evaluated values than this costs less than moving the window does.
_CHEAP_VALUES = 400_000
_USUAL_EVALUATIONS = 100  # of one stretch


class Unstable(Refusal):
    """The closure's values have grown without bound."""


@dataclass(frozen=True)
class Effort:
    """One stretch of a run."""

    time: float  # at its end
    duration: float
    evaluations: int
    levels: int
    sites: int


@dataclass
class March:
    case: Case
    cohorts: Cohorts
    order: int
    maturity: float | None  # the age that parts juveniles from adults, if levels count them
    top: float
    accuracy: float
    team: Team
    report: Callable[[Effort], None]
    usual_window: Window | None  # the widest that was cheap, which spares later runs the search for it
    _boldness: int = 1  # multiplies the window's margin
    _cheap_window: Window | None = None  # is kept until probability reaches its edge

    def __iter__(self) -> Iterator[tuple[int, Fields]]:
        """The variables at each output time that this grid serves, with that time's index."""
        case, cohorts, sites = self.case, self.cohorts, self.cohorts.sites
        class_kind = np.arange(len(unit_sizes(case.population))) if self.maturity is None else np.array([SINGLET] * 2)
        self._sizes, self._averages = unit_sizes(case.population)[class_kind], Averages(case, cohorts)
        self._stepper = Stepper(self._events(), self._sizes, self.top, self.accuracy, self.team)
        site_class = self._classes(slice(sites.before(cohorts.founder_count)), 0)
        state = self._first_windowed(initial_state(case.population.founders, sites, site_class, class_kind, self.order))
        self._motion = Motion(case, cohorts) if cohorts.cells else None
        if self._motion:
            state = state.moved(placing(sites, cohorts.founder_count, self._motion.start))
        for step in range(cohorts.steps + 1):
            if step in cohorts.reports:
                shown = state.on(
                    Window(state.window.counts[state.occupied() | (state.systems[-1][0] == state.systems[-1][0].max())])
                )
                snapshot = shown.snapshot(needs_pairs(case))
                yield (
                    cohorts.reports[step],
                    observe(case, cohorts, self._averages, step, snapshot, shown.chart),
                )
            if step < cohorts.steps:
                state = self._step(state, step)

    def _first_windowed(self, state: State) -> State:
        usual = self.usual_window
        if usual is None or _USUAL_EVALUATIONS * len(usual) * len(state.tuples) >= _CHEAP_VALUES:
            return self._rewindowed(state)
        if (usual.find(state.window.counts) < 0).any():  # it had moved on from the founders
            return self._rewindowed(state)
        self._cheap_window = usual
        return state.on(usual)

    def _events(self) -> list[Event]:
        events = list_events(self.case.population)
        if self.maturity is None:
            return events
        own = [event for event in events if event.kind != NOBODY]
        return events + [
            event._replace(kind=ADULT, becomes=NOBODY if event.becomes == NOBODY else ADULT) for event in own
        ]

    def _classes(self, sites: slice, step: int) -> Ints:
        """A cohort counts as adult from the step in which its middle comes of age."""
        cohorts = self.cohorts
        if self.maturity is None:
            return cohorts.sites.kind[sites]
        cohort = cohorts.sites.cohort[sites]
        age = cohorts.times[step : step + 2].mean() - (cohorts.earliest[cohort] + cohorts.latest[cohort]) / 2
        return np.where(age >= self.maturity * (1 - 1e-9), ADULT, JUVENILE)

    def _step(self, state: State, step: int) -> State:
        cohorts, sites = self.cohorts, self.cohorts.sites
        if self.maturity is not None:
            state = transfer(state, 1.0 * (self._classes(state.in_use, step) == ADULT), JUVENILE, ADULT)
        opened = slice(state.in_use.stop, sites.before(cohorts.count_after(step + 1)))
        state = state.resited(self._spent_sites(state), sites.kind[opened])
        start, stop = cohorts.times[step : step + 2]
        if self._motion:
            state = self._move(state, self._motion, self._motion.before(step), step, start)
        midway, at_end = cohorts.culled(step) or (np.zeros(0), np.zeros(0))
        for end, chances in (((start + stop) / 2, midway), (stop, at_end))[not midway.any() :]:
            state, start = self._advance(state, partial(self._rates, step), end - start, end), end
            for group in range(len(self._sizes) if chances.any() else 0):
                state = transfer(state, chances[sites.cohort[state.in_use]], group, None)
        if self._motion and step + 1 in cohorts.reports:
            state = self._move(state, self._motion, self._motion.closing(step + 1), step, stop)
        return state

    def _move(self, state: State, motion: Motion, halves: range, step: int, time: float) -> State:
        hazard, kernels = survivors_moves(self.cohorts.sites, motion.moves(halves), self.cohorts.count_after(step + 1))
        if motion.habitat.absorbs and hazard.any():
            state = self._advance(
                state, lambda now: Rates.of_deaths(hazard[now.oldest :], len(now.window)), 1.0, time, 0.0
            )
        return state.moved(kernels)

    def _rates(self, step: int, state: State) -> Rates:
        occupied = state.occupied() if self.case.population.uses("singlets", "doublets") else True
        return self._averages.tamed(step, state.kind_counts, state.oldest, occupied)

    def _advance(
        self, state: State, rates_of: Callable[[State], Rates], remaining: float, end: float, pace: float = 1.0
    ) -> State:
        """Up to the time `end`. At a `pace` of 0, no real time passes."""
        widenings, rates = 0, None
        while remaining > 0:
            if rates is None:
                state = state if state.window is self._cheap_window else self._rewindowed(state, 1 << widenings)
                rates = rates_of(state)
            state, left, leaking = self._stepper.advance(state, rates, remaining)
            rates, widenings = None if leaking else rates, widenings + 1 if left == remaining and leaking else 0
            evaluations, levels = self._stepper.evaluations, len(state.window)
            self._pace_window(state.window, evaluations * levels * len(state.tuples), leaking)
            self.report(
                Effort(end - pace * left, pace * (remaining - left), evaluations, levels, len(state.site_class))
            )
            if not abs(state.systems[-1][0]).sum() < 3 or widenings > 12:
                raise Unstable(f"the closure of order {self.order} went unstable at t = {end - pace * left:.4g}.")
            remaining = left
        return state

    def _pace_window(self, window: Window, values: int, leaking: bool) -> None:
        """Wide margins where levels are cheap, and narrow ones where they are dear."""
        self._cheap_window = window if values < _CHEAP_VALUES and not leaking else None
        if self._cheap_window is window and len(window) > len(self.usual_window or ()):
            self.usual_window = window
        if leaking and values < _CHEAP_VALUES / 2:
            self._boldness *= 4 if len(self._sizes) == 1 else 2
        elif values > 4 * _CHEAP_VALUES or not leaking:
            self._boldness = max(1, self._boldness // 2)

    def _rewindowed(self, state: State, boldness: int = 1) -> State:
        """Follow the levels that hold probability, with a margin for it to spread into."""
        kept = state.occupied() & (state.window.counts @ self._sizes <= self.top)
        kept[np.argmin(state.window.counts @ self._sizes)] |= not kept.any()
        margin = _MARGIN * self.case.population.largest_litter * max(boldness, self._boldness)
        window = Window(state.window.counts[kept]).widened(margin, _MARGIN_SHARE, self._sizes, self.top)
        return state if np.array_equal(window.counts, state.window.counts) else state.on(window)

    def _spent_sites(self, state: State) -> int:
        """How many of the oldest sites hold too few to matter, so that a long run keeps a bounded number."""
        held = abs(state.moments(state.tuples.of_size(1), 0)).sum(axis=1)
        count = int(held.cumsum().searchsorted(1e-3 * self.accuracy * min(1.0, held.sum()), side="right"))
        cohort = self.cohorts.sites.cohort[state.in_use]
        # Whole cohorts go, and each class that they had must remain.
        count = min(count, len(held) - 1)
        while count > 0 and (
            cohort[count] == cohort[count - 1] or not {*state.site_class[:count]} <= {*state.site_class[count:]}
        ):
            count -= 1
        return max(count, 0)
