"""Figures of convergence studies and validations."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agegrid.arrays import Floats
from agegrid.plots.style import BLUE, COLOURS, MARKERS, RED, age_edges, label, logarithmic, occupied, panels
from agegrid.results.positions import edges_of

_FLOOR = 1e-16
_VALIDATED = ("probability", "mean", "density", "position_density")


def convergence(study: xr.Dataset) -> Figure:
    cutoff = study.attrs.get("cutoff")
    figure, axes = panels(f"{study.attrs['title']}: {study.attrs['method']}", 1 + bool(cutoff))
    steps, errors = study["step"].values, np.maximum(study["error"].values, _FLOOR)
    for name, error, colour, marker in zip(study["quantity_name"].values, errors.T, COLOURS, MARKERS, strict=False):
        axes[0].plot(steps, error, marker + "-", color=colour, label=str(name), ms=5)
    extrapolated = study["extrapolated_error"].values
    axes[0].plot(steps, np.maximum(extrapolated, _FLOOR), "k*-", lw=1, label="extrapolated (estimate)")
    for order, line in ((1, ":"), (2, "--")):
        axes[0].plot(steps, 0.5 * errors[0, 0] * (steps / steps[0]) ** order, line, color="0.5", label=f"slope {order}")
    axes[0].set(xlabel=label(study, "step"), ylabel="error")
    logarithmic(axes[0], "x")
    logarithmic(axes[0])
    axes[0].legend()
    if cutoff:
        axes[1].plot(study["cutoff"], np.maximum(study["cutoff_change"], _FLOOR), "o-", color=BLUE)
        axes[1].set(xlabel=cutoff, ylabel="change on going one further")
        axes[1].xaxis.set_major_locator(MaxNLocator(integer=True))
        logarithmic(axes[1])
    return figure


def _compared(study: xr.Dataset, name: str) -> tuple[Floats, Floats | None, list[Floats], str, str]:
    """One panel's points, cell edges if it has any, solved and simulated values with their errors, and axis labels."""
    values = [study[key].values for key in (name, f"simulated_{name}", f"simulated_{name}_stderr")]
    last = f"at t = {float(study['t'][-1]):.4g}"
    if name == "mean":
        return study["t"].values, None, values, label(study, "time"), "mean size"
    if name == "position_density":
        title = f"individuals {last} (per unit length)"
        if "y" in study.dims:
            row = int(values[0].sum(axis=0).argmax())
            values = [each[:, row] for each in values]
            title = f"individuals {last}, y = {float(study['y'][row]):.3g}\n(per unit area)"
        return study["x"].values, edges_of(study, "x"), values, "position x", title
    part = occupied(np.array([values[0][-1], values[1][-1]]))
    values = [each[-1, part] for each in values]
    if name == "probability":
        return study["n"].values[part], None, values, "population size n", f"P(size = n) {last}"
    edges = age_edges(study)[part.start :][: len(values[0]) + 1]
    return study["age"].values[part], edges, values, label(study, "age"), label(study, f"individuals {last}", -1)


def validation(study: xr.Dataset) -> Figure | None:
    """The solver as lines, and simulation as points with bars of two standard errors."""
    if "simulated_mean" not in study:
        return None
    shown = [name for name in _VALIDATED if name in study and f"simulated_{name}_stderr" in study]
    figure, axes = panels(study.attrs["title"], len(shown), 2)
    for name, top, bottom in zip(shown, axes, axes[len(shown) :], strict=False):
        points, edges, (solved, simulated, error), across, title = _compared(study, name)
        if edges is None:
            top.plot(points, solved, color=BLUE, label=study.attrs["method"])
        else:
            top.stairs(solved, edges, color=BLUE, lw=1.5, label=study.attrs["method"])
        few = slice(None, None, 1 + len(points) // 60)
        top.errorbar(
            points[few],
            simulated[few],
            2 * error[few],
            fmt="o",
            ms=3.5,
            mfc="none",
            color=RED,
            label="simulation",
        )
        top.set(xlabel=across, ylabel=title, ylim=(0, None))
        top.legend()
        bottom.axhspan(-2, 2, color="0.92")
        bottom.axhline(0, color=BLUE, lw=1)
        bottom.plot(points[error > 0], (simulated - solved)[error > 0] / error[error > 0], "o", ms=3, color=RED)
        bottom.set(xlabel=across, ylabel="difference / standard error", xlim=top.get_xlim())
        for panel in (top, bottom) if name == "probability" else ():
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def verdicts(study: xr.Dataset) -> Figure:
    figure, (axes,) = panels(study.attrs["title"])
    names = [
        f"{variable}: {against}"
        for against, variable in zip(study["against"].values, study["compared"].values, strict=True)
    ]
    figure.set_size_inches(7, 1.3 + 0.22 * len(names))
    worst, passed = np.clip(study["worst"].values, 1e-3, 1e3), study["passed"].values.astype(bool)
    for chosen, marker, colour in ((passed, "o", BLUE), (~passed, "X", RED)):
        axes.plot(worst[chosen], np.flatnonzero(chosen), marker, color=colour)
    axes.axvline(1, color="0.3", ls="--")
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set(
        xlabel="worst difference / what is allowed",
        xlim=(7e-4, max(3, 1.5 * worst.max())),
        ylim=(len(names) - 0.5, -0.5),
    )
    logarithmic(axes, "x")
    return figure
