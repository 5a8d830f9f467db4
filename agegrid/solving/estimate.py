"""Combine the runs on several grids into every variable's best value and its error."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from agegrid.arrays import Floats, aligned, padded
from agegrid.grid.mesh import FOUNDER_TAIL
from agegrid.results.variables import Fields, describe
from agegrid.solvers.base import SMALLEST_MEAN, Cutoff, GridSolver
from agegrid.solving.extrapolation import Extrapolation, Table

_SHARE_OF_LARGEST, _SHARE_OF_NEIGHBOUR, _SAFETY_OF_CELLS = 0.25, 0.7, 1.5
_MOST_EVENTS_IN_A_STEP = 1.0
_SIZE_VARIABLES = ("probability", "lost", "mean", "variance", "twin_probability")


def table_of(solver: GridSolver, refinements: list[int]) -> Table:
    mesh = solver.mesh
    stiff = mesh.typical_rate * mesh.largest_step(refinements[-1]) > _MOST_EVENTS_IN_A_STEP
    return Table(refinements, solver.error_powers, mesh.regular, mesh.graded, stiff)


def by_grid(runs: list[Fields], name: str) -> Floats:
    """One variable of every run. Runs may have reached different sizes."""
    return np.array(aligned(run[name] for run in runs))


def judged(runs: list[Fields], mean: Floats) -> Floats:
    """What the tolerance applies to, for each run: P(size = n), P(size <= n), and the mean relative to `mean`.

    A method with a variance and no probabilities is held to it on the variance too.
    """
    parts = [by_grid(runs, "mean") / np.maximum(mean, SMALLEST_MEAN)]
    if "probability" in runs[0]:
        probability = by_grid(runs, "probability")
        parts += [probability, np.cumsum(probability, axis=-1)]
    elif "variance" in runs[0]:
        parts.append(by_grid(runs, "variance") / np.maximum(np.maximum(runs[-1]["variance"], mean), SMALLEST_MEAN))
    if "doublet_density" in runs[0]:  # or rates that ignore age would stop at grids too coarse for the twins
        pairs, singlets = (by_grid(runs, name).sum(axis=-1) for name in ("doublet_density", "singlet_density"))
        parts.append(0.1 * pairs / np.maximum(singlets[-1] + 2 * pairs[-1], SMALLEST_MEAN))
    return np.concatenate([part.reshape(len(runs), -1) for part in parts], axis=1)


@dataclass(frozen=True)
class Estimate:
    table: Table
    runs: list[Fields]

    def of_times(self, times: slice) -> "Estimate":
        return Estimate(self.table, [_of_times(run, times) for run in self.runs])

    @cached_property
    def _judged(self) -> tuple[Extrapolation, Floats]:
        values = judged(self.runs, self.runs[-1]["mean"])
        return self.table.best(values), values

    @cached_property
    def grid_error(self) -> float:
        best, values = self._judged
        return float(best.of(values)[1].max())

    @cached_property
    def density_error(self) -> float:
        """Relative to the density's peak."""
        if "density" not in self.runs[0]:
            return 0.0
        values = by_grid(self.runs, "density")
        if values.ndim > 3:  # the founders' point of release would hide every later peak
            values = values[:, 1:]
        return float(self.table.best(values).of(values)[1].max() / max(values[-1].max(), 1e-300))

    @cached_property
    def _least_errors(self) -> Fields:
        """The errors of many values can cancel in their sum on these grids, and not on finer ones."""
        flux = self.runs[-1].get("birth_flux", np.zeros(1))
        least = {"birth_flux": self.grid_error * np.where(np.isfinite(flux), abs(flux), 0.0)}
        if "probability" not in self.runs[0]:
            return least
        errors, mean = self._judged[0].of(by_grid(self.runs, "probability"))[1], self.runs[-1]["mean"]
        distance = abs(np.arange(errors.shape[1]) - mean[:, None])
        first, second = (_SHARE_OF_LARGEST * (errors * distance**power).sum(axis=1) for power in (1, 2))
        return least | {"mean": np.minimum(first, self.grid_error * mean), "variance": second}

    def fields(self, cutoff: Cutoff) -> tuple[Fields, int, float]:
        """The variables and their errors; the terms removed; and how far any probability fell below its error."""
        sizes, fields, deficit = self._judged[0], {}, 0.0
        for name in (name for name in self.runs[-1] if all(name in run for run in self.runs)):
            values, axes = by_grid(self.runs, name), describe(name).cell_axes(self.runs[-1][name])
            infinite = np.isinf(values).any(axis=0)
            values = np.where(infinite, 0.0, values)
            correction = _fitted(cutoff.correction.get(name), values[-1].shape)
            value, error = (sizes if name in _SIZE_VARIABLES else self.table.best(values)).of(values)
            value, error = value + correction, np.maximum(error, self._least_errors.get(name, 0.0))
            error = _with_misplaced(error, value, axes[: describe(name).age_axes]) if axes else error
            error = _widened(error + _fitted(cutoff.error.get(name), value.shape), value)
            if name == "probability":
                deficit = float((-value - error).max())
            # A tiny value that extrapolates below 0 is better told by the finest grid.
            mended = np.where(value < 0, np.maximum(values[-1], 0.0), value)
            if axes:
                mended = _with_total(mended, sizes.of(values.sum(axis=axes))[0] + correction.sum(axis=axes), axes)
            elif name in ("probability", "twin_probability"):
                counts = tuple(range(1, value.ndim))
                mended = _with_total(mended, value.sum(axis=counts), counts)
            fields[name] = np.where(infinite, np.inf, mended)
            fields[name + "_error"] = error + abs(mended - value)
        if "doublet_density" in fields:
            by_age, density = fields["singlet_density"] + 2 * fields["doublet_density"], fields["density"]
            if axes := tuple(range(2, density.ndim)):
                per_area = density.sum(axis=(1, *axes)) / np.maximum(by_age.sum(axis=1), 1e-300)
                density = _with_total(density, by_age * per_area[:, None], axes)
            else:
                density = by_age
            fields["density_error"] += abs(density - fields["density"])
            fields["density"] = density
        fields.pop("lost_error", None)
        return fields, sizes.terms_removed, deficit


