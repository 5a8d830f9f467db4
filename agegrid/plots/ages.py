"""Figures of the population's ages."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agegrid.arrays import Floats
from agegrid.plots.style import (
    BLUE,
    COLOURS,
    RED,
    age_edges,
    edges_around,
    label,
    occupied,
    panels,
    some_times,
)
from agegrid.results.positions import POSITIONS, integral


def _by_age(result: xr.Dataset, name: str, **place: int) -> Floats:
    """A variable's values, integrated over any positions."""
    return integral(result, result[name].isel(place), POSITIONS).values


def _age_axis(axes: Axes, result: xr.Dataset, shown: Floats, name: str) -> None:
    edges = age_edges(result)
    axes.set(xlabel=label(result, "age"), ylabel=label(result, name, -1), ylim=(0, None))
    axes.set_xlim(0, edges[min(len(edges) - 1, occupied(shown).stop + 1)])
    axes.legend()


def age_density(result: xr.Dataset) -> Figure | None:
    if "density" not in result:
        return None
    through_time, edges, density = result.sizes["t"] > 7, age_edges(result), _by_age(result, "density")
    figure, axes = panels(result.attrs["title"], 1 + through_time)
    for index, colour, name in some_times(result):
        axes[-1].stairs(density[index], edges, color=colour, lw=1.5, label=name)
    if "stable_age" in result and np.isfinite(result["stable_age"]).all():
        stable = result["stable_age"] * float(result["mean"][-1])
        axes[-1].plot(result["age"], stable, "--", color=RED, label="stable ages, at the final size")
    _age_axis(axes[-1], result, density, "expected individuals")
    if through_time:
        # A founder of exact age is a spike whose height only reflects the cells' width.
        top = max(float(np.quantile(density[density > 0], 0.98)) if density.any() else 0.0, 1e-300)
        image = axes[0].pcolormesh(
            edges_around(result["t"].values), edges, density.T, vmin=0, vmax=top, rasterized=True
        )
        figure.colorbar(image, label=label(result, "expected individuals", -1), extend="max")
        axes[0].set(xlabel=label(result, "time"), ylabel=label(result, "age"), ylim=axes[-1].get_xlim())
    return figure


def ages_by_size(result: xr.Dataset) -> Figure | None:
    """The ages in a small, a middling and a large population."""
    chances = result["probability"].values[-1, 1:] if "marginal" in result else np.zeros(0)
    if not chances.sum() > 0:
        return None
    sizes = np.unique(1 + np.searchsorted(np.cumsum(chances) / chances.sum(), [0.03, 0.5, 0.97]))
    profiles = _by_age(result, "marginal", t=-1)[sizes] / chances[sizes - 1, None]
    figure, (axes,) = panels(f"{result.attrs['title']}, at t = {float(result['t'][-1]):.4g}")
    for size, profile, colour, line in zip(sizes, profiles, COLOURS, ("-", "--", ":"), strict=False):
        axes.stairs(profile, age_edges(result), color=colour, lw=1.6, ls=line, label=f"n = {size}")
    _age_axis(axes, result, profiles, "density of age, given n")
    return figure


def pair_correlation(result: xr.Dataset) -> Figure | None:
    if "pair_density" not in result or not result["pair_density"].values[-1].any():
        return None
    figure, axes = panels(f"{result.attrs['title']}, at t = {float(result['t'][-1]):.4g}", 2)
    pairs, density, edges = _by_age(result, "pair_density", t=-1), _by_age(result, "density", t=-1), age_edges(result)
    image = axes[0].pcolormesh(edges, edges, pairs, vmin=0, rasterized=True)
    figure.colorbar(image, label=label(result, "expected pairs", -2))
    present = np.where(density > 1e-3 * density.max(), density, np.nan)
    ratio = pairs / np.outer(present, present)
    reach = max(0.01, float(np.nanquantile(abs(ratio - 1), 0.98)))
    norm = TwoSlopeNorm(1, max(0.0, 1 - reach), 1 + reach)
    image = axes[1].pcolormesh(edges, edges, ratio, norm=norm, cmap="PuOr_r", rasterized=True)
    figure.colorbar(image, label="pairs / product of densities (1: independent)").ax.set_yscale("linear")
    axes[1].set_facecolor("0.8")
    shown = occupied(density)
    for panel in axes:
        limits = edges[shown.start], edges[min(shown.stop, len(edges) - 1)]
        panel.set(
            xlabel=label(result, "age"),
            ylabel=label(result, "the other's age"),
            xlim=limits,
            ylim=limits,
            aspect=1,
        )
    return figure


def twins(result: xr.Dataset) -> Figure | None:
    if "doublet_density" not in result:
        return None
    figure, axes = panels(result.attrs["title"], 2 + ("twin_probability" in result))
    edges, last = age_edges(result), f"t = {float(result['t'][-1]):.4g}"
    for name, variable, colour, line in (
        ("singlets", "singlet_density", BLUE, "-"),
        ("pairs of twins", "doublet_density", RED, "--"),
    ):
        axes[0].plot(result["t"], result[variable].values @ np.diff(edges), line, color=colour, lw=2, label=name)
        axes[1].stairs(result[variable].values[-1], edges, color=colour, lw=1.6, ls=line, label=f"{name}, {last}")
    axes[0].set(xlabel=label(result, "time"), ylabel="expected number", ylim=(0, None))
    axes[0].legend()
    _age_axis(axes[1], result, _by_age(result, "density", t=-1), "expected number")
    if "twin_probability" in result:
        chances = result["twin_probability"].values[-1]
        chances = chances[: occupied(chances.sum(axis=1)).stop, : occupied(chances.sum(axis=0)).stop]
        figure.colorbar(axes[2].imshow(chances.T, origin="lower", aspect="auto"), label=f"probability, {last}")
        axes[2].set(xlabel="singlets", ylabel="pairs of twins")
        for axis in (axes[2].xaxis, axes[2].yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def age_windows(result: xr.Dataset) -> Figure | None:
    if "window_mean" not in result:
        return None
    figure, (axes,) = panels(result.attrs["title"])
    for index, (low, high) in enumerate(zip(result["window_low"].values, result["window_high"].values, strict=True)):
        mean, colour = result["window_mean"].values[:, index], COLOURS[index % len(COLOURS)]
        axes.plot(
            result["t"],
            mean,
            ("-", "--", ":", "-.")[index % 4],
            color=colour,
            lw=2,
            label=f"ages {low:g} to {high:g}",
        )
        if "window_variance" in result:
            spread = np.sqrt(result["window_variance"].values[:, index].clip(0))
            axes.fill_between(result["t"], np.maximum(mean - spread, 0), mean + spread, color=colour, alpha=0.15, lw=0)
    banded = " ± 1 standard deviation" * ("window_variance" in result)
    axes.set(xlabel=label(result, "time"), ylabel=f"individuals: mean{banded}", ylim=(0, None))
    axes.legend()
    return figure
