"""Redraw Figure 4, cell division with gamma-distributed cycles, and check it against the closed forms.

The figure is from Chou and Greenman, "A Hierarchical Kinetic Theory of Birth, Death and Fission in
Age-Structured Interacting Populations".
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import special

import agegrid
from agegrid import exact
from agegrid.arrays import Floats
from agegrid.plots.style import BLUE, ORANGE, RED, age_edges, edges_around
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, picture, run_alone

HERE = Path(__file__).parent
SHAPES = (1, 10, 100)
ALLOWED = (1e-6, 1e-3)
FAINTEST = 0.01  # the lowest density that has a colour of its own
CONTOURS = (1, 3, 10, 30)


@dataclass(frozen=True)
class Column:
    """The two panels of one gamma shape."""

    shape: float
    solved: xr.Dataset
    simulated: xr.Dataset


def compute(shape: float, quick: bool = False) -> Column:
    step = 0.1 if quick else 0.02
    case = agegrid.load_case(HERE.parent / "cases" / "cell_division").with_settings(
        {
            "parameters.alpha": shape,
            "time.end": 2.5 if quick else 4.5,
            "time.every": step,
            "output.age_step": step,
            # Cells do not interact, so the mean field is the exact mean.
            "solver.method": "meanfield",
            "solver.tolerance": 1e-6,
        }
    )
    sampling = {"solver.replicates": 2_000 if quick else 20_000, "solver.seed": 4, "output.paths": 10}
    sampled = case.with_settings({"solver.method": "montecarlo"} | sampling)
    return Column(shape, agegrid.solve(case), agegrid.solve(sampled))


def exact_density(column: Column) -> Floats:
    """The closed form's cell averages, as [time, age]. The times are the cells' lower edges."""
    shape, times, edges = column.shape, column.solved["t"].values, age_edges(column.solved)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    ages = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    density = np.zeros((len(times), len(ages)))
    for cells, time in enumerate(times):
        density[cells, :cells] = exact.division_density(ages[:cells], time, shape) @ weights / 2
        # A founder that has not divided is a point mass at a = t.
        density[cells, cells] = special.gammaincc(shape, shape * time) / (edges[cells + 1] - time)
    return density


def errors(column: Column) -> tuple[float, float]:
    """The largest error of the mean, relative to itself, and of the density, relative to its peak."""
    mean, density = exact.division_mean(column.solved["t"].values, column.shape), exact_density(column)
    return (
        float(abs(column.solved["mean"].values / mean - 1).max()),
        float(abs(column.solved["density"].values - density).max() / density.max()),
    )


def draw_mean(axes: Axes, column: Column) -> None:
    times, simulated = column.solved["t"].values, column.simulated
    paths = axes.step(times, simulated["path_size"], where="post", color=ORANGE, linewidth=0.6, alpha=0.8)
    paths[0].set_label("sample paths")
    axes.plot(times, column.solved["mean"], color=BLUE, linewidth=2.5, label="solver's mean")
    points = simulated["mean"][:: max(1, len(times) // 22)]
    axes.plot(points["t"], points, "o", color=RED, markersize=3.5, label="simulated mean", zorder=3)
    axes.plot(times, exact.markov_mean(times), "k--", linewidth=1, label="Markov limit")
    axes.step(times, exact.galton_watson_mean(times), "k", where="post", lw=1, label="Galton-Watson limit")
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="time t (mean cycles)", xlim=(0, times[-1]), ylim=(0.9, 1.5 * np.exp(times[-1])))


def draw_density(axes: Axes, column: Column, scale: LogNorm) -> QuadMesh:
    times, edges = column.solved["t"].values, age_edges(column.solved)
    density = np.maximum(column.solved["density"].values.T, FAINTEST)
    image = axes.pcolormesh(edges_around(times), edges, density, norm=scale, rasterized=True)
    for result, colour, width in ((column.solved, "white", 1.8), (column.simulated, RED, 0.7)):
        # The founder's point mass has no contours, and they would hide it.
        born = result["density"].where(result["age"] < result["t"])
        axes.contour(times, result["age"], born.T, CONTOURS, colors=colour, linewidths=width)
    axes.set(xlabel="time t (mean cycles)", ylim=(0, min(3, edges[-1])))
    return image


def draw(columns: Sequence[Column]) -> Figure:
    figure = Figure(figsize=(12, 7), layout="constrained")
    means, maps = figure.subplots(2, len(columns), sharey="row", squeeze=False)
    scale = LogNorm(FAINTEST, max(float(column.solved["density"].max()) for column in columns))
    for column, above, below, letters in zip(columns, means, maps, ("AD", "BE", "CF"), strict=True):
        draw_mean(above, column)
        image = draw_density(below, column, scale)
        for axes, letter in zip((above, below), letters, strict=True):
            axes.set_title(f"{letter}  α = {column.shape:g}", loc="left", fontsize=11)
    means[0].set_ylabel("population size T(t)")
    means[-1].legend(loc="upper left")
    maps[0].set_ylabel("age a (mean cycles)")
    figure.colorbar(image, ax=maps, label="mean density T(a, t)", format="{x:g}", extend="min", pad=0.015)
    figure.supxlabel(
        f"Contours at {', '.join(map(str, CONTOURS))}: white from the solver, thin from simulation. "
        "The line a = t is the founder, before it divides.",
        fontsize=10,
    )
    return figure


def study(options: argparse.Namespace) -> Chapter:
    columns = [compute(shape, options.quick) for shape in SHAPES]
    found = [errors(column) for column in columns]
    rule = "Against the closed forms, the mean may be off by {:g} of itself, and the density by {:g} of its peak."
    rows = [[f"{shape:g}", *(f"{error:.1e}" for error in pair)] for shape, pair in zip(SHAPES, found, strict=True)]
    return Chapter(
        [rule.format(*ALLOWED), markdown(["α", "mean", "density"], rows)],
        bool((np.array(found) <= ALLOWED).all()),
        [picture(lambda: draw(columns), "figure_4", options)],
    )


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
