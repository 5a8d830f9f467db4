"""The density through time, as an animated GIF."""

import io
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from PIL import Image

from agegrid.arrays import Floats
from agegrid.errors import AgegridError, bad_value
from agegrid.locks import ignoring_warnings
from agegrid.plots import space
from agegrid.plots.style import BLUE, age_edges, label, occupied, panels, styled
from agegrid.results.files import load_result, replacing
from agegrid.results.positions import edges_of, space_axes

_MOST_FRAMES = 120
_DOTS_PER_INCH = 110
_MILLISECONDS = 6000  # of one showing, unless that makes frames too brief or too long

# Shows the output time with this index.
Update = Callable[[int], None]


def animate(result: xr.Dataset | str | os.PathLike[str], file: str | os.PathLike[str]) -> Path:
    """Write a GIF of a result, or of its file, with a frame for each output time. Returns the file.

    It shows the map in two dimensions, age against position in one, and the ages where there is no space.
    """
    dataset, target = result if isinstance(result, xr.Dataset) else load_result(result), Path(file)
    if target.suffix.lower() != ".gif":
        raise bad_value("file", str(file), "an animation is a GIF. Give a name that ends in .gif.")
    if "density" not in dataset or "study" in dataset.attrs:
        raise AgegridError("there is no density to animate. Give the result of a run, by a method other than master.")
    times = dataset["t"].values
    shown = np.unique(np.rint(np.linspace(0, len(times) - 1, _MOST_FRAMES)).astype(int))
    with ignoring_warnings("Glyph .* missing"), styled():
        dimensions = len(space_axes(dataset))
        figure, axes = panels(dataset.attrs["title"], 1 + (dimensions == 1))
        update, frames = (_ages, _line, _map)[dimensions](dataset, axes), []
        for index in shown:
            update(index)
            axes[0].set_title(f"t = {times[index]:.4g}", fontsize=10, loc="left")
            figure.savefig(picture := io.BytesIO(), format="tiff", dpi=_DOTS_PER_INCH)
            figure.set_layout_engine("none")  # or the panels would shift from frame to frame
            frames.append(Image.open(picture).convert("RGB"))
    # Uneven output times are shown for as long as they last, and the last one for longer.
    lengths = np.append(np.clip(_MILLISECONDS * np.diff(times[shown]) / times[-1], 40, 800), 1500)
    with replacing(target) as temporary:
        frames[0].save(temporary, "GIF", save_all=True, append_images=frames[1:], duration=list(lengths), loop=0)
    return target


def _top(values: Floats, peak: Callable[[Floats], float] = np.max) -> float:
    """One scale for all frames. It leaves out the first few, where a point of release is a spike."""
    return max(1e-300, *map(peak, values[len(values) // 8 + 1 :] if len(values) > 2 else values[1:]))


def _profile(axes: Axes, edges: Floats, values: Floats, top: float) -> Update:
    steps = axes.stairs(values[0], edges, color=BLUE, fill=True, alpha=0.75)
    axes.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * top))
    return lambda index: steps.set_data(values[index])


def _ages(result: xr.Dataset, axes: list[Axes]) -> Update:
    density = result["density"].values
    density = density[:, : occupied(density).stop]
    axes[0].set(xlabel=label(result, "age"), ylabel=label(result, "expected individuals", -1))
    top = _top(density[..., None], space.beyond_spikes)
    return _profile(axes[0], age_edges(result)[: density.shape[1] + 1], density, top)


def _line(result: xr.Dataset, axes: list[Axes]) -> Update:
    density, places, totals = result["density"].values, edges_of(result, "x"), space.by_position(result).values
    density = density[:, : occupied(density.sum(axis=2), 1e-3).stop]
    top, ages = _top(density, space.beyond_spikes), age_edges(result)[: density.shape[1] + 1]
    image = space.shade(axes[0], places, ages, density[0].T, top)
    space.colour_bar(axes[0], image, space.per_age_and_length(result), density.max() > top)
    axes[0].set(xlabel="position x", ylabel=label(result, "age"))
    axes[1].set(xlabel="position x", ylabel=space.PER_LENGTH)
    profile = _profile(axes[1], places, totals, _top(totals))

    def update(index: int) -> None:
        image.set_array(density[index])
        profile(index)

    return update


def _map(result: xr.Dataset, axes: list[Axes]) -> Update:
    density = space.by_position(result).values
    top = _top(density)
    image = space.draw_map(axes[0], result, density[0], top)
    space.colour_bar(axes[0], image, "individuals\nper unit area", density.max() > top)
    return lambda index: image.set_array(density[index].T)
