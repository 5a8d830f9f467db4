"""Turn a method's arrays into a dataset that follows the CF conventions."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from agegrid.arrays import Floats, padded
from agegrid.case.case import Case
from agegrid.model.habitat import AXES
from agegrid.results.contents import Array, Contents
from agegrid.results.variables import Fields, describe
from agegrid.version import FIRST_FORMAT, FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray as xr

_COUNTS = {
    "n": "population size",
    "singlets": "number of individuals without a twin",
    "doublets": "number of pairs of twins",
    "path": "sample path",
    "window": "window of ages",
}
# Singular, because xarray would turn a variable in "days" into a timedelta.
_UDUNITS = {
    "second": ("s", "sec"),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("wk",),
    "month": (),
    "year": ("y", "yr"),
}


def time_units(label: str | None, power: int) -> str:
    """The UDUNITS name of a power of the time unit. A label that UDUNITS lacks counts as a pure number."""
    word = (label or "").strip().lower()
    for unit, short in _UDUNITS.items():
        if power and (word in short or word.removesuffix("s") in (unit, *short)):
            return unit if power == 1 else f"{unit}{power}"
    return "1"


def build_dataset(case: Case, fields: Fields, attributes: Mapping[str, Any]) -> "xr.Dataset":
    return build_contents(case, fields, attributes).to_xarray()


def build_contents(case: Case, fields: Fields, attributes: Mapping[str, Any]) -> Contents:
    lengths: dict[str, int] = {}
    for name, values in fields.items():
        for dimension, length in zip(describe(name).dimensions_in(case), values.shape, strict=True):
            lengths[dimension] = max(length, lengths.get(dimension, 0))
    unit, variables = case.settings.time.unit, {}
    for name in sorted(fields, key=lambda name: name.endswith(("_error", "_stderr"))):
        variable = describe(name)
        dimensions = variable.dimensions_in(case)
        about = {"long_name": variable.meaning, "units": time_units(unit, -variable.per_time)}
        if axes := variable.cell_axes(fields[name]):
            about["cell_methods"] = " ".join(f"{dimensions[axis]}:" for axis in axes) + " mean"
        if dimensions != variable.dimensions:
            about["comment"] = "Also per unit length along each axis of position."
        if companions := [name + suffix for suffix in ("_error", "_stderr") if name + suffix in fields]:
            about["ancillary_variables"] = " ".join(companions)
        shape = tuple(lengths[dimension] for dimension in dimensions)
        variables[name] = Array(dimensions, np.asarray(padded(fields[name], shape)), about)

    coordinates = {"t": Array(("t",), case.times, {"long_name": "time", "units": time_units(unit, 1)})}
    for dimension, length in lengths.items():
        if dimension in _COUNTS:
            about = {"long_name": _COUNTS[dimension], "units": "1"}
            coordinates[dimension] = Array((dimension,), np.arange(length), about)
        elif dimension.startswith("age"):
            about = {"long_name": "age", "units": time_units(unit, 1)}
            about["comment"] = "Cells are [lo, hi). The last one also holds anyone older."
            coordinates[dimension], variables[f"{dimension}_bounds"] = _axis(dimension, case.age_edges, about)
        elif dimension[0] in AXES:
            about = {"long_name": f"position along {dimension[0]}", "units": "1", "comment": "Cells are [lo, hi)."}
            edges = case.cell_edges[AXES.index(dimension[0])]
            coordinates[dimension], variables[f"{dimension}_bounds"] = _axis(dimension, edges, about)
    return Contents(variables | coordinates, global_attributes(case) | dict(attributes))


def _axis(dimension: str, edges: Floats, about: dict[str, str]) -> tuple[Array, Array]:
    about = about | {"bounds": f"{dimension}_bounds"}
    bounds = Array((dimension, "bound"), np.column_stack((edges[:-1], edges[1:])), {})
    return Array((dimension,), (edges[:-1] + edges[1:]) / 2, about), bounds


def global_attributes(case: Case) -> dict[str, Any]:
    habitat = case.population.habitat
    optional = {"time_unit": case.settings.time.unit, "boundary": habitat and habitat.boundary}
    return {
        "Conventions": "CF-1.11",
        "title": case.title,
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} made by agegrid {__version__}",
        "format_version": FORMAT_VERSION if habitat else FIRST_FORMAT,
        "agegrid_version": __version__,
    } | {name: value for name, value in optional.items() if value}
