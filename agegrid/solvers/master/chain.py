"""The master equation dP/dt = A(t) P on a window of levels, and two ways to advance it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.compiled import leaf_kernel
from agegrid.grid.events import ARRIVAL, BIRTH, DEATH, Event, change_in_counts
from agegrid.grid.level_rates import LevelRates
from agegrid.grid.poisson import jump_chances
from agegrid.grid.window import Window
from agegrid.solvers.master.banded import factorise, substitute

# The L-stable, stiffly accurate SDIRK method of order 4 of Hairer and Wanner, with its error estimate.
_DIAGONAL = 1 / 4
_STAGES = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_ERROR_WEIGHTS = _STAGES[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])


@leaf_kernel
def _uniformise(
    term: Floats,
    other: Floats,
    total: Floats,
    chances: Floats,
    stays: Floats,
    moves: Floats,
    sources: Ints,
    exits: Floats,
) -> None:
    for chance in chances:
        for level in range(len(total)):
            total[level] += chance * term[level]
            other[level] = stays[level] * term[level] if abs(term[level]) > 1e-250 else 0.0  # underflow is slow
        for event in range(len(moves)):
            for level in range(len(total) - 2):
                other[level] += moves[event, level] * term[sources[event, level]]
        for sink in range(2):
            flow = 0.0
            for level in range(len(total) - 2):
                flow += exits[sink, level] * term[level]
            other[len(total) - 2 + sink] += flow
        term, other = other, term


class Chain:
    """A vector has the window's levels, then what leaked through its margin, then what passed the top."""

    def __init__(
        self, case: Case, events: list[Event], sizes: Ints, window: Window, top: float, occupied: Bools | bool
    ) -> None:
        self.case, self.events, self.window, self.occupied = case, events, window, occupied
        changes = np.array([change_in_counts(event, len(sizes)) for event in events]).reshape(-1, 1, len(sizes))
        shape = len(events), len(window)
        self.targets = window.find((window.counts + changes).reshape(-1, len(sizes))).reshape(shape)
        self.sources = window.find((window.counts - changes).reshape(-1, len(sizes))).reshape(shape)
        over = (window.counts + changes) @ sizes > top
        self._exits = np.array([(self.targets < 0) & ~over, over], dtype=float)
        self._constant: Floats | None = None

    def rates(self, time: float, instant: bool = False) -> Floats:
        """[event, level]. At an `instant`, such as an output time, a rate may be infinite."""
        if self._constant is not None:
            return self._constant
        population, counts = self.case.population, self.window.counts
        levels = LevelRates(self.case, counts, time, None)
        levels.occupied = None if instant else self.occupied
        each = {
            BIRTH: levels.mean_in_time(population.birth, 1),
            DEATH: levels.mean_in_time(population.death, 1),
        }
        if any(event.rate == ARRIVAL for event in self.events):
            each[ARRIVAL] = (
                levels.mean_in_time(population.immigration, 0)
                + levels.mean_in_time(population.pair_birth, 2) * levels.pairs
            )
        rates = np.zeros((len(self.events), len(counts)))
        for row, event in zip(rates, self.events, strict=True):
            row[:] = event.weight * each[event.rate] * (1 if event.rate == ARRIVAL else counts[:, event.kind])
        if not (population.uses("t") or instant):
            self._constant = rates
        return rates

    def exact(self, vector: Floats, duration: float) -> Floats:
        """The exponential of constant rates, by uniformisation: positive, and precise far into the tails."""
        rates = self.rates(0.0)
        fastest = float(rates.sum(axis=0).max()) * (1 + 1e-12) + 1e-300
        moves = np.take_along_axis(rates, self.sources, axis=1) * (self.sources >= 0) / fastest
        exits, stays = (self._exits * rates).sum(axis=1) / fastest, np.append(1 - rates.sum(axis=0) / fastest, [1, 1])
        total = np.zeros(len(vector))
        chances, sources = (
            jump_chances(fastest * duration, 1e-24),
            np.maximum(self.sources, 0).astype(np.uint64),
        )
        _uniformise(vector.copy(), np.empty(len(vector)), total, chances, stays, moves, sources, exits)
        return total

    def implicit(self, vector: Floats, start: float, duration: float) -> tuple[Floats, Floats]:
        """One step that stiffness does not limit, and an estimate of its error."""
        slopes, weight, rates = np.zeros((len(_STAGES), len(vector))), _DIAGONAL * duration, None
        for stage, row in enumerate(_STAGES):
            # A hair early, so that a jump in the rates at the step's end belongs to the next step.
            if (now := self.rates(start + duration * row.sum() * (1 - 1e-12))) is not rates:
                rates, solve = now, self._inverse(now, weight)
            known = vector + duration * row[:stage] @ slopes[:stage]
            value = solve(known)
            slopes[stage] = (value - known) / weight
        return value, solve(duration * _ERROR_WEIGHTS @ slopes)

    def _inverse(self, rates: Floats, weight: float) -> Callable[[Floats], Floats]:
        """Of 1 - weight A."""
        below, above = self._bandwidths
        band, exits = np.zeros((len(self.window), below + above + 1)), weight * (self._exits * rates).sum(axis=1)
        factorise(rates, self.targets, weight, above, band)

        def solve(known: Floats) -> Floats:
            values = known.copy()
            substitute(band, above, values)
            values[-2:] += exits @ values[:-2]
            return values

        return solve

    @cached_property
    def _bandwidths(self) -> tuple[int, int]:
        jumps = np.where(self.targets >= 0, self.targets - np.arange(len(self.window)), 0)
        return int(jumps.max(initial=0)), -int(jumps.min(initial=0))
