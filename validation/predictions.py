"""Does `check` predict a run's memory within 25%, and its time within 3 times? Runs large enough for it to matter."""

import argparse
import sys

import agegrid
from validation.benchmarks import cases
from validation.benchmarks.cases import AGEING_CAPACITY, MCKENDRICK, Keys, changed, on_one_grid
from validation.benchmarks.in_space import HOSTILE_GRADIENT
from validation.benchmarks.memory import footprint
from validation.benchmarks.table import duration, markdown
from validation.chapter import Chapter, run_alone

# Below this, the allocator's own habits outweigh the run.
_LEAST_MEMORY = 50e6
_CROWDED_IN_SPACE = changed(
    AGEING_CAPACITY,
    parameters={"K": 3},
    model={"death": "0.2 * a + x"},
    space={"x": [0, 1], "diffusion": 0.05},
    time={"end": 3},
)
_MAP = changed(HOSTILE_GRADIENT, space={"y": [0, 1]})
_LINEAR = changed(MCKENDRICK, initial={"age": 0})


def _ageing(capacity: int, **solver: object) -> Keys:
    return changed(AGEING_CAPACITY, parameters={"K": capacity}, solver=solver)


def _on_cells(keys: Keys, steps: int, cells: int, **solver: object) -> Keys:
    return changed(on_one_grid(keys, steps, **solver), grid={"cells": cells})


RUNS: dict[str, Keys] = {
    "hierarchy, one grid": on_one_grid(AGEING_CAPACITY, 60, method="hierarchy"),
    "hierarchy, to a tolerance": _ageing(8, tolerance=1e-4),
    "hierarchy, fission": on_one_grid(cases.SMALL_COLONY, 45, method="hierarchy"),
    "hierarchy, in space": _on_cells(_CROWDED_IN_SPACE, 18, 18, method="hierarchy"),
    "closure, one grid": on_one_grid(cases.CAPACITY_100, 50, method="closure", order=3),
    "closure, to a tolerance": cases.CAPACITY_1000,
    "closure, fission": on_one_grid(cases.COLONY, 40, method="closure", order=2),
    "closure, in space": _on_cells(changed(_CROWDED_IN_SPACE, parameters={"K": 20}), 18, 20, method="closure", order=2),
    "moments, one grid": on_one_grid(_LINEAR, 160, method="moments", order=3),
    "moments, in space": _on_cells(changed(HOSTILE_GRADIENT, initial={"age": 0}), 30, 40, method="moments"),
    "meanfield, one grid": on_one_grid(MCKENDRICK, 10_000, method="meanfield"),
    "meanfield, on a map": _on_cells(_MAP, 40, 128, method="meanfield"),
    "branching, to a tolerance": changed(_LINEAR, time={"end": 18}, solver={"method": "branching", "tolerance": 1e-4}),
    "master": changed(cases.LOGISTIC, parameters={"K": 20_000}, time={"end": 20}),
    "montecarlo": cases.simulated(changed(cases.MANY_FOUNDERS, parameters={"K": 3e6}, initial={"count": 10**6}), 8),
}


def _small(keys: Keys) -> Keys:
    """The same kernels at next to no cost."""
    solver = keys["solver"] | {"replicates": 2}
    small = changed(keys, initial={"count": 1}, time={"end": 0.5}, solver=solver)
    return changed(small, grid={"step": 0.25} | ({"cells": 4} if "space" in keys else {}))


def study(options: argparse.Namespace) -> Chapter:
    lines, near = [], 0
    for name, keys in list(RUNS.items())[: 1 if options.quick else None]:
        print(f"  {name}", file=sys.stderr, flush=True)
        cost, run = agegrid.check(agegrid.Case(**keys)).cost, footprint(keys, [_small(keys)])
        used = run.peak - run.resting
        memory = f"{cost.memory / used:.2f}" if max(used, cost.memory) > _LEAST_MEMORY else ""
        near += 1 / 3 <= cost.seconds / run.seconds <= 3 and 0.75 <= float(memory or 1) <= 1.25
        times = duration(cost.seconds), duration(run.seconds), f"{cost.seconds / run.seconds:.2f}"
        lines.append([name, *times, f"{cost.memory / 1e6:,.0f} MB", f"{used / 1e6:,.0f} MB", memory])
    headings = ["run", "predicted time", "measured", "ratio", "predicted memory", "measured", "ratio"]
    return Chapter([markdown(headings, lines), f"Both within their bounds: {near} of {len(lines)}."], passed=True)


if __name__ == "__main__":
    raise SystemExit(run_alone(study))
