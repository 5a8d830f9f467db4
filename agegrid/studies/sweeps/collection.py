"""Gather the points of a sweep into one dataset, though their sizes, times, cells and methods may differ."""

import math
from typing import Any

import numpy as np
import xarray as xr

from agegrid.case.case import Case
from agegrid.errors import AgegridError, show
from agegrid.results.dataset import global_attributes, time_units
from agegrid.results.variables import MOST_VALUES
from agegrid.studies.sweeps.axes import Axis
from agegrid.version import FORMAT_VERSION

Index = tuple[int, ...]

STATUSES = ("solved", "missed_tolerance", "failed")
SOLVED, MISSED, FAILED = range(3)
# Beyond a point's own sizes and ages there is nobody. These describe a whole life, and are unknown there.
_UNKNOWN_BEYOND = ("stable_age", "reproductive_value", "path_size", "window")
# What every point's result says of itself: attribute, meaning, and the value where it has none.
_RECORDS = (
    ("method", "method that ran", ""),
    ("estimated_error", "estimated error, measured as the tolerance is", np.nan),
    ("seed", "seed of the simulation, or -1", -1),
    ("replicates", "number of simulated populations", 0),
    ("message", "why the point failed or missed its tolerance, and any notes", ""),
    ("file", "file of the point's whole result, in the directory of points", ""),
)