def joined_fields(estimates: list[Estimate], cutoff: Cutoff) -> tuple[Fields, int, float]:
    """`Estimate.fields`, from the estimates of successive stretches of the output times."""
    if len(estimates) == 1:
        return estimates[0].fields(cutoff)
    found, first = [], 0
    for estimate in estimates:
        times = slice(first, first := first + len(estimate.runs[0]["mean"]))
        found.append(estimate.fields(Cutoff(_of_times(cutoff.error, times), _of_times(cutoff.correction, times))))
    parts, terms, deficits = zip(*found, strict=True)
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    fields = {name: np.concatenate(aligned((part[name] for part in parts), 1)) for name in shared}
    return fields, min(terms), max(deficits)


def _of_times(fields: Fields, times: slice) -> Fields:
    return {name: values[times] for name, values in fields.items()}


def without_negatives(name: str, values: Floats) -> Floats:
    """With the same total at each time."""
    if not values.min(initial=0) < 0:
        return values
    axes = tuple(range(1, values.ndim))
    return _with_total(np.maximum(values, 0), values.sum(axis=axes), axes) if axes else np.maximum(values, 0)


def _fitted(values: Floats | None, shape: tuple[int, ...]) -> Floats:
    return np.zeros(shape) if values is None else padded(values[tuple(map(slice, shape))], shape)


def _with_total(values: Floats, total: Floats, axes: tuple[int, ...]) -> Floats:
    """Scaled to the right sum, so that densities still integrate to the probabilities and moments."""
    present = values.sum(axis=axes)
    scale = np.where((present > 1e-280) & (total >= 0), total / np.maximum(present, 1e-280), 1.0)
    return np.asarray(values * np.expand_dims(scale, axes))


def _with_misplaced(error: Floats, value: Floats, age_axes: tuple[int, ...]) -> Floats:
    """The age cells cut each grid's cohorts in another way, and what one cell gains so, its neighbour loses."""
    shared = np.array(error)
    for axis in age_axes:
        own, out = error.swapaxes(0, axis), shared.swapaxes(0, axis)
        for here, there in permutations((slice(1, None), slice(-1))):
            np.maximum(out[here], _SHARE_OF_NEIGHBOUR * own[there], out=out[here])
        # Every grid counts the far tail of the founders' ages in its oldest cohort.
        shared += FOUNDER_TAIL * abs(value).sum(axis=axis, keepdims=True)
    return _SAFETY_OF_CELLS * shared


def _widened(error: Floats, value: Floats) -> Floats:
    """An error passes through 0 by chance, so each takes its neighbours' too, scaled down for a rarer value."""
    size, widened = abs(value) + 1e-300, np.array(error)
    for axis in range(1 if error.ndim > 1 else 0, error.ndim):
        length, out, sizes = error.shape[axis], widened.swapaxes(0, axis), size.swapaxes(0, axis)
        own = out.copy()
        for shift in {1, 2, 1 + length // 50}:
            for here, there in permutations((slice(shift, None), slice(-shift))):
                share = np.minimum(sizes[here], sizes[there]) / sizes[there]
                np.maximum(out[here], own[there] * share * (_SHARE_OF_NEIGHBOUR if shift == 1 else 0.5), out=out[here])
    if error.ndim < 2:
        return widened
    # The error of one grid may sit beside that of another, so every value takes a share of the largest.
    axes = tuple(range(1, error.ndim))
    share = size / size.max(axis=axes, keepdims=True)
    floor = _SHARE_OF_LARGEST * error.max(axis=axes, keepdims=True) * np.minimum(1, share * (1 - np.log(share)) ** 2)
    return np.asarray(np.maximum(widened, floor))
