"""Advance the closure under one step's rates, on one window of levels."""

import math
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, Ints, starts
from agegrid.grid.averages import Rates
from agegrid.grid.events import ARRIVAL, DOUBLET, NOBODY, SINGLET, Event, change_in_counts
from agegrid.grid.window import NEGLIGIBLE
from agegrid.lanes import LANES, tiled, untiled
from agegrid.solvers.closure import kernels
from agegrid.solvers.closure.state import State
from agegrid.team import Team

_VALUES_PER_THREAD = 2500
_VALUES_BETWEEN_RETURNS = 3e7
_WITHIN_TWINS = 2  # the rate after BIRTH and DEATH: of pair births within one pair of twins

_RUNGE_KUTTA = np.array([[1 / 2, 1 / 6, 1 / 6], [1 / 2, 1 / 3, 0], [1, 1 / 3, -1 / 3], [0, 1 / 6, 1 / 6]])
# Where nothing is closed the system is linear, and the exponential's series gives it to rounding.
_TAYLOR = np.column_stack((1 / np.arange(22, 0, -1).clip(2), np.zeros(22), np.zeros(22)))
_TAYLOR[-1, 1] = 1


@dataclass
class Stepper:
    events: list[Event]  # with classes in place of kinds
    class_sizes: Ints
    top: float  # births beyond this size are lost
    accuracy: float  # of one Runge-Kutta step; 0 for the series
    team: Team
    step: float = math.inf  # the last Runge-Kutta step
    evaluations: int = 0  # of the last call

    def advance(self, state: State, rates: Rates, duration: float) -> tuple[State, float, bool]:
        """Returns the new state, the time still to go, and whether the window must be widened first."""
        levels, rows, threads = len(state.window), sum(map(len, state.systems)), self.team.size
        unit_rates, shapes, fastest = self._rates(state, rates)
        orders, handed_rows = _layout(state)
        fluxes, flux_weights, events, event_weights, active = self._active(state, unit_rates)
        tiles, flux_count = -(-levels // LANES), len(fluxes) + any(event.rate == ARRIVAL for event in active)
        for (rate, group, _, _), weight in zip(fluxes, flux_weights, strict=True):
            fastest += state.order * weight * unit_rates[rate, state.site_class == group].max(axis=0)
        sizes = state.window.counts @ self.class_sizes
        by_level = np.zeros((kernels.EXITS + 2 * flux_count, levels))
        error_weight = (1 + sizes / max(abs(state.systems[-1][0]) @ sizes, 1e-12)) / 2  # the mean counts relatively
        by_level[: kernels.EXITS] = rates.arrival, fastest, error_weight
        sources = np.full((len(events), tiles * LANES), -1)
        for source, event, flux in zip(sources, active, events[:, kernels.FLUX], strict=True):
            change = change_in_counts(event, len(self.class_sizes))
            source[:levels] = state.window.find(state.window.counts - change)
            source[source < 0] = tiles * LANES
            source[:] = (source // LANES * flux_count + flux) * handed_rows * LANES + source % LANES
            leaves = event.weight * (state.window.find(state.window.counts + change) < 0)
            by_level[kernels.EXITS + 2 * flux] += leaves * (sizes + change @ self.class_sizes <= self.top)
            by_level[kernels.EXITS + 2 * flux + 1] += leaves

        states, handed = np.zeros((tiles, 4, rows, LANES)), np.zeros((tiles + 1, flux_count, handed_rows, LANES))
        states[:, 0] = tiled(np.vstack(state.systems))
        ways = np.array([state.ways, 1 / np.where(state.ways > 0, state.ways, np.inf)])
        evaluations = _VALUES_BETWEEN_RETURNS / (levels * rows * (1 + 2 * len(shapes)))
        allowed = np.array([self.accuracy or np.inf, 1000 * NEGLIGIBLE, evaluations])
        clock = np.array([duration, self.step, 0.0, 0.0])
        status = self.team.run(
            min(tiles, 1 + levels * rows // _VALUES_PER_THREAD),
            kernels.advance,
            *(state.rows, orders, state.site_class, state.overall_profile()),
            *(fluxes, flux_weights, events, event_weights, sources.reshape(-1, tiles, LANES).swapaxes(0, 1).copy()),
            *map(tiled, (unit_rates, shapes, by_level, state.window.counts.T.astype(float), ways)),
            *(_RUNGE_KUTTA if self.accuracy else _TAYLOR, allowed, states, handed, handed.reshape(-1)),
            np.zeros((threads, 3, len(state.tuples) + 2, LANES)),
            np.zeros((threads, len(state.site_class), LANES)),
            np.zeros((threads, len(self.class_sizes), LANES)),
            *(np.zeros((2, tiles, 8)), np.zeros((tiles, LANES)), clock),
        )
        self.step, self.evaluations = clock[kernels.STEP], int(clock[kernels.EVALUATIONS])
        systems = np.split(untiled(states[:, 0], levels), orders[1:, 1])
        return state.with_systems(systems, clock[kernels.LOST]), clock[kernels.REMAINING], status == kernels.LEAKING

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

    def _active(self, state: State, unit_rates: Floats) -> tuple[Ints, Floats, Ints, Floats, list[Event]]:
        """The fluxes that are not zero in this step, and the events that they feed."""
        events = [*self.events]
        if len(unit_rates) > _WITHIN_TWINS and DOUBLET in state.class_kind:
            events.append(Event(-1, 1.0, DOUBLET, DOUBLET, SINGLET, 1))  # the last of the rates
        fluxes: dict[tuple[int, int, int], float] = {}
        active = []
        for event in events:
            if event.rate == ARRIVAL or unit_rates[event.rate, state.site_class == event.kind].any():
                active.append(event)
            if event in active and event.rate != ARRIVAL:
                fluxes[_flux(event)] = fluxes.get(_flux(event), 0.0) + event.weight
        breeding = {_flux(event) for event in active if event.newborns}
        table = [
            [
                len(fluxes) if event.rate == ARRIVAL else list(fluxes).index(_flux(event)),
                event.newborn_kind,
                event.newborns,
            ]
            for event in active
        ]
        flux_table = np.array([(*flux, flux in breeding) for flux in fluxes], dtype=np.int64).reshape(-1, 4)
        weights = (
            np.array(list(fluxes.values()), dtype=float),
            np.array([event.weight for event in active], dtype=float),
        )
        return flux_table, weights[0], np.array(table, dtype=np.int64).reshape(-1, 3), weights[1], active


def _layout(state: State) -> tuple[Ints, int]:
    """For each system: its order, its first row, and the first of its fluxes by cell. Also the rows of a flux."""
    cells, firsts = state.sites.cells, starts(np.array([len(rho) for rho in state.systems]))
    local = firsts if cells == 1 else firsts[-1] + starts(cells * state.tuples.start[list(state.orders)])
    return np.column_stack((state.orders, firsts[:-1], local[:-1])), int(local[-1])


def _flux(event: Event) -> tuple[int, int, int]:
    outcome = (
        kernels.LEAVES
        if event.becomes == NOBODY
        else kernels.STAYS
        if event.becomes == event.kind
        else kernels.IS_BEREAVED
    )
    return event.rate, event.kind, outcome
