"""Time and peak memory of `auto` against the carrying capacity, beside simulation at equal error."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from agegrid.plots.style import BLUE, RED, logarithmic, panels, styled
from validation.benchmarks.cases import Keys, changed, crowded, simulated
from validation.benchmarks.memory import Footprint, footprint
from validation.benchmarks.table import duration, line, machine, markdown, rounded
from validation.benchmarks.timing import Stopwatch

CAPACITIES = (10, 30, 100, 300, 1000, 3000, 10_000)
TOLERANCE = 1e-3
HEADINGS = ("K", "method", "estimated error", "time", "peak MB", "Monte Carlo", "its peak MB", "ratio")


@dataclass(frozen=True)
class Point:
    capacity: int
    auto: Footprint
    simulation_seconds: float  # scaled from a short run
    simulation_peak: int

    @property
    def missed(self) -> bool:
        return "shortfall" in self.auto.result.attrs

    @property
    def cells(self) -> tuple[str, ...]:
        attributes = self.auto.result.attrs
        return (
            f"{self.capacity:,}",
            attributes["method"],
            f"{attributes['estimated_error']:.1e}" + " (**missed**)" * self.missed,
            duration(self.auto.seconds),
            rounded(self.auto.peak / 1e6),
            duration(self.simulation_seconds),
            rounded(self.simulation_peak / 1e6),
            f"{rounded(self.simulation_seconds / self.auto.seconds)}×",
        )


def case_keys(capacity: int) -> Keys:
    return crowded(capacity, founders=max(2, capacity // 20), phases=2, tolerance=TOLERANCE)


def measure(capacity: int, quick: bool) -> Point:
    keys, small = case_keys(capacity), case_keys(4)
    # `auto` may try any of these, and none should load on the clock. They are tiny, to set no peak.
    warm_ups = [changed(small, solver={"method": method}) for method in ("hierarchy", "closure")]
    warm_ups.append(simulated(small, 200))
    auto = footprint(keys, warm_ups, repeats=1 if quick else 3)
    # Simulation's memory does not grow with the replicates, so a short run shows it.
    simulation = footprint(simulated(keys, 2000), warm_ups[-1:])
    return Point(capacity, auto, Stopwatch(quick).simulation_at_equal_error(keys), simulation.peak)


def draw(points: Sequence[Point]) -> Figure:
    figure, (time, memory) = panels(f"The whole size distribution to {TOLERANCE:g}", columns=2)
    capacities = [point.capacity for point in points]
    ours = {"color": BLUE, "marker": "o", "label": "auto"}
    theirs = {"color": RED, "marker": "s", "linestyle": "--", "label": "Monte Carlo at equal error"}
    time.plot(capacities, [point.auto.seconds for point in points], **ours)
    time.plot(capacities, [point.simulation_seconds for point in points], **theirs)
    memory.plot(capacities, [point.auto.peak / 1e6 for point in points], **ours)
    memory.plot(capacities, [point.simulation_peak / 1e6 for point in points], **theirs)
    if missed := [(point.capacity, point.auto.seconds) for point in points if point.missed]:
        time.plot(*zip(*missed, strict=True), "kx", markersize=10, label="tolerance missed")
    for axes in (time, memory):
        axes.set_xlabel("carrying capacity K")
        logarithmic(axes, "x")
    logarithmic(time)
    time.set_ylabel("time (s)")
    time.legend()
    memory.set(ylabel="peak memory of the process (MB)", ylim=(0, 1.1 * memory.get_ylim()[1]))
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.scaling", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output", help="where to write")
    parser.add_argument("--quick", action="store_true", help="stop at a capacity of 100, with no repeats")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    print(machine(), markdown(HEADINGS, []), sep="\n\n", flush=True)
    points = []
    for capacity in CAPACITIES[:3] if options.quick else CAPACITIES:
        points.append(measure(capacity, options.quick))
        print(line(points[-1].cells), flush=True)
    table = markdown(HEADINGS, (point.cells for point in points))
    (options.out / "scaling.md").write_text(f"{machine()}\n\n{table}\n", encoding="utf-8")
    with styled():
        draw(points).savefig(options.out / "scaling.png")
    print(f"\nWrote scaling.md and scaling.png in {options.out}")


if __name__ == "__main__":
    main()
