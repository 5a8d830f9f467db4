"""Figures of the population's size."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agegrid.plots.style import (
    BLUE,
    ORANGE,
    RED,
    edges_around,
    label,
    logarithmic,
    occupied,
    panels,
    some_times,
)

_MOST_ROWS = 600


def size_distribution(result: xr.Dataset) -> Figure | None:
    if "probability" not in result:
        return None
    times, through_time = result["t"].values, result.sizes["t"] > 3
    figure, axes = panels(result.attrs["title"], 1 + through_time)
    shown = occupied(result["probability"].values, 1e-3)
    sizes, probability = result["n"].values[shown], result["probability"].values[:, shown]
    for index, colour, name in some_times(result):
        axes[-1].plot(sizes, probability[index], "o-" if len(sizes) < 40 else "-", color=colour, label=name, ms=4)
    axes[-1].set(xlabel="population size n", ylabel="P(size = n)", ylim=(0, None))
    axes[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if (lowest := probability[-1, 1:].max(initial=1e-300)) < probability[1:].max() / 30 and len(sizes) >= 40:
        logarithmic(axes[-1])  # or a wide distribution would lie flat along the axis
        axes[-1].set_ylim(lowest / 300, 1.5)
    axes[-1].legend()
    if through_time:
        firsts = np.arange(0, len(sizes), 1 + len(sizes) // _MOST_ROWS)
        rows = np.add.reduceat(probability, firsts, axis=1) / np.diff(firsts, append=len(sizes))
        # The sharp start, and the pile at extinction, would otherwise wash out the rest.
        later = rows[len(times) // 5 + 1 :, int(sizes[0] == 0 and len(sizes) > 12) :]
        top = max(float(later.max(initial=0)), 1e-12)
        edges = np.append(sizes[firsts], sizes[-1] + 1) - 0.5
        image = axes[0].pcolormesh(edges_around(times), edges, rows.T, vmin=0, vmax=top, rasterized=True)
        figure.colorbar(image, label="P(size = n)", extend="max" if rows.max() > top else "neither")
        axes[0].set(xlabel=label(result, "time"), ylabel="population size n")
        axes[0].yaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def mean_size(result: xr.Dataset) -> Figure:
    figure, (axes,) = panels(result.attrs["title"])
    times, mean = result["t"].values, result["mean"].values
    if "probability" in result:
        below = np.cumsum(result["probability"].values, axis=1)
        for tail, opacity in ((0.05, 0.15), (0.25, 0.3)):
            low, high = (np.minimum((below < level).sum(axis=1), below.shape[1] - 1) for level in (tail, 1 - tail))
            axes.fill_between(times, low, high, color=BLUE, alpha=opacity, lw=0, label=f"{tail:.0%} to {1 - tail:.0%}")
    elif "variance" in result:
        spread = np.sqrt(result["variance"].values)
        axes.fill_between(
            times,
            np.maximum(mean - spread, 0),
            mean + spread,
            color=BLUE,
            alpha=0.2,
            lw=0,
            label="± 1 standard deviation",
        )
    if "path_size" in result:
        paths = axes.step(times, result["path_size"].values[:, :30], where="mid", color="0.45", lw=0.5, alpha=0.6)
        paths[0].set_label("sample paths")
    name = "mean field (an approximation)" if "approximation" in result.attrs else "mean"
    axes.plot(times, mean, "o-" if len(times) < 15 else "-", color=BLUE, lw=2, ms=4, label=name)
    if "meanfield_mean" in result:
        axes.plot(times, result["meanfield_mean"], "--", color=RED, lw=2, label="mean field")
    axes.set(xlabel=label(result, "time"), ylabel="population size", ylim=(0, None), xlim=(0, times[-1]))
    axes.legend()
    return figure


def extinction(result: xr.Dataset) -> Figure | None:
    if "extinction" not in result or not result["extinction"].values.any():
        return None
    figure, (axes,) = panels(result.attrs["title"])
    times, chance = result["t"].values, result["extinction"].values
    rare = chance.max() < 0.01
    shown = chance > 1e-10 * chance.max() if rare else np.ones(len(times), dtype=bool)
    axes.plot(times[shown], chance[shown], "o-" if len(times) < 15 else "-", color=BLUE, lw=2, ms=4)
    for suffix, factor, name in (("_error", 1, "± estimated error"), ("_stderr", 2, "± 2 standard errors")):
        if "extinction" + suffix in result:
            error = factor * result["extinction" + suffix].values
            low = np.maximum(chance - error, chance / 100)
            if (error > 0.01 * (chance if rare else chance.max()))[shown].any():
                axes.fill_between(
                    times[shown],
                    low[shown],
                    (chance + error)[shown],
                    color=ORANGE,
                    alpha=0.4,
                    lw=0,
                    label=name,
                )
                axes.legend()
    axes.set(xlabel=label(result, "time"), ylabel="probability of extinction", xlim=(0, times[-1] * 1.02))
    if rare:
        logarithmic(axes)
    else:
        axes.set_ylim(0, None)
    return figure
