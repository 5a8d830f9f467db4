"""Memory per state, and the gain from a second thread, on one fine grid."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import agegrid
from agegrid.arrays import Floats
from validation.benchmarks.accuracy import true_error
from validation.benchmarks.cases import AGEING_CAPACITY, CAPACITY_1000, Keys, on_one_grid, on_threads
from validation.benchmarks.memory import footprint
from validation.benchmarks.table import Check, Row, limit, speed_up, within
from validation.benchmarks.timing import Stopwatch, solve


def _hierarchy(steps: int) -> Keys:
    return on_one_grid(AGEING_CAPACITY, steps, method="hierarchy")


def _closure(steps: int) -> Keys:
    return on_one_grid(CAPACITY_1000, steps, method="closure", order=2)


def _states(keys: Keys) -> float:
    return agegrid.check(agegrid.Case(**keys)).cost.states


def memory(watch: Stopwatch) -> Iterator[Row]:
    keys = _hierarchy(45 if watch.quick else 75)
    run, states = footprint(keys, [_hierarchy(10)]), _states(keys)
    added = run.peak - run.resting
    size = Check(f"{states:.2g} states; {added / 1e6:,.0f} MB above a warm small run")
    yield limit("a large hierarchy run: peak memory per state", added / 8 / states, 4, "doubles", size)


def _gain_in_streaming(watch: Stopwatch) -> float:
    """What a second thread does for the machine's own memory."""
    halves = np.ones((2, 2, 10_000_000))
    with ThreadPoolExecutor(2) as pool:
        one, two = (watch.best(lambda each=each: list(each(_add, halves))).seconds for each in (map, pool.map))
    return one / two


def _add(pair: Floats) -> None:
    pair[0] += pair[1]


def threads(watch: Stopwatch) -> Iterator[Row]:
    sizes = (35, 8) if watch.quick else (65, 24)
    for name, build, steps in zip(("hierarchy", "closure"), (_hierarchy, _closure), sizes, strict=True):
        keys = build(steps)
        for count in (1, 2):
            solve(on_threads(build(5), count))
        one, two = (watch.solve(on_threads(keys, count), warm=True) for count in (1, 2))
        check = Check(f"{_states(keys):.2g} states")
        if name == "hierarchy":
            check &= Check(f"a streaming add gains {_gain_in_streaming(watch):.2f}×")
        check &= within(true_error(two.value, one.value["probability"].values), 1e-6, "gap")
        work = f"a large {name} run on two threads, against one"
        yield speed_up(work, one.seconds, two.seconds, stretch=1.7, check=check)
