"""Figures of where the population is."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from agegrid.arrays import Floats
from agegrid.plots.style import BLUE, age_edges, edges_around, label, occupied, panels, some_times
from agegrid.results.positions import AGES, edges_of, integral, pairs_by_distance, space_axes

PER_LENGTH = "expected individuals (per unit length)"


def has_density(result: xr.Dataset) -> bool:
    return "density" in result and bool(space_axes(result))


def by_position(result: xr.Dataset) -> xr.DataArray:
    """The density of all ages together."""
    return integral(result, result["density"], AGES)


def along(result: xr.Dataset, values: xr.DataArray, axis: str) -> Floats:
    """Values integrated over the other axis of space, if there is one."""
    return integral(result, values, set(space_axes(result)) - {axis}).values


def per_age_and_length(result: xr.Dataset) -> str:
    return f"expected individuals\n(per {result.attrs.get('time_unit') or 'unit age'} and unit length)"


def shade(axes: Axes, across: Floats, up: Floats, values: Floats, top: float) -> QuadMesh:
    """Cells coloured by `values[across, up]`, from 0 to `top`."""
    axes.spines[:].set_visible(True)
    return axes.pcolormesh(across, up, values.T, vmin=0, vmax=max(top, 1e-300), rasterized=True)


def colour_bar(axes: Axes, image: QuadMesh, name: str, clipped: bool = False) -> None:
    """A bar as tall as its panel, whatever the panel's shape."""
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, bar, label=name, extend="max" if clipped else "neither")


def map_shape(result: xr.Dataset) -> float:
    """The habitat's height over its width. A long, thin one is widened."""
    width, height = (float(np.ptp(edges_of(result, axis))) for axis in "xy")
    return float(np.clip(height / width, 1 / 4, 2))


def draw_map(axes: Axes, result: xr.Dataset, values: Floats, top: float) -> QuadMesh:
    axes.set(xlabel="position x", ylabel="position y", box_aspect=map_shape(result))
    return shade(axes, edges_of(result, "x"), edges_of(result, "y"), values, top)


def beyond_spikes(density: Floats) -> float:
    """The top of a colour scale for [age, position]. Founders of one age would otherwise outshine all the rest."""
    peaks = np.sort(density.max(axis=-1).ravel())[::-1]
    return float(peaks[1] if len(peaks) > 1 and peaks[0] > 2 * peaks[1] > 0 else peaks[0])


def age_and_position(result: xr.Dataset) -> Figure | None:
    if not has_density(result) or not result["density"].values[-1].any():
        return None
    names = space_axes(result)
    figure, axes = panels(f"{result.attrs['title']}, at t = {float(result['t'][-1]):.4g}", len(names))
    for axis, panel in zip(names, axes, strict=True):
        density, places = along(result, result["density"][-1], axis), edges_of(result, axis)
        density = density[: occupied(density.sum(axis=1), 1e-3).stop]
        top, ages = beyond_spikes(density), age_edges(result)[: len(density) + 1]
        image = shade(panel, places, ages, density.T, top)
        colour_bar(panel, image, per_age_and_length(result), density.max() > top)
        panel.set(xlabel=f"position {axis}", ylabel=label(result, "age"))
    return figure


def position_density(result: xr.Dataset) -> Figure | None:
    """Position through time, along each axis."""
    if not has_density(result):
        return None
    names, through_time, everywhere = space_axes(result), result.sizes["t"] > 7, by_position(result)
    figure, axes = panels(result.attrs["title"], *((2, len(names)) if through_time else (len(names), 1)))
    for index, axis in enumerate(names):
        density, places = along(result, everywhere, axis), edges_of(result, axis)
        profiles = axes[2 * index + 1 if through_time else index]
        for time, colour, name in some_times(result):
            profiles.stairs(density[time], places, baseline=None, color=colour, lw=1.5, label=name)
        profiles.set(xlabel=f"position {axis}", ylabel=PER_LENGTH, xlim=places[[0, -1]])
        profiles.set_ylim(0, 1.1 * profiles.dataLim.y1 or 1)
        profiles.legend()
        if through_time:
            # A point of release is a spike whose height only reflects the cells' width.
            panel, top = axes[2 * index], float(density[len(density) // 8 + 1 :].max())
            image = shade(panel, places, edges_around(result["t"].values), density.T, top)
            colour_bar(panel, image, PER_LENGTH, density.max() > top)
            panel.set(xlabel=f"position {axis}", ylabel=label(result, "time"))
    return figure


def maps(result: xr.Dataset) -> Figure | None:
    if not has_density(result) or len(space_axes(result)) < 2:
        return None
    density, times, shape = by_position(result).values, some_times(result, 4), map_shape(result)
    columns = 2 if len(times) == 4 else len(times)
    rows, width = len(times) // columns, 3.6 / max(1, shape)
    figure, axes = panels(result.attrs["title"], columns, rows)
    figure.set_size_inches(max(5.5, columns * (width + 1.6)), 0.5 + rows * (max(width * shape, 1.3) + 0.9))
    for (time, _, name), panel in zip(times, axes, strict=True):
        image = draw_map(panel, result, density[time], float(density[time].max()))
        colour_bar(panel, image, "individuals\nper unit area")
        panel.set_title(name, fontsize=10)
    return figure


def pairs_and_distance(result: xr.Dataset) -> Figure | None:
    """Pairs at each distance, over those that independent individuals with the same density would make."""
    if "pair_density" not in result or not has_density(result) or not result["pair_density"].values[1:].any():
        return None
    flat, density = len(space_axes(result)) == 2, by_position(result).values
    figure, axes = panels(result.attrs["title"], 1 if flat else 2)
    for time, colour, name in some_times(result):
        pairs = integral(result, result["pair_density"][time], AGES).values
        chance = np.multiply.outer(density[time], density[time])
        distances, (found, expected) = pairs_by_distance(
            result, np.array([pairs, chance.swapaxes(1, 2) if flat else chance])
        )
        shown = expected > 1e-3 * expected.max()
        line = "o-" if len(distances) < 25 else "-"
        axes[-1].plot(distances[shown], found[shown] / expected[shown], line, color=colour, ms=3.5, label=name)
    axes[-1].axhline(1, color=BLUE, ls=":", lw=1, label="independent (Poisson)")
    axes[-1].set(xlabel="distance", ylabel="pairs / product of densities", xlim=(0, None), ylim=(0, None))
    axes[-1].legend()
    if not flat:
        places = edges_of(result, "x")
        image = shade(axes[0], places, places, pairs, float(pairs.max()))
        colour_bar(axes[0], image, f"expected pairs, {name} (per unit length²)")
        axes[0].set(xlabel="position x", ylabel="the other's position", aspect=1)
    return figure


SPACE_FIGURES: dict[str, Callable[[xr.Dataset], Figure | None]] = {
    "age_and_position": age_and_position,
    "position_density": position_density,
    "maps": maps,
    "pairs_and_distance": pairs_and_distance,
}