class Collection:
    def __init__(self, case: Case, axes: list[Axis]) -> None:
        self.case, self.axes = case, axes
        self.shape = tuple(len(axis.values) for axis in axes)
        self.size = math.prod(self.shape)
        self.results: dict[Index, xr.Dataset] = {}
        self.errors: dict[Index, BaseException] = {}
        self._too_large: set[str] = set()

    def __len__(self) -> int:
        return len(self.results) + len(self.errors)

    def add(self, index: Index, result: xr.Dataset, file: str) -> None:
        large = [name for name in _values(result) if self._is_too_large(result[name].shape)]
        self._too_large.update(large)
        self.results[index] = result = result.drop_vars(large)
        said = [result.attrs.get(key) for key in ("shortfall", "approximation", "notes")]
        result.attrs = result.attrs | {"case": "", "file": file, "message": "\n".join(filter(None, said))}

    def _is_too_large(self, shape: tuple[int, ...]) -> bool:
        return self.size * math.prod(shape) > MOST_VALUES * (1 if len(shape) > 1 else 10)

    def dataset(self) -> xr.Dataset:
        self.results = dict(sorted(self.results.items()))
        results = list(self.results.values())
        inner = {str(name): _common_axis(str(name), results) for name in {n for r in results for n in r.coords}}
        variables, clashing = self._records(), set()
        for name in dict.fromkeys(name for result in results for name in _values(result)):
            found = {index: result[name] for index, result in self.results.items() if name in result}
            first = next(iter(found.values()))
            axes = [axis for dimension in first.dims if (axis := inner[str(dimension)]) is not None]
            if len(axes) < first.ndim or any(values.dims != first.dims for values in found.values()):
                clashing.add(name)
            elif name in self._too_large or self._is_too_large(
                tuple(len(axis[d]) for axis, d in zip(axes, first.dims, strict=True))
            ):
                self._too_large.add(name)
            else:
                variables[name] = self._stacked(name, found, xr.merge(axes, combine_attrs="override"))
        for name, variable in variables.items():
            if companions := [name + suffix for suffix in ("_error", "_stderr") if name + suffix in variables]:
                variable.attrs["ancillary_variables"] = " ".join(companions)
        dataset = xr.Dataset(variables, {axis.dimension: axis.coordinate() for axis in self.axes})
        for dimension, axis in sorted(inner.items()):
            if axis is not None and dimension in dataset.dims:
                dataset.update(axis)
        return dataset.assign_attrs(self._attributes(clashing))

    def _stacked(self, name: str, found: dict[Index, xr.DataArray], axes: xr.Dataset) -> xr.Variable:
        first = next(iter(found.values()))
        stack = np.full((*self.shape, *(axes.sizes[dimension] for dimension in first.dims)), np.nan)
        for index, values in found.items():
            place: list[Any] = [slice(length) for length in values.shape]
            if "t" in first.dims:  # it is always the first
                place[0] = np.searchsorted(axes["t"].values, values["t"].values)
                if not name.startswith(_UNKNOWN_BEYOND):
                    stack[index][place[0]] = 0
            stack[(*index, *place)] = values.values
        about = {key: value for key, value in first.attrs.items() if key != "ancillary_variables"}
        return xr.Variable((*self._dimensions, *first.dims), stack, about)

    @property
    def _dimensions(self) -> list[str]:
        return [axis.dimension for axis in self.axes]

    def _records(self) -> dict[str, xr.Variable]:
        status, end = np.full(self.shape, FAILED, dtype=np.int8), np.full(self.shape, np.nan)
        records = {
            name: np.full(self.shape, absent, dtype=object if absent == "" else None) for name, _, absent in _RECORDS
        }
        for index, result in self.results.items():
            status[index], end[index] = MISSED if "shortfall" in result.attrs else SOLVED, result["t"].values[-1]
            for name, _, absent in _RECORDS:
                records[name][index] = result.attrs.get(name, absent)
        for index, error in self.errors.items():
            records["message"][index] = explained(error)
        flags = {"flag_values": np.arange(len(STATUSES), dtype=np.int8), "flag_meanings": " ".join(STATUSES)}
        unit = time_units(self.case.settings.time.unit, 1)
        return {
            "status": xr.Variable(self._dimensions, status, {"long_name": "how the point ended"} | flags),
            "end": xr.Variable(self._dimensions, end, {"long_name": "last output time", "units": unit}),
        } | {
            name: xr.Variable(
                self._dimensions, records[name], {"long_name": meaning} | ({} if absent == "" else {"units": "1"})
            )
            for name, meaning, absent in _RECORDS
        }

    def _attributes(self, clashing: set[str]) -> dict[str, Any]:
        notes = [
            f"{', '.join(sorted(name for name in names if not name.endswith(('_error', '_stderr'))))}: left out, {why}"
            for names, why in (
                (clashing, "as the points' cells differ. Set output.age_step, and in space grid.cells, to keep them."),
                (self._too_large, "as too large. Fewer points or output times, or wider cells, bring them back."),
            )
            if names
        ]
        missed = {index: r.attrs["shortfall"] for index, r in self.results.items() if "shortfall" in r.attrs}
        failed = {index: explained(error) for index, error in self.errors.items()}
        problems = [
            f"{len(found)} of {self.size} points {what}. At {self.named(min(found))}: {found[min(found)]}"
            for found, what in ((failed, "failed"), (missed, "missed the tolerance"))
            if found
        ]
        optional = {"notes": "\n".join(notes), "shortfall": "\n".join(problems)}
        about = {"study": "sweep", "format_version": FORMAT_VERSION, "case": self.case.to_toml()}
        return global_attributes(self.case) | about | {name: text for name, text in optional.items() if text}

    def changes(self, index: Index) -> dict[str, Any]:
        return {axis.key: axis.values[place] for axis, place in zip(self.axes, index, strict=True)}

    def named(self, index: Index) -> str:
        return ", ".join(f"{key} = {show(value)}" for key, value in self.changes(index).items())


def explained(error: BaseException) -> str:
    return str(error.args[0]) if isinstance(error, AgegridError) else f"{type(error).__name__}: {error}"


def _values(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.data_vars if not str(name).endswith("_bounds")]


def _common_axis(name: str, results: list[xr.Dataset]) -> xr.Dataset | None:
    """A coordinate, with any bounds, that holds every point's. None if their cells differ."""
    results = [result for result in results if name in result.coords]
    if name == "t":
        times = np.unique(np.concatenate([result["t"].values for result in results]))
        return xr.Dataset(coords={"t": ("t", times, results[0]["t"].attrs)})
    longest, bounds = max(results, key=lambda result: result.sizes[name]), f"{name}_bounds"
    if bounds not in longest:
        return xr.Dataset(coords={name: longest[name].variable})
    cells = longest[bounds].values
    if not all(np.array_equal(result[bounds].values, cells[: result.sizes[name]]) for result in results):
        return None
    return xr.Dataset({bounds: longest[bounds].variable}, {name: longest[name].variable})
