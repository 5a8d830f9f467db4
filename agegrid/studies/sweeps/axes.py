"""The keys that a sweep varies, and their values."""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from agegrid.case.validation import plain
from agegrid.errors import CaseError, bad_value, show

MOST_POINTS = 100_000
MOST_KEYS = 12


@dataclass(frozen=True)
class Axis:
    key: str
    values: list[Any]

    @property
    def dimension(self) -> str:
        """A name that CF allows, and that works as a keyword in `sel`."""
        return re.sub(r"\W", "_", self.key)

    def coordinate(self) -> xr.Variable:
        about = {"long_name": self.key}
        if _are_numbers(self.values):
            return xr.Variable(self.dimension, np.array(self.values), about | {"units": "1"})
        return xr.Variable(self.dimension, np.array(list(map(_label, self.values)), dtype=object), about)


def read_axes(vary: Mapping[str, Iterable[Any]]) -> list[Axis]:
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= MOST_KEYS:
        raise CaseError(f'a sweep varies 1 to {MOST_KEYS} keys, each with its values: {{"parameters.K": [3, 4]}}.')
    axes = [_axis(str(key), values) for key, values in vary.items()]
    check_size(math.prod(len(axis.values) for axis in axes))
    for first, second in itertools.permutations(axes, 2):
        if second.key.startswith(first.key + ".") or first.dimension == second.dimension:
            raise CaseError(f"{first.key} and {second.key} overlap. Vary only one of them.")
    return axes


def check_size(points: float) -> None:
    if points > MOST_POINTS:
        raise CaseError(f"a sweep may have {MOST_POINTS:,} points at most. Vary fewer keys, or take fewer values.")


def _axis(key: str, given: Iterable[Any]) -> Axis:
    if isinstance(given, str | Mapping) or not np.iterable(given):
        raise bad_value(key, given, "expected a list of values to vary it over, such as [3, 4, 5].")
    given = given.values if isinstance(given, xr.DataArray) else given
    values = plain(list(itertools.islice(given, MOST_POINTS + 1)))
    if not values:
        raise bad_value(key, values, "there are no values to vary it over. Give some, such as 3,4,5.")
    numeric = _are_numbers(values)
    label, count = Counter(values if numeric else map(_label, values)).most_common(1)[0]
    if count > 1:
        raise bad_value(key, values, f"{show(label)} is there more than once. Give each value once.")
    if numeric and values != sorted(values, reverse=True):  # CF wants a coordinate to be monotonic
        values.sort()
    return Axis(key, values)


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) is float or (type(value) is int and abs(value) < 2**63) for value in values)


def _label(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "default" if value is None else value
    return show(value) if callable(value) else json.dumps(value, ensure_ascii=False, default=show)
