"""The figure of a sweep: extinction risk and mean size against the varied keys."""

import textwrap

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agegrid.arrays import Floats
from agegrid.plots.style import COLOURS, MARKERS, edges_around, logarithmic, panels
from agegrid.results.sweeps import at_end, error_at_end, value_label, when

_QUANTITIES = {"extinction": "extinction risk", "mean": "mean size"}
_MOST_LINES = len(COLOURS)


def sweep(study: xr.Dataset) -> Figure | None:
    """Against one key, with a line for each combination of the others. Where those are many, a map over two keys."""
    if not (names := [name for name in _QUANTITIES if name in study]):
        return None
    keys = sorted(map(str, study["status"].dims), key=lambda key: (study.sizes[key] == 1, not _is_numeric(study[key])))
    crowded, held = study["status"].size > _MOST_LINES * study.sizes[keys[0]], ""
    if crowded and keys[2:]:
        study = study.isel({key: [study.sizes[key] // 2] for key in keys[2:]})
        held = f" ({_named(study, dict.fromkeys(keys[2:], 0))})"
    study = study.transpose(*keys, ...)
    figure, axes = panels(study.attrs["title"] + held, len(names))
    for name, panel in zip(names, axes, strict=True):
        draw = _map if study["status"].size > _MOST_LINES * study.sizes[keys[0]] else _lines
        draw(panel, study, name, f"{_QUANTITIES[name]} at {when(study)}")
    handles, labels = axes[-1].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles, labels, loc="outside lower center", ncols=max(1, 40 * len(names) // max(map(len, labels)))
        )
    return figure


def _lines(panel: Axes, study: xr.Dataset, name: str, title: str) -> None:
    across, *others = map(str, study["status"].dims)
    values, errors = at_end(study, name), np.nan_to_num(error_at_end(study, name, standard_errors=2))
    places, line = _places(panel, "x", study[across]), "-" if _is_numeric(study[across]) else "none"
    for index, colour, marker in zip(np.ndindex(values.shape[1:]), COLOURS, MARKERS, strict=False):
        panel.errorbar(
            places,
            values[:, *index],
            errors[:, *index],
            color=colour,
            marker=marker,
            ms=4 if len(places) < 40 else 1.5,
            ls=line,
            label=_named(study, dict(zip(others, index, strict=True))),
        )
    if (failed := study["end"].isnull().any(others).values).any():
        foot = np.full(failed.sum(), 0.03)
        panel.plot(places[failed], foot, "kx", transform=panel.get_xaxis_transform(), label="failed")
    panel.set_ylabel(title)
    if _spans_decades(values[np.isfinite(values)]):
        logarithmic(panel)
    else:
        panel.set_ylim(0, 1.08 * np.nanmax(values + errors, initial=0) or 1)


def _map(panel: Axes, study: xr.Dataset, name: str, title: str) -> None:
    across, up = map(str, study["status"].dims[:2])
    values = at_end(study, name).reshape(study.sizes[across], study.sizes[up])
    edges = [_edges(_places(panel, which, study[key])) for which, key in (("x", across), ("y", up))]
    mesh = panel.pcolormesh(*edges, values.T, cmap=mpl.colormaps["viridis"].with_extremes(bad="0.85"), rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label=title + " (grey: none)" * bool(np.isnan(values).any()))


def _edges(places: Floats) -> Floats:
    """With whole cells at the ends."""
    if _spans_decades(places):
        return np.asarray(np.exp(_edges(np.log(places / places.max()) - 1) + 1) * places.max())
    edges = edges_around(places)
    edges[[0, -1]] = 2 * places[[0, -1]] - edges[[1, -2]]
    return edges


def _places(panel: Axes, which: str, key: xr.DataArray) -> Floats:
    """Label an axis with a key, and return where its values lie."""
    axis = getattr(panel, f"{which}axis")
    axis.set_label_text(key.attrs["long_name"])
    if not _is_numeric(key):
        few = slice(None, None, 1 + key.size // 13)
        labels = [textwrap.fill(text, 18, max_lines=2) for text in key.values[few]]
        tilted = which == "x" and len(labels) * max(map(len, labels)) > 40
        axis.set_ticks(np.arange(key.size)[few], labels, **({"rotation": 30, "ha": "right"} if tilted else {}))
        return np.arange(key.size, dtype=float)
    places = key.values.astype(float)
    if _spans_decades(places):
        getattr(panel, f"set_{which}lim")(places.min() / 1.5, places.max() * 1.5)
        logarithmic(panel, which)
    elif key.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator(6, integer=True))
    return places


def _spans_decades(values: Floats) -> bool:
    """Most of them would be crowded at one end of a linear axis."""
    return bool(values.size > 2 and values.min() > 1e-12 and np.median(values) < values.max() / 8)


def _is_numeric(key: xr.DataArray) -> bool:
    return key.dtype.kind in "if" and bool(np.isfinite(key.values).all())


def _named(study: xr.Dataset, places: dict[str, int]) -> str:
    return ", ".join(
        f"{study[key].attrs['long_name']} = {value_label(study[key].values[place])[:40]}"
        for key, place in places.items()
    )
