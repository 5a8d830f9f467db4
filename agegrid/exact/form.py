"""An exact answer to a case, with a bound on its own error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agegrid.arrays import Floats, padded

Fields = dict[str, Floats]

# The relative error that no comparison of two rules can show: probed rates, cut tails and rounding.
FLOOR = 1e-10
# A field with more values than this is left out.
MOST_VALUES = 5_000_000


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """`fields` has a result's names and shapes. `errors` bounds the absolute error of each field."""

    name: str
    fields: dict[str, Floats]
    errors: dict[str, float]


def _largest(values: Floats) -> float:
    return float(np.max(abs(values), initial=0, where=np.isfinite(values)))


def bounded(name: str, fields: Fields, errors: dict[str, float] | None = None) -> ClosedForm:
    """A form whose error is the floor, plus any that is given."""
    errors = {key: (errors or {}).get(key, 0) + FLOOR * _largest(field) for key, field in fields.items()}
    if "probability" in fields:
        fields = fields | {"extinction": fields["probability"][:, 0]}
        errors["extinction"] = errors["probability"]
    return ClosedForm(name, fields, errors)


def compared(name: str, rough: Fields, fine: Fields) -> ClosedForm:
    """The finer of two evaluations. Its error is taken as four times their largest difference."""

    def gap(first: Floats, second: Floats) -> float:
        shape = tuple(map(max, first.shape, second.shape))
        with np.errstate(invalid="ignore"):
            return 4 * _largest(padded(first, shape) - padded(second, shape))

    both = {key: field for key, field in fine.items() if key in rough}
    return bounded(name, both, {key: gap(rough[key], field) for key, field in both.items()})


def by_quadrature(name: str, evaluate: Callable[[int], Fields]) -> ClosedForm:
    """A form from Gauss rules of two orders."""
    return compared(name, evaluate(9), evaluate(12))
