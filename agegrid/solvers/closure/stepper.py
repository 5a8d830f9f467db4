"""Advance the closure under one step's rates, on one window of levels."""

import math
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, Ints
from agegrid.grid.averages import Rates
from agegrid.grid.events import ARRIVAL, DOUBLET, NOBODY, SINGLET, Event, change_in_counts
from agegrid.grid.window import NEGLIGIBLE
from agegrid.solvers.closure import kernels
from agegrid.solvers.closure.state import State
from agegrid.team import Team

_WIDEST_TILE = 64
_VALUES_PER_THREAD = 1200
_VALUES_BETWEEN_RETURNS = 2e7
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
        levels, rows = len(state.window), sum(map(len, state.systems))
        tiles = 2 * math.ceil(levels / (2 * _WIDEST_TILE)) if levels > 8 else 1
        width, members = (
            4 * math.ceil(levels / (4 * tiles)),
            min(tiles, 1 + levels * rows // _VALUES_PER_THREAD),
        )

        def tiled(values: Floats) -> Floats:
            full = np.zeros((*values.shape[:-1], tiles * width))
            full[..., :levels] = values
            return np.ascontiguousarray(np.moveaxis(full.reshape(*values.shape[:-1], tiles, width), -2, 0))

        unit_rates, shapes, fastest = self._rates(state, rates)
        fluxes, flux_weights, events, event_weights, active = self._active(state, unit_rates)
        count = len(fluxes) + bool((events[:, kernels.FLUX] == len(fluxes)).any())
        for (rate, group, _), weight in zip(fluxes, flux_weights, strict=True):
            fastest += state.order * weight * unit_rates[rate, state.site_class == group].max(axis=0)
        sizes = state.window.counts @ self.class_sizes
        by_level = np.zeros((3 + 2 * count, levels))
        by_level[:3] = rates.arrival, fastest, (1 + sizes / max(abs(state.systems[-1][0]) @ sizes, 1e-12)) / 2
        sources = np.full((len(events), tiles * width), -1)
        for index, event in enumerate(active):
            change, flux = change_in_counts(event, len(self.class_sizes)), events[index, kernels.FLUX]
            sources[index, :levels] = state.window.find(state.window.counts - change)
            leaves = event.weight * (state.window.find(state.window.counts + change) < 0)
            by_level[3 + 2 * flux] += leaves * (sizes + change @ self.class_sizes <= self.top)
            by_level[4 + 2 * flux] += leaves
        sources = np.where(sources < 0, tiles * width, sources)
        sources = (sources // width * rows * width + sources % width).reshape(-1, tiles, width).swapaxes(0, 1)

        states, handed = np.zeros((4, tiles, rows, width)), np.zeros((count, tiles + 1, rows, width))
        states[0] = tiled(np.vstack(state.systems))
        orders = np.array([[1, 0], [state.order, len(state.systems[0])]][: len(state.systems)])
        ways = np.array([state.ways, 1 / np.where(state.ways > 0, state.ways, np.inf)])
        allowed = np.array(
            [
                self.accuracy or np.inf,
                1000 * NEGLIGIBLE,
                _VALUES_BETWEEN_RETURNS / (levels * rows * max(1, len(shapes))),
            ]
        )
        clock, threads = np.array([duration, self.step, 0.0, 0.0]), self.team.size
        status = self.team.run(
            members,
            kernels.advance,
            *(state.rows, orders, state.site_class, state.overall_profile()),
            *(fluxes, flux_weights, events, event_weights, sources.astype(np.uint64, order="C")),
            *(
                tiled(unit_rates),
                tiled(shapes),
                tiled(by_level),
                tiled(state.window.counts.T.astype(float)),
                tiled(ways),
            ),
            *(_RUNGE_KUTTA if self.accuracy else _TAYLOR, allowed),
            *(
                states,
                states.reshape(4, tiles, -1),
                handed,
                handed.reshape(count, (tiles + 1) * rows * width),
            ),
            np.zeros((threads, 3, len(state.tuples) + 1, width)),
            np.zeros((threads, 2 + len(self.class_sizes), width)),
            np.zeros((threads, len(state.site_class), width)),
            *(np.zeros((2, tiles, 8)), np.zeros((tiles, width)), clock),
        )
        self.step, self.evaluations = clock[kernels.STEP], int(clock[kernels.EVALUATIONS])
        values = states[0].swapaxes(0, 1).reshape(rows, -1)[:, :levels]
        systems = np.split(values, orders[1:, 1])
        return (
            state.with_systems(systems, clock[kernels.LOST]),
            clock[kernels.REMAINING],
            status == kernels.LEAKING,
        )

    def _rates(self, state: State, rates: Rates) -> tuple[Floats, Floats, Floats]:
        """Rates as [rate, site, level]; pair births as terms of rank one; and a bound on their total."""
        cohort, kind = state.sites.cohort[state.in_use], state.sites.kind[state.in_use]
        cohort, levels = cohort - cohort[:1], len(state.window)
        unit_rates = rates.each[:, :, cohort].swapaxes(1, 2)
        if rates.pair is None or not len(cohort):
            return unit_rates, np.zeros((0, len(cohort) + 1, levels)), np.zeros(levels)
        within = rates.pair[:, cohort, cohort].T * (kind == DOUBLET)[:, None]
        values, vectors = np.linalg.eigh(rates.pair)
        strongest = np.argsort(-abs(values), axis=1)
        values, vectors = (
            np.take_along_axis(values, strongest, 1),
            np.take_along_axis(vectors, strongest[:, None], 2),
        )
        kept = np.count_nonzero(
            (abs(values) > max(1e-14, 0.01 * self.accuracy) * abs(values[:, :1])).any(axis=0)
        )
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
        newest = len(state.site_class) - 1 - (DOUBLET in state.class_kind)
        table = [
            [
                len(fluxes) if event.rate == ARRIVAL else list(fluxes).index(_flux(event)),
                newest + event.newborn_kind,
                event.newborns,
            ]
            for event in active
        ]
        as_table = (np.array(rows, dtype=np.int64).reshape(-1, 3) for rows in (list(fluxes), table))
        weights = (
            np.array(list(fluxes.values()), dtype=float),
            np.array([event.weight for event in active], dtype=float),
        )
        return next(as_table), weights[0], next(as_table), weights[1], active


def _flux(event: Event) -> tuple[int, int, int]:
    outcome = (
        kernels.LEAVES
        if event.becomes == NOBODY
        else kernels.STAYS
        if event.becomes == event.kind
        else kernels.IS_BEREAVED
    )
    return event.rate, event.kind, outcome
