"""Redraw Figure 3 from the deterministic solvers, with simulation laid over it.

The figure is from Chou and Greenman, "A Hierarchical Kinetic Theory of Birth, Death and Fission in
Age-Structured Interacting Populations".
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import stats

import agegrid
from agegrid.plots.style import BLUE, RED, age_edges
from validation.benchmarks.table import markdown
from validation.chapter import Chapter, picture, run_alone

HERE = Path(__file__).parent
LEAST_P = 1e-4
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Process:
    """One row of the figure."""

    letter: str
    name: str
    sizes: tuple[int, int, int]  # of panels ii to iv
    ages: tuple[float, float]  # the range that is drawn
    settings: dict[str, float]  # finer output than the shipped case has


DEATH = Process("A", "pure death", sizes=(1, 5, 9), ages=(1.5, 5), settings={"time.every": 0.05})
# A tolerance holds only the sizes, and its grids would be coarser than the age cells. The rates ignore age,
# so one grid gives the sizes exactly.
BUDDING = Process(
    "B", "budding to K = 5", sizes=(1, 3, 5), ages=(0, 8), settings={"time.every": 0.125, "grid.step": 0.125}
)


@dataclass(frozen=True)
class Row:
    process: Process
    case: agegrid.Case
    solved: xr.Dataset
    simulated: xr.Dataset

    def weight(self, size: int) -> float:
        """P(size) at the end, which is the area under that size's panel."""
        return float(self.solved["probability"].sel(n=size)[-1])

    def runs_ending_at(self, size: int) -> int:
        share = float(self.simulated["probability"].reindex(n=[size], fill_value=0)[-1, 0])
        return round(share * self.case.settings.solver.replicates)


def compute(process: Process, quick: bool = False) -> Row:
    # Four million runs put about a dozen into panel A(iii), whose weight is 3e-6.
    settings = {"solver.replicates": 20_000 if quick else 4_000_000, "solver.seed": 3}
    if not quick:
        settings |= process.settings | {"output.age_step": 0.125}
    case = agegrid.load_case(HERE.parent / "cases" / f"figure_3{process.letter.lower()}")
    case = case.with_settings(settings)
    # Simulation is drawn as points, which need fewer times than a smooth line.
    sampled = case.with_settings({"solver.method": "montecarlo", "time.every": case.end / 10})
    return Row(process, case, agegrid.solve(case), agegrid.solve(sampled))


def draw_sizes(axes: Axes, row: Row) -> None:
    solved = row.solved["probability"]
    sizes = solved["n"].values[solved.max("t").values > 0]
    simulated = row.simulated["probability"].reindex(n=sizes, fill_value=0)
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(sizes)))
    for size, colour in zip(sizes, colours, strict=True):
        axes.plot(solved["t"], solved.sel(n=size), color=colour, label=str(size))
        axes.plot(simulated["t"], simulated.sel(n=size), "o", color=colour, markersize=3, clip_on=False)
    axes.legend(
        title="size n",
        ncols=4,
        loc="upper center",
        handlelength=0.9,
        handletextpad=0.4,
        columnspacing=0.8,
        labelspacing=0.2,
    )
    axes.set(xlabel="time t", ylabel="ρₙ⁽⁰⁾(t)", xlim=(0, row.case.end), ylim=(0, 1.1))


def draw_marginal(axes: Axes, row: Row, size: int) -> None:
    ages, runs = row.solved["age"], row.runs_ending_at(size)
    axes.plot(ages, row.solved["marginal"].sel(n=size)[-1], color=BLUE)
    if runs:
        last = row.simulated.sel(n=size).isel(t=-1)
        axes.errorbar(
            last["age"],
            last["marginal"],
            last["marginal_stderr"],
            fmt="o",
            color=RED,
            markersize=2.5,
            elinewidth=0.7,
        )
    note = f"weight {row.weight(size):.3g}\n" + (f"{runs:,} runs" if runs else "no run gets here")
    axes.text(0.98, 0.98, note, transform=axes.transAxes, ha="right", va="top", fontsize=9)
    axes.set(xlabel="age a", ylabel=f"ρ{str(size).translate(SUBSCRIPTS)}⁽¹⁾(a)", xlim=row.process.ages)
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    axes.ticklabel_format(axis="y", scilimits=(-3, 3))


def draw_pairs(axes: Axes, row: Row) -> None:
    edges, solved = age_edges(row.solved), row.solved["pair_marginal"].values[-1]
    image = axes.pcolormesh(edges, edges, solved, vmin=0, rasterized=True)
    axes.figure.colorbar(image, ax=axes, label="Σₙ ρₙ⁽²⁾(a₁, a₂)")
    levels = MaxNLocator(5).tick_values(0, solved.max())[1:-1]
    for result, colour, width in ((row.solved, "white", 1.8), (row.simulated, RED, 0.8)):
        ages = result["age"]
        axes.contour(ages, ages, result["pair_marginal"][-1], levels, colors=colour, linewidths=width)
    note = f"weight {np.diff(edges) @ solved @ np.diff(edges):.3g}"
    axes.text(0.97, 0.98, note, transform=axes.transAxes, ha="right", va="top", fontsize=9, color="white")
    axes.set(xlabel="age a₁", ylabel="age a₂", xlim=row.process.ages, ylim=row.process.ages)


def draw(rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(15, 6.4), layout="constrained")
    grid = figure.subplots(len(rows), 5, squeeze=False, width_ratios=[1.2, 1, 1, 1, 1.15])
    for row, panels in zip(rows, grid, strict=True):
        process, when = row.process, f"t = {row.case.end:g}"
        draw_sizes(panels[0], row)
        for axes, size in zip(panels[1:4], process.sizes, strict=True):
            draw_marginal(axes, row, size)
        draw_pairs(panels[4], row)
        titles = [process.name, *(f"n = {size}, {when}" for size in process.sizes), f"pairs, {when}"]
        for axes, numeral, title in zip(panels, ("i", "ii", "iii", "iv", "v"), titles, strict=True):
            axes.set_title(f"{process.letter}({numeral})  {title}", loc="left", fontsize=11, pad=16)
    replicates = rows[0].case.settings.solver.replicates
    figure.legend(
        [Line2D([], [], color=BLUE), Line2D([], [], color=RED, marker="o", markersize=3, linestyle="")],
        [
            "solver: lines, maps and white contours",
            f"{replicates:,} simulated runs: points (± one standard error in ii to iv) and thin contours",
        ],
        loc="outside lower center",
        ncols=2,
        fontsize=10,
    )
    return figure


def study(options: argparse.Namespace) -> Chapter:
    rows = [compute(process, options.quick) for process in (DEATH, BUDDING)]
    lines, chances = [], []
    for row in rows:
        for size in row.process.sizes:
            weight, runs, replicates = row.weight(size), row.runs_ending_at(size), row.case.settings.solver.replicates
            chances.append(stats.binomtest(runs, replicates, weight).pvalue)
            numbers = f"{weight:.6g}", f"{runs:,} of {replicates:,}", f"{chances[-1]:.2g}"
            lines.append([row.process.name, str(size), row.solved.attrs["method"], *numbers])
    rule = f"The chance of each drawn size at the end. No binomial test of it may have a p-value below {LEAST_P:g}."
    table = markdown(["process", "n", "method", "weight", "simulated runs", "p-value"], lines)
    return Chapter([rule, table], min(chances) >= LEAST_P, [picture(lambda: draw(rows), "figure_3", options)])


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
