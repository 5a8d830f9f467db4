"""Advance the closure under one step's rates, on one window of levels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from agegrid import lanes
from agegrid.arrays import Floats, Ints, starts
from agegrid.grid.averages import Rates
from agegrid.grid.events import ARRIVAL, DOUBLET, NOBODY, SINGLET, Event
from agegrid.grid.window import NEGLIGIBLE, Window
from agegrid.solvers.closure import integration
from agegrid.solvers.closure.fluxes import EVEN, IS_BEREAVED, LEAVES, STAYS
from agegrid.solvers.closure.parts import Part, divide
from agegrid.solvers.closure.state import State
from agegrid.team import Team

_VALUES_PER_THREAD = 4000
_VALUES_BETWEEN_RETURNS = 6e7
_WITHIN_TWINS = 2  # the rate after BIRTH and DEATH: of pair births within one pair of twins

# A rate, a class, and what becomes of the unit. Events that differ only in their litter share one.
_Flux = tuple[int, int, int]


@dataclass
class _Wiring:
    """What stays the same while the window and the events do."""

    window: Window
    events: list[Event]
    fluxes: Ints
    weights: Floats
    flux_of_event: Ints
    parts: list[Part]


@dataclass
class Stepper:
    events: list[Event]  # with classes in place of kinds
    class_sizes: Ints
    top: float  # births beyond this size are lost
    accuracy: float  # of one Runge-Kutta step; 0 for the series
    team: Team
    step: float = math.inf  # the last Runge-Kutta step
    evaluations: int = 0  # of the last call
    _wiring: _Wiring | None = None

    def advance(self, state: State, rates: Rates, duration: float) -> tuple[State, float, bool]:
        """Returns the new state, the time still to go, and whether the window must be widened first."""
        levels, rows = len(state.window), sum(map(len, state.systems))
        unit_rates, shapes, fastest = self._rates(state, rates)
        by_class = [unit_rates[:, state.site_class == group] for group in range(len(self.class_sizes))]
        highest = [each.max(axis=1, initial=0.0) for each in by_class]
        threads = min(self.team.size, -(-levels // lanes.LANES), 1 + levels * rows // _VALUES_PER_THREAD)
        wiring = self._wired(state, [each.any(axis=1).tolist() for each in highest], threads)
        for flux, weight in zip(wiring.fluxes, wiring.weights, strict=True):
            rate, group = flux[:2].tolist()
            fastest += state.order * weight * highest[group][rate]
            flux[EVEN] = (by_class[group][rate] == highest[group][rate]).all()
        orders, handed_rows = _layout(state)
        wiring.parts[0].links.events[:, integration.HANDED] = wiring.flux_of_event * handed_rows  # they share it

        sizes = state.window.counts @ self.class_sizes
        error_weight = (1 + sizes / max(abs(state.systems[-1][0]) @ sizes, 1e-12)) / 2  # the mean counts relatively
        by_level, values = np.array([rates.arrival, fastest, error_weight]), np.concatenate(state.systems)
        contracted = len(state.tuples) if len(shapes) else state.tuples.start[state.order]
        stages, stable = (
            (integration.RUNGE_KUTTA, integration.RUNGE_KUTTA_STEP)
            if self.accuracy
            else (integration.SERIES, integration.SERIES_STEP)
        )
        evaluations = _VALUES_BETWEEN_RETURNS / (lanes.width_for(levels) * rows * (1 + 4 * len(shapes)))
        allowed = np.array([self.accuracy or np.inf, 1000 * NEGLIGIBLE, evaluations, stable])
        model = state.rows, orders, state.overall_profile(), wiring.fluxes, wiring.weights, stages, allowed
        fluxes, passed = wiring.parts[0].links.exits.shape[1], sum(len(part.border.given) for part in wiring.parts)
        shared = lanes.zeros(2, passed, fluxes * handed_rows), lanes.zeros(2, -(-levels // lanes.LANES), 8)

        def advance_part(member: int, gate: Ints) -> tuple[int, list[float]]:
            part, clock = wiring.parts[member], np.array([duration, self.step, 0.0, 0.0])
            count, width = part.levels.stop - part.levels.start, part.links.ways.shape[1]
            states = lanes.zeros(4, rows, width)
            handed = lanes.zeros(fluxes, handed_rows, lanes.width_for(width + len(part.border.taken)))
            states[0, :, :count] = values[:, part.levels]
            rated = (lanes.widened(each[..., part.levels]) for each in (unit_rates, shapes, by_level))
            work = [lanes.zeros(*shape, width) for shape in ((3, contracted + 2), (len(state.site_class),), (4,))]
            own = part.links, part.border, count, *rated, states, handed, handed.reshape(-1, handed.shape[2]), *work
            arguments: tuple[Any, ...] = gate, *model, *own, *shared, clock
            status = integration.advance(*arguments)
            values[:, part.levels] = states[0, :, :count]
            return status, clock.tolist()

        status, (remaining, self.step, lost, evaluations) = self.team.run(threads, advance_part)
        self.evaluations = int(evaluations)
        systems = [values[first : first + len(rho)] for first, rho in zip(orders[:, 1], state.systems, strict=True)]
        return state.with_systems(systems, lost), remaining, status == integration.LEAKING

    def _rates(self, state: State, rates: Rates) -> tuple[Floats, Floats, Floats]:
        """Rates as [rate, site, level]; pair births as terms of rank one; and a bound on their total."""
        cohort, kind = state.sites.cohort[state.in_use], state.sites.kind[state.in_use]
        cohort, levels = cohort - cohort[:1], len(state.window)
        unit_rates = state.sites.unit_rates(rates.each, state.in_use).swapaxes(1, 2)
        if rates.pair is None or not len(cohort):
            return unit_rates, np.zeros((0, len(cohort) + 1, levels)), np.zeros(levels)
        within = rates.pair[:, cohort, cohort].T
        values, vectors = np.linalg.eigh(rates.pair)
        strongest = np.argsort(-abs(values), axis=1)
        values, vectors = (
            np.take_along_axis(values, strongest, 1),
            np.take_along_axis(vectors, strongest[:, None], 2),
        )
        kept = np.count_nonzero((abs(values) > max(1e-14, 0.01 * self.accuracy) * abs(values[:, :1])).any(axis=0))
        shapes = vectors[:, cohort, :kept] * np.sqrt(abs(values[:, None, :kept])) * (1.0 + kind)[:, None]
        shapes = np.concatenate((shapes, np.sign(values[:, None, :kept])), axis=1).T
        size = state.window.counts @ self.class_sizes
        return (
            np.concatenate((unit_rates, within[None])),
            shapes,
            rates.pair.max(axis=(1, 2)) * size * (size - 1) / 2,
        )

    def _wired(self, state: State, happens: list[list[bool]], threads: int) -> _Wiring:
        """For the events whose rate, happens[class][rate], is not zero in this step."""
        events = [*self.events]
        if len(happens[0]) > _WITHIN_TWINS and DOUBLET in state.class_kind:
            events.append(Event(-1, 1.0, DOUBLET, DOUBLET, SINGLET, 1))  # the last of the rates
        events = [event for event in events if event.rate == ARRIVAL or happens[event.kind][event.rate]]
        last = self._wiring
        if last and last.window is state.window and last.events == events and len(last.parts) == threads:
            return last
        fluxes: dict[_Flux, float] = {}
        for event in (event for event in events if event.rate != ARRIVAL):
            fluxes[_flux(event)] = fluxes.get(_flux(event), 0.0) + event.weight
        breeding = {_flux(event) for event in events if event.newborns}
        table = np.array([(*flux, flux in breeding, 0) for flux in fluxes], dtype=np.int64).reshape(-1, 5)
        flux_of = [len(fluxes) if event.rate == ARRIVAL else list(fluxes).index(_flux(event)) for event in events]
        weights = np.array(list(fluxes.values()), dtype=float)
        parts = divide(state, events, flux_of, self.class_sizes, self.top, threads)
        self._wiring = _Wiring(state.window, events, table, weights, np.array(flux_of, dtype=np.int64), parts)
        return self._wiring


def _layout(state: State) -> tuple[Ints, int]:
    """For each system: its order, its first row, and the first of its fluxes by cell. Also the rows of a flux."""
    cells, firsts = state.sites.cells, starts(np.array([len(rho) for rho in state.systems]))
    local = firsts if cells == 1 else firsts[-1] + starts(cells * state.tuples.start[list(state.orders)])
    return np.column_stack((state.orders, firsts[:-1], local[:-1])), int(local[-1])


def _flux(event: Event) -> _Flux:
    outcome = LEAVES if event.becomes == NOBODY else STAYS if event.becomes == event.kind else IS_BEREAVED
    return event.rate, event.kind, outcome
