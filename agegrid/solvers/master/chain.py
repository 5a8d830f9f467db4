"""The master equation dP/dt = A(t) P on a window of levels, and two ways to advance it."""

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.compiled import leaf_kernel
from agegrid.grid.events import ARRIVAL, BIRTH, DEATH, Event, change_in_counts
from agegrid.grid.level_rates import LevelRates
from agegrid.grid.poisson import jump_chances
from agegrid.grid.window import Window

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
    term: Floats, other: Floats, total: Floats, chances: Floats, stays: Floats, moves: Floats, sources: Ints
) -> None:
    for chance in chances:
        for level in range(len(total)):
            total[level] += chance * term[level]
            other[level] = stays[level] * term[level]
        for event in range(len(moves)):
            for level in range(len(total) - 2):
                other[level] += moves[event, level] * term[sources[event, level]]
        for sink in (len(total) - 2, len(total) - 1):
            flow = 0.0
            for level in range(len(total) - 2):
                flow += stays[(sink - len(total) + 3) * len(total) + level] * term[level]
            other[sink] += flow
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
        exits = np.pad((self._exits * rates).sum(axis=1) / fastest, ((0, 0), (0, 2)))
        stays = np.concatenate((1 - rates.sum(axis=0) / fastest, [1, 1], exits.ravel()))
        total = np.zeros(len(vector))
        chances, sources = (
            jump_chances(fastest * duration, 1e-24),
            np.maximum(self.sources, 0).astype(np.uint64),
        )
        _uniformise(vector.copy(), np.empty(len(vector)), total, chances, stays, moves, sources)
        return total

    def implicit(self, vector: Floats, start: float, duration: float) -> tuple[Floats, Floats]:
        """One step that stiffness does not limit, and an estimate of its error."""
        slopes, weight = np.zeros((len(_STAGES), len(vector))), _DIAGONAL * duration
        for stage, row in enumerate(_STAGES):
            # A hair early, so that a jump in the rates at the step's end belongs to the next step.
            rates = self.rates(start + duration * row.sum() * (1 - 1e-12))
            known = vector + duration * row @ slopes
            value = self._solve(rates, weight, known)
            slopes[stage] = (value - known) / weight
        return value, self._solve(rates, weight, duration * _ERROR_WEIGHTS @ slopes)

    def _solve(self, rates: Floats, weight: float, known: Floats) -> Floats:
        """(1 - weight A)^-1 known. The matrix is banded, because events change the counts by little."""
        from scipy.linalg import solve_banded

        level = np.arange(len(self.window))
        jumps = np.where(self.targets >= 0, self.targets - level, 0)
        below, above = max(1, jumps.max(initial=0)), max(1, -jumps.min(initial=0))
        band = np.zeros((below + above + 1, len(level)))
        band[above] = 1 + weight * rates.sum(axis=0)
        for jump, flow in zip(jumps, weight * rates * (self.targets >= 0), strict=True):
            band[above + jump, level] -= flow
        inside = solve_banded((below, above), band, known[:-2], overwrite_ab=True, check_finite=False)
        return np.append(inside, known[-2:] + weight * (self._exits * rates).sum(axis=1) @ inside)
