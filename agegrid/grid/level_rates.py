"""Evaluate rates in many levels at once, and report a bad value only where the population can be."""

from collections.abc import Callable

import numpy as np

from agegrid.arrays import Bools, Floats, Ints
from agegrid.case.case import Case
from agegrid.grid.cells import Cells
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
        self.kept: dict[
            Rate, dict[tuple[float, ...], Floats]
        ] = {}  # means that others have worked out for these levels

    @property
    def pairs(self) -> Floats:
        return (self._size * (self._size - self._whole) / 2)[:, 0]

    def factors(self, rate: Rate) -> Floats | None:
        """[level, term]: what multiplies each of a rate's factors in age. None unless it has such, all sound."""
        if rate not in self._factors:
            self._factors[rate] = None
            if rate.variables == ("a",):
                self._factors[rate] = (self._size > 0).astype(np.float64)
            elif rate.terms is not None:
                shape = len(self._size), len(self._times)
                values = np.empty((len(rate.terms), *shape))
                for row, (factor, _) in zip(values, rate.terms, strict=True):
                    row[:] = factor(**self._variables, t=self._times)
                if (sound := if_sound(np.where(self._size > 0, values, 0.0))) is not None:
                    self._factors[rate] = (sound @ self._weights).T
        return self._factors[rate]

    def cell_factors(self, rate: Rate, cells: Cells) -> Floats | None:
        """`factors` of a rate that depends on position: [level, term, cell]."""
        if rate not in self._factors:
            self._factors[rate], point = None, self._spread(cells, {"t": self._times})
            values = [np.array(factor(**point), ndmin=point["n"].ndim) for factor, _ in rate.terms or ()]
            values = [np.where(point["n"] > 0, each, 0.0) if len(each) > 1 else each for each in values]
            if values and all(if_sound(each) is not None for each in values):
                shape = len(self._size), len(self._times), len(cells)
                means = [self._weights @ np.broadcast_to(cells.means(each), shape) for each in values]
                self._factors[rate] = np.stack(means, axis=1) * (self._size > 0)[..., None]
        return self._factors[rate]

    def by_cell(self, rate: Rate, cells: Cells, point: dict[str, Floats], occupied: Bools | bool | None) -> Floats:
        """[level, point, cell]: a rate's mean over each cell, at some ages and times."""
        spread, needed = self._spread(cells, point), self._size > 0
        values = np.array(rate(**spread), ndmin=spread["n"].ndim)
        if if_sound(values) is None and occupied is None:
            values = np.where(values >= 0, values, 0.0)
        elif if_sound(values) is None:
            reached = self._reached(needed, occupied).reshape(spread["n"].shape)
            values = np.array(rate.checked(reached, **spread), ndmin=values.ndim)
        shape = len(needed), len(point["t"]), len(cells)
        return np.where(needed[..., None], np.broadcast_to(cells.means(values), shape), 0.0)

    def _spread(self, cells: Cells, point: dict[str, Floats]) -> dict[str, Floats]:
        """Every variable, shaped to broadcast to [level, point, node along x, node along y]."""
        variables = self._variables | {name: values[None] for name, values in point.items()}
        return {
            name: each.reshape(each.shape + (1,) * len(cells.shape)) for name, each in variables.items()
        } | cells.nodes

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
        reached = self._reached(needed, self.occupied)
        return np.atleast_2d(rate.checked(bool(reached.any()) if rows is None else reached[rows], **point))

    def _reached(self, needed: Bools, occupied: Bools | bool | None) -> Bools:
        reached = needed & np.reshape(occupied is not None and occupied, (-1, 1))
        return np.asarray(reached & (self.case.survey.reach.can_occur(self._size, self.start) if self._whole else True))
