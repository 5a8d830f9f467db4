"""Evaluate rates in many levels at once, and report a bad value only where the population can be."""

from collections.abc import Callable

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.grid.events import level_variables
from agegrid.model.rate import Rate

_VALUES_AT_ONCE = 1_000_000


def if_sound(values: Floats) -> Floats | None:
    return values if values.size == 0 or (values.min() >= 0 and values.max() < np.inf) else None


class LevelRates:
    """Levels with whole `counts` of each kind, or a mean field's real ones, during one interval."""

    occupied: Bools | bool | None = True  # where a bad rate is an error; None at an instant, where none is

    def __init__(self, case: Case, counts: Ints | Floats, start: float, times: tuple[Floats, Floats] | None) -> None:
        """`times` are nodes and weights for a mean over the interval."""
        self.case, self.counts, self.start = case, counts, start
        nodes: tuple[Floats, Floats] = times or (np.array([start]), np.ones(1))
        self._times, self._weights = nodes
        self._variables, self._whole = level_variables(counts), counts.dtype.kind == "i"
        self._size = self._variables["n"]
        self._factors: dict[Rate, Floats | None] = {}
        self._in_time: dict[Rate, Floats] = {}

    @property
    def pairs(self) -> Floats:
        return (self._size * (self._size - self._whole) / 2)[:, 0]

    def factors(self, rate: Rate) -> Floats | None:
        """[level, term]: what multiplies each of a rate's factors in age. None unless it has such, all sound."""
        if rate not in self._factors:
            self._factors[rate] = None
            if rate.terms is not None:
                shape = len(self._size), len(self._times)
                values = [np.broadcast_to(factor(**self._variables, t=self._times), shape) for factor, _ in rate.terms]
                if (sound := if_sound(np.where(self._size > 0, values, 0.0))) is not None:
                    self._factors[rate] = (sound @ self._weights).T
        return self._factors[rate]

    def mean_in_time(self, rate: Rate, fewest: int) -> Floats:
        if rate not in self._in_time or self.occupied is not True:
            means = self.mean(
                rate,
                fewest,
                {"t": self._times},
                lambda values: (values * self._weights).sum(1, keepdims=True),
            )
            if self.occupied is not True:
                return means[:, 0]
            self._in_time[rate] = means[:, 0]
        return self._in_time[rate]

    def mean(self, rate: Rate, fewest: int, point: dict[str, Floats], reduce: Callable[[Floats], Floats]) -> Floats:
        """One row of reduced values per level. The rate is 0 in levels of fewer than `fewest` individuals."""
        point = {name: values[None] for name, values in point.items()}
        needed = self._size >= (fewest if self._whole else 1e-300 * fewest)
        if not rate.uses(*self._variables):
            return np.where(needed, reduce(self._values(rate, point, needed, None)), 0.0)
        rows = np.flatnonzero(needed)
        at_once = max(1, _VALUES_AT_ONCE // max(1, *(values.size for values in point.values())))
        parts = []
        for first in range(0, max(1, len(rows)), at_once):
            batch = rows[first : first + at_once]
            levels = {name: values[batch] for name, values in self._variables.items()}
            parts.append(reduce(self._values(rate, point | levels, needed, batch)))
        means = np.zeros((len(needed), parts[0].shape[1]))
        means[rows] = np.concatenate(parts)
        return means

    def _values(self, rate: Rate, point: dict[str, Floats], needed: Bools, rows: Ints | None) -> Floats:
        values = np.atleast_2d(rate(**point))
        if if_sound(values) is not None:
            return values
        if self.occupied is None:
            return np.where(values >= 0, values, 0.0)
        reached = needed & np.reshape(self.occupied, (-1, 1))
        if self._whole:
            reached &= self.case.survey.reach.can_occur(self._size, self.start)
        return np.atleast_2d(rate.checked(bool(reached.any()) if rows is None else reached[rows], **point))
