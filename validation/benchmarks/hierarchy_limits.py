"""How near the hierarchy's kernel comes to the speed of memory, and how large a population it reaches."""

from collections.abc import Iterator
from unittest.mock import patch

import numba
import numpy as np

from agegrid.arrays import Floats
from agegrid.grid.poisson import jump_chances
from agegrid.solvers.hierarchy.stepper import Stepper
from validation.benchmarks.accuracy import true_error
from validation.benchmarks.cases import AGEING_CAPACITY, changed, on_one_grid, on_threads
from validation.benchmarks.memory import footprint
from validation.benchmarks.table import Check, Row, limit, speed_up, within
from validation.benchmarks.timing import Stopwatch, once, solve


@numba.njit
def _streaming_add(total: Floats, term: Floats) -> None:
    for index in range(len(total)):
        total[index] += term[index]


def _last_pass(capacity: int, steps: int) -> tuple[int, float]:
    """The states in a run's last step, and the seconds of one pass over them. Its two copies are counted in."""
    seen, advance = [], Stepper.advance

    def timed(stepper: Stepper, duration: float) -> None:
        passes = len(jump_chances(stepper.fastest * duration, stepper.tail)) - 1
        seen.append((stepper.states, once(lambda: advance(stepper, duration)).seconds / passes))

    keys = on_one_grid(changed(AGEING_CAPACITY, parameters={"K": capacity}), steps, method="hierarchy")
    with patch.object(Stepper, "advance", timed):
        solve(on_threads(keys, 1))
    return seen[-1]


def kernel(watch: Stopwatch) -> Iterator[Row]:
    for capacity, steps, most in ((5, 25, 5), (10, 10, 12)) if watch.quick else ((5, 70, 5), (10, 20, 12)):
        states, seconds = _last_pass(capacity, steps)
        total, term = np.ones(states), np.ones(states)
        added = watch.best(lambda total=total, term=term: _streaming_add(total, term)).seconds
        work = f"one pass of the hierarchy at n = {capacity}, per state, against a streaming add (one core)"
        yield speed_up(work, added / states, seconds / states, stretch=1 / most, check=Check(f"{states:.2g} states"))


def reach(watch: Stopwatch) -> Iterator[Row]:
    capacity, tolerance = 7 if watch.quick else 10, 1e-4
    keys = changed(AGEING_CAPACITY, parameters={"K": capacity}, solver={"tolerance": tolerance, "memory": "8 GB"})
    run = footprint(keys, [changed(AGEING_CAPACITY, solver={"tolerance": 1e-2})])
    truth = solve(changed(keys, solver={"method": "closure", "tolerance": tolerance / 10}))["probability"].values
    check = within(run.result.attrs["estimated_error"], tolerance, "estimated error")
    check &= within(true_error(run.result, truth), tolerance, "gap to the closure")
    work = f"hierarchy on the ageing model with a capacity of {capacity}, to 1e-4"
    yield limit(work, run.seconds, 300, "s", check)
    yield limit(f"{work}: peak memory of the process", run.peak / 1e6, 8000, "MB")
