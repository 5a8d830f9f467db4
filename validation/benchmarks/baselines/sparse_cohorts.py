"""The cohort scheme on SciPy sparse matrices, for one newborn founder that ages under a capacity.

A state is a sorted row of `capacity` slots. A slot holds 0 if it is empty, 1 for the founder, and 2 + k for
someone born in step k. In colexicographic order the states that a step can reach come first, so each step
works on a prefix, and coarse grids reuse the states of finer ones.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Over all the steps, this stays far below any tolerance that is asked of this baseline.
_POISSON_TAIL = 1e-11


class States:
    def __init__(self, capacity: int, steps: int) -> None:
        self.capacity, symbols = capacity, steps + 2
        slots = np.arange(capacity)[:, None]
        self._binomials = np.rint(special.comb(np.arange(symbols) + slots, slots + 1)).astype(np.int64)
        rows = np.arange(symbols)[:, None]
        for width in range(1, capacity):
            counts = [math.comb(last + width, width) for last in range(symbols)]
            rows = np.column_stack(
                (np.concatenate([rows[:count] for count in counts]), np.repeat(np.arange(symbols), counts))
            )
        possible = (rows == 1).sum(axis=1) <= 1  # there is only one founder
        self._places = (np.cumsum(possible) - 1).astype(np.int32)
        self.rows = rows = rows[possible]
        self.sizes = (rows > 0).sum(axis=1)
        # A death empties its slot, which moves to the front. A birth drops the first slot, an empty one.
        after_death = [self._rank(np.delete(rows, slot, axis=1), 1) for slot in range(capacity)]
        self.after_death = self._places[np.column_stack(after_death)]
        self._before_newborn = self._rank(rows[:, 1:], 0)

    def _rank(self, columns: Ints, first_slot: int) -> Ints:
        return self._binomials[first_slot + np.arange(columns.shape[1]), columns].sum(axis=1)

    def reached(self, symbol: int) -> int:
        """How many states use no later symbol than this."""
        return int(self._places[math.comb(symbol + self.capacity, self.capacity) - 1]) + 1

    def after_birth(self, symbol: int) -> NDArray[np.int32]:
        return self._places[self._before_newborn[: self.reached(symbol)] + self._binomials[-1, symbol]]


def _advance(states: States, chances: Floats, step: int, width: float) -> Floats:
    """One step by uniformisation, with the rates of its middle."""
    count, capacity = states.reached(step + 2), states.capacity
    ages = width * np.concatenate(([0, step + 0.5], np.arange(step, 0, -1), [1 / 3]))
    rows = states.rows[:count]
    deaths = (0.2 * ages)[rows]
    births = (1.5 * ages * np.exp(-ages / 2))[rows].sum(axis=1) * (1 - states.sizes[:count] / capacity)
    leaving = births + deaths.sum(axis=1)
    fastest = leaving.max()
    # Every column has equally many entries, so the matrix is laid out directly, with no sorting.
    values = np.column_stack((deaths, births, fastest - leaving))
    targets = np.column_stack(
        (states.after_death[:count], states.after_birth(step + 2), np.arange(count, dtype=np.int32))
    )
    starts = np.arange(count + 1, dtype=np.int32) * (capacity + 2)
    jumps = sparse.csc_array((values.ravel(), targets.ravel(), starts), shape=(count, count))
    term = np.pad(chances, (0, count - len(chances))) * math.exp(-fastest * width)
    total = term.copy()
    for order in itertools.count(1):
        term = jumps @ term
        term *= width / order
        total += term
        if order > fastest * width and term.sum() < _POISSON_TAIL:
            break
    return total


def on_one_grid(states: States, end: int, steps_per_unit: int) -> Floats:
    """P(n, t) as [time, n], at t = 0, 1, ..., end."""
    history = [chances := np.array([0.0, 1.0])]
    for step in range(end * steps_per_unit):
        chances = _advance(states, chances, step, 1 / steps_per_unit)
        if (step + 1) % steps_per_unit == 0:
            history.append(chances)
    return np.array([np.bincount(states.sizes[: len(row)], row, states.capacity + 1) for row in history])


def size_distribution(capacity: int, end: int, tolerance: float) -> Floats:
    """P(n, t), extrapolated over 1, 2, 3, ... steps per unit time until two extrapolants agree."""
    tables: list[Floats] = []
    # Listing the states costs little beside the steps, and this many serve most tolerances.
    room, previous = 4, np.inf
    states = States(capacity, end * room)
    for grids in itertools.count(1):
        if grids > room:
            states = States(capacity, end * (room := grids))
        tables.append(on_one_grid(states, end, grids))
        # The error is a series in h², h³, h⁴, ...
        powers = np.array([0, *range(2, grids + 1)])
        weights = np.linalg.inv((1 / np.arange(1, grids + 1))[:, None] ** powers)[0]
        extrapolant = np.tensordot(weights, tables, 1)
        if abs(extrapolant - previous).max() <= tolerance:
            break
        previous = extrapolant
    return extrapolant
