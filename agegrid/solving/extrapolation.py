"""Richardson extrapolation over close grids, with an error estimate that checks the convergence.

Removing 0, 1, 2, ... terms of the error gives several sequences of values. Each is judged by its last two
changes and by the order that they show, not the order hoped for. The one with the least error wins, so a
table that does not converge falls back to plain refinement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from agegrid.arrays import Floats

FEWEST_GRIDS = 3
_SLOWEST_ORDER = 0.6
_SAFETY, _SAFETY_IF_IRREGULAR, _SAFETY_IF_GRADED = 2.0, 3.0, 5.0
# One more term removed is not believed to gain more than this, so a change that is small by luck cannot fool us.
_GREATEST_GAIN = 25.0
_VALUES_AT_ONCE = 20_000
_STEADY_TERMS, _LEAST_FACTOR = 4, 0.4


@dataclass(frozen=True)
class Extrapolation:
    """Weights on the grids' values."""

    value: Floats
    changes: Floats  # two rows; the error is the larger of what they give
    terms_removed: int

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """The best value and its estimated error, from values whose first axis is the grid."""
        last, shape = values[-1].reshape(-1), values.shape[1:]
        offsets = values[:-1].reshape(len(values) - 1, -1) - last  # so that equal values stay exactly equal
        error = abs(self.changes[:, :-1] @ offsets).max(axis=0) + 4e-15 * abs(self.value).sum() * abs(last)
        return (last + self.value[:-1] @ offsets).reshape(shape), error.reshape(shape)


def _weights(steps: Floats, powers: Sequence[float]) -> Floats:
    """[terms removed, last grid used, grid], by Brezinski's E-algorithm. Early grids remove as many as they can."""
    count = len(steps)
    # Each row has a combination's weights, and then what it leaves of each power.
    table = np.empty((len(powers) + 1, count, count + len(powers)))
    table[:, :, :count], table[0, :, count:] = np.eye(count), steps[:, None] ** np.array(powers)
    for done, (rows, following) in enumerate(pairwise(table)):
        finer, change, left = rows[done + 1 :], rows[done + 1 :] - rows[done:-1], count + done
        following[: done + 1] = rows[: done + 1]
        following[done + 1 :] = finer - change * (finer[:, left] / change[:, left])[:, None]
    return table[:, :, :count]


def _shown_order(steps: Sequence[float], ratio: float, highest: float) -> float:
    """The p, up to `highest`, for which changes of h^p between three steps are in this ratio."""
    coarse, middle = math.log(steps[0] / steps[2]), math.log(steps[1] / steps[2])
    low, high, order = min(_SLOWEST_ORDER, highest), highest, highest
    while high - low > 1e-3:
        below = math.expm1(coarse * order) / math.expm1(middle * order) - 1 < ratio
        low, high = (order, high) if below else (low, order)
        order = (low + high) / 2
    return order


class Table:
    def __init__(
        self,
        refinements: Sequence[int],
        powers: Sequence[float],
        regular: bool,
        graded: bool = False,
        stiff: bool = False,
    ) -> None:
        """`graded` grids have terms that no series holds, so their high orders are not believed.

        On `stiff` ones an individual meets several events in a step, and the series converges slowly.
        """
        self.graded, self.stiff = graded, stiff
        self.steps, self.powers, self.regular = 1 / np.array(refinements, dtype=float), powers, regular
        last = len(self.steps) - 1
        most = min(last, len(powers) - 1, 6) if regular else min(1, last - 2)
        self._terms = [terms for terms in range(most + 1) if terms != last - 1]
        rows = _weights(self.steps, powers[:most])[self._terms, -3:]
        self._values, self._changes = rows[:, 2], rows[:, 1:] - rows[:, :-1]
        self._sequences = [self._sequence(terms) for terms in self._terms]

    def _sequence(self, terms: int) -> tuple[list[float], float, float]:
        """The steps of the last three extrapolants with this many terms, their order, and the gain to expect."""
        steps = self.steps.tolist()
        if terms == len(steps) - 1:
            return steps[-3:], self.powers[terms - 1], _GREATEST_GAIN / (3 if self.graded else 1)
        ends = range(len(steps) - 2, len(steps) + 1)
        means = [math.prod(steps[end - terms - 1 : end]) ** (1 / (terms + 1)) for end in ends]
        order = self.powers[terms] if self.regular else min(2.0, self.powers[0])
        coarse, middle, fine = (mean**order for mean in means)
        return means, order, (coarse - middle) / (middle - fine)

    def best(self, values: Floats) -> Extrapolation:
        """The most accurate extrapolation of these values, whose first axis is the grid."""
        flat, largest = values.reshape(len(values), -1), np.zeros((len(self._changes), 2))
        for first in range(0, flat.shape[1], _VALUES_AT_ONCE):
            part = flat[:, first : first + _VALUES_AT_ONCE]
            largest = np.maximum(largest, abs(self._changes @ (part - part[-1])).max(axis=2))
        fractional = any(power % 1 for power in self.powers)
        safety = _SAFETY if self.regular and not (fractional or self.stiff) else _SAFETY_IF_IRREGULAR
        safety = _SAFETY_IF_GRADED if self.graded else safety
        options = []
        for terms, (steps, order, gain), (earlier, later) in zip(
            self._terms, self._sequences, largest.tolist(), strict=True
        ):
            order = _shown_order(steps, earlier / max(later, 1e-300), min(order, 3.0) if self.graded else order)
            factor = safety / ((steps[1] / steps[2]) ** order - 1)
            if terms == len(self.steps) - 1 >= _STEADY_TERMS and safety == _SAFETY:
                # The last change is the error before it. A long table that keeps gaining is believed to gain again.
                factor = min(factor, max(_LEAST_FACTOR, 6 * later / max(earlier, 1e-300)))
            options.append((factor * max(earlier / gain, later), factor, gain))
        best = min(range(len(options)), key=lambda index: options[index][0])
        _, factor, gain = options[best]
        changes = self._changes[best] * np.array([[factor / gain], [factor]])
        return Extrapolation(self._values[best], changes, self._terms[best])
