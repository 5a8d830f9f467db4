"""The solvers against agegrid's own Monte Carlo at equal error, both on every core."""

from collections.abc import Iterator

from validation.benchmarks import cases
from validation.benchmarks.accuracy import colony_truth, crowded_truth, true_error
from validation.benchmarks.memory import footprint
from validation.benchmarks.table import Check, Row, limit, speed_up, within
from validation.benchmarks.timing import Stopwatch

_WARM_UP = cases.crowded(30, founders=2, phases=2, tolerance=3e-4)


def _capacity(watch: Stopwatch, keys: cases.Keys, target: float, stretch: float) -> Iterator[Row]:
    name, tolerance = f"capacity_{keys['parameters']['K']}", keys["solver"]["tolerance"]
    ours = footprint(keys, [_WARM_UP], repeats=1 if watch.quick else 20)
    # The exact chain is far cheaper without the sizes that hold nothing. It fails if they hold something.
    occupied = (ours.result["probability"] > 1e-9).any("t")
    truth = crowded_truth(keys, top=int(ours.result["n"][occupied].max()) + 20)
    check = Check(f"by {ours.result.attrs['method']}") & within(true_error(ours.result, truth), tolerance)
    work = f"{name} to 3e-4, against our Monte Carlo at equal error"
    yield speed_up(work, watch.simulation_at_equal_error(keys), ours.seconds, target, stretch, check)
    yield limit(f"{name}: peak memory of the process", ours.peak / 1e6, 1000, "MB")


def capacity_100(watch: Stopwatch) -> Iterator[Row]:
    return _capacity(watch, cases.CAPACITY_100, 200, 1000)


def capacity_1000(watch: Stopwatch) -> Iterator[Row]:
    return _capacity(watch, cases.CAPACITY_1000, 80, 400)


def small_colony(watch: Stopwatch) -> Iterator[Row]:
    keys = cases.SMALL_COLONY
    ours = watch.solve(keys)
    check = within(true_error(ours.value, colony_truth(keys)), keys["solver"]["tolerance"])
    work = "small_colony to 1e-5, against our Monte Carlo at equal error"
    yield speed_up(work, watch.simulation_at_equal_error(keys), ours.seconds, 1000, check=check)


def colony(watch: Stopwatch) -> Iterator[Row]:
    keys = cases.COLONY
    ours = watch.solve(keys)
    check = within(true_error(ours.value, colony_truth(keys)), keys["solver"]["tolerance"])
    yield limit("colony to 1e-3", ours.seconds, 5, "s", check)
