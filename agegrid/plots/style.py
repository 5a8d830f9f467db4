"""The look that all figures share."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agegrid.arrays import Floats
from agegrid.results.positions import edges_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
MARKERS = "os^Dv<"

_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "image.cmap": "viridis",
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a title may hold a $
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS):
        yield


def panels(title: str, columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1.4 + 4.1 * columns, 0.5 + 3.3 * rows))
    figure.set_layout_engine("constrained", wspace=0.07)
    # Matplotlib's own wrapping would read a $ as mathematics.
    figure.suptitle(textwrap.fill(title, 8 + 45 * columns, max_lines=3))
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def logarithmic(axes: Axes, which: str = "y") -> None:
    """A logarithmic axis whose labels need no mathematical text."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = getattr(axes, f"get_{which}lim")()
    axis.set_minor_formatter(lambda value, _: f"{value:g}" if high < 12 * low and f"{value:e}"[0] in "235" else "")


def label(result: xr.Dataset, name: str, power: int = 1) -> str:
    """An axis label, for a quantity whose unit is this power of the time unit."""
    unit = result.attrs.get("time_unit")
    if power == 1:
        return f"{name} ({unit or 'model units'})"
    return f"{name} (per {unit or 'unit age'}{'²' * (power == -2)})"


def some_times(result: xr.Dataset, most: int = 5) -> list[tuple[int, Any, str]]:
    """Index, colour and label of a few output times, spread over the run. Time 0 is left out."""
    last = result.sizes["t"] - 1
    indices = np.unique(np.ceil(np.linspace(0, last, most + 1)[1:]).astype(int))
    colours = mpl.colormaps["viridis"](np.linspace(0.85, 0, len(indices)) if len(indices) > 1 else [0.3])
    return [(int(i), colour, f"t = {float(result['t'][i]):.4g}") for i, colour in zip(indices, colours, strict=True)]


def age_edges(result: xr.Dataset) -> Floats:
    return edges_of(result, "age")


def edges_around(points: Floats) -> Floats:
    return np.concatenate((points[:1], (points[1:] + points[:-1]) / 2, points[-1:]))


def occupied(weights: Floats, share: float = 1e-4) -> slice:
    """The places along the last axis outside which next to nothing lies, in any row."""
    rows = np.atleast_2d(weights)
    below = np.cumsum(rows, axis=-1) / np.maximum(rows.sum(axis=-1, keepdims=True), 1e-300)
    rows = below[below[:, -1] > 0]
    if not len(rows):
        return slice(0, weights.shape[-1])
    return slice(int((rows < share).sum(axis=-1).min()), int((rows < 1 - share).sum(axis=-1).max()) + 1)
