"""The [space] section and the keys that go with it, turned into a habitat and the result's cells."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agegrid.arrays import Floats
from agegrid.case.schema import Settings, as_number
from agegrid.errors import bad_value, suggest
from agegrid.model.habitat import AXES, Habitat
from agegrid.model.rate import Rate, RateSource

MOST_CELLS = 1 << 22
# The result's cells along each axis, by dimension: without pair densities, and with them.
_USUAL_CELLS = {1: (40, 20), 2: (20, 8)}

# Reads the rate under a key, in these variables.
RateReader = Callable[[str, RateSource, Sequence[str]], Rate]


def read_habitat(settings: Settings, read_rate: RateReader) -> Habitat | None:
    space = settings.space
    if space.x is None:
        given = {f"space.{name}": getattr(space, name) for name in sorted(space.model_fields_set)}
        given |= {"initial.position": settings.initial.position, "grid.cells": settings.grid.cells}
        for key, value in given.items():
            if value is not None:
                raise bad_value(key, value, "this needs a habitat. Under [space], set x = [low, high].")
        return None
    ranges = tuple((ends[0], ends[1]) for ends in (space.x, space.y) if ends is not None)
    for axis, (low, high) in zip(AXES, ranges, strict=False):
        if not high - low > 1e-9 * max(abs(low), abs(high), 1e-90):
            raise bad_value(f"space.{axis}", [low, high], "expected [low, high], with low clearly below high.")
    diffusion = read_rate("space.diffusion", space.diffusion, ["a"])
    if not diffusion.variables:
        diffusion.checked()
    drift = (0.0,) * len(ranges) if space.drift == 0 else _per_axis("space.drift", space.drift, ranges, "[vx, vy]")
    return Habitat(ranges, space.boundary, diffusion, drift, _start(settings, ranges, read_rate))


def _per_axis(key: str, value: float | list[float], ranges: Sequence[object], form: str) -> tuple[float, ...]:
    numbers = tuple(value) if isinstance(value, list) else (value,)
    if len(numbers) == len(ranges):
        return numbers
    if len(ranges) == 1:
        raise bad_value(key, value, "the habitat has one dimension. Give one number, or set space.y.")
    raise bad_value(key, value, f"the habitat has two dimensions. Give {form}.")


def _start(
    settings: Settings, ranges: Sequence[tuple[float, float]], read_rate: RateReader
) -> tuple[float, ...] | Rate:
    position = settings.initial.position
    if position is None or isinstance(position, dict):
        formula = _density_formula({"density": 1.0} if position is None else position)
        return read_rate("initial.position.density", formula, AXES[: len(ranges)])
    point = _per_axis("initial.position", position, ranges, "[x, y]")
    for axis, value, (low, high) in zip(AXES, point, ranges, strict=False):
        where = f"space.{axis} = [{low:g}, {high:g}]"
        if not low <= value <= high:
            raise bad_value("initial.position", position, f"this is outside the habitat, {where}. Move it inside.")
        if settings.space.boundary == "absorbing" and value in (low, high):
            raise bad_value("initial.position", position, f"this is on a lethal edge of {where}. Move it inside.")
    return point


def _density_formula(table: dict[str, Any]) -> RateSource:
    for name in table.keys() - {"density"}:
        raise bad_value(f"initial.position.{name}", table[name], f"there is no such key. {suggest(name, ['density'])}")
    formula = table.get("density")
    if isinstance(formula, str) or callable(formula):
        return formula
    try:
        return as_number(formula)
    except ValueError:
        raise bad_value("initial.position", table, 'expected { density = "formula" }.') from None


def cell_edges(settings: Settings, habitat: Habitat | None) -> tuple[Floats, ...]:
    """The edges of the result's cells along each axis of space."""
    if habitat is None:
        return ()
    dimensions, given = len(habitat.ranges), settings.grid.cells
    counts = given or _USUAL_CELLS[dimensions][settings.output.pairs]
    counts = counts if isinstance(counts, list) else [counts] * dimensions
    if len(counts) != dimensions:
        raise bad_value("grid.cells", given, "give one number, or one for each axis of space.")
    if math.prod(counts) > MOST_CELLS:
        raise bad_value("grid.cells", given, f"this makes more than {MOST_CELLS:,} cells. Ask for fewer.")
    return tuple(np.linspace(*ends, count + 1) for ends, count in zip(habitat.ranges, counts, strict=True))
