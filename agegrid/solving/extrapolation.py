"""Richardson extrapolation over close grids, with an error estimate that checks the convergence.

Removing 0, 1, 2, ... terms of the error gives several sequences of values. Each is judged by its last two
changes and by the order that they show, not the order hoped for. The one with the least error wins, so a
table that does not converge falls back to plain refinement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats

FEWEST_GRIDS = 3
_SLOWEST_ORDER = 0.6
_SAFETY, _SAFETY_IF_IRREGULAR, _SAFETY_IF_GRADED = 2.0, 3.0, 5.0
# One more term removed is not believed to gain more than this, so a change that is small by luck cannot fool us.
_GREATEST_GAIN = 25.0
_STEADY_TERMS, _LEAST_FACTOR = 4, 0.4


@dataclass(frozen=True)
class Extrapolation:
    """Weights on the grids' values."""

    value: Floats
    changes: Floats  # two rows; the error is the larger of what they give
    terms_removed: int

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """The best value and its estimated error, from values whose first axis is the grid."""
        offsets = values - values[-1]  # so that equal values stay exactly equal
        error = abs(np.tensordot(self.changes, offsets, axes=1)).max(axis=0)
        rounding = 4e-15 * abs(self.value).sum() * abs(values[-1])
        return values[-1] + np.tensordot(self.value, offsets, axes=1), error + rounding


def weights(steps: Floats, last: int, terms: int, powers: Sequence[float]) -> Floats:
    """Weights that remove some terms of the error, using the grids up to `last`."""
    used = slice(last - terms, last + 1)
    system = (steps[used] / steps[last]) ** np.array([0.0, *powers[:terms]])[:, None]
    result = np.zeros(len(steps))
    result[used] = np.linalg.solve(system, np.eye(terms + 1)[0])
    return result


def observed_order(steps: Floats, ratio: float) -> float:
    """The p for which changes of h^p between three steps are in this ratio."""
    orders = np.linspace(0.05, 24, 480)
    values = (steps / steps[-1]) ** orders[:, None]
    return float(np.interp(ratio, (values[:, 0] - values[:, 1]) / (values[:, 1] - values[:, 2]), orders))


class Table:
    def __init__(
        self, refinements: Sequence[int], powers: Sequence[float], regular: bool, graded: bool = False
    ) -> None:
        """`graded` grids have terms that no series holds, so their high orders are not believed."""
        self.graded = graded
        self.steps, self.powers, self.regular = 1 / np.array(refinements, dtype=float), powers, regular
        self._sequences = list(self._list_sequences())

    def _list_sequences(self) -> Iterator[tuple[int, Floats, Floats, float, float]]:
        """For each number of terms: the last three weights, their steps, their order, and the gain to expect."""
        last = len(self.steps) - 1
        for terms in range(1 + min(last, len(self.powers) - 1, 6) if self.regular else min(2, last - 1)):
            ends = range(last - 2, last + 1)
            rows = np.array([weights(self.steps, end, min(end, terms), self.powers) for end in ends])
            if terms <= last - 2:
                steps = np.array([np.exp(np.log(self.steps[end - terms : end + 1]).mean()) for end in ends])
                order = self.powers[terms] if self.regular else min(2.0, self.powers[0])
                gain = float(-np.diff(steps**order)[0] / -np.diff(steps**order)[1])
                yield terms, rows, steps, order, gain
            elif terms == last:
                yield terms, rows, self.steps[-3:], self.powers[terms - 1], _GREATEST_GAIN / (3 if self.graded else 1)

    def best(self, values: Floats) -> Extrapolation:
        """The most accurate extrapolation of these values, whose first axis is the grid."""
        offsets = (values - values[-1]).reshape(len(values), -1)
        fractional = any(power % 1 for power in self.powers)
        safety = _SAFETY if self.regular and not fractional else _SAFETY_IF_IRREGULAR
        safety = _SAFETY_IF_GRADED if self.graded else safety
        options = []
        for terms, rows, steps, order, gain in self._sequences:
            changes = np.diff(rows, axis=0)
            earlier, later = abs(changes @ offsets).max(axis=1, initial=0.0)
            order = min(order, max(_SLOWEST_ORDER, observed_order(steps, earlier / max(later, 1e-300))))
            order = min(order, 3.0) if self.graded else order
            factor = safety / ((steps[1] / steps[2]) ** order - 1)
            if terms == len(self.steps) - 1 >= _STEADY_TERMS and safety == _SAFETY:
                # The last change is the error before it. A long table that keeps gaining is believed to gain again.
                factor = min(factor, max(_LEAST_FACTOR, 6 * later / max(earlier, 1e-300)))
            changes *= factor * np.array([[1 / gain], [1.0]])
            options.append((factor * max(earlier / gain, later), Extrapolation(rows[2], changes, terms)))
        return min(options, key=lambda option: option[0])[1]
