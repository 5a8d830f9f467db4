"""The rates that were read from tables."""

import math
import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agegrid.case.files import stored_tables
from agegrid.plots.style import BLUE, GREEN, RED, label, logarithmic, panels
from agegrid.tables.table import Table

_LOOKS = {"fertility": ("fertility", GREEN), "durations": ("hazard", BLUE)}
_MOST_COLUMNS, _MOST_PANELS = 3, 12


def table_rates(result: xr.Dataset) -> Figure | None:
    tables = list(stored_tables(result.attrs.get("case", "")).items())[:_MOST_PANELS]
    if not tables:
        return None
    rows = math.ceil(len(tables) / _MOST_COLUMNS)
    figure, axes = panels(result.attrs["title"], math.ceil(len(tables) / rows), rows)
    for panel, (name, table) in zip(axes, tables, strict=False):
        _draw(panel, result, name, table)
    for spare in axes[len(tables) :]:
        spare.remove()
    return figure


def _draw(axes: Axes, result: xr.Dataset, name: str, table: Table) -> None:
    meaning, colour = _LOOKS.get(table.kind, ("death rate", RED))
    starts, rates = table.bands
    end = starts[-1] + (0.15 * (starts[-1] - starts[0]) or 1 / (rates[-1] or 1))
    axes.stairs(rates, np.append(starts, starts[-1]), baseline=None, color=colour, lw=1.6)
    axes.plot([starts[-1], end], [rates[-1]] * 2, ":", color=colour, lw=1.6, label="from here on")
    axes.set(xlabel=label(result, "age"), ylabel=label(result, meaning, -1), xlim=(0, end))
    axes.set_title(textwrap.fill(f"{name}: {table.summary}", 55, max_lines=3), fontsize=9)
    if table.kind not in _LOOKS and rates.max() > 50 * rates.min() > 0:
        logarithmic(axes)
    else:
        axes.set_ylim(0, None)
    if rates[-1] > 0:
        axes.legend(loc="upper left")
