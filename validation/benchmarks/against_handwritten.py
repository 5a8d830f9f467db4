"""Races against code written for one model. That code uses one core, so agegrid does too."""

from collections.abc import Iterator

import numpy as np

from validation.benchmarks.accuracy import replicates_for_standard_error, true_error
from validation.benchmarks.baselines import simulation_loops, sparse_cohorts
from validation.benchmarks.cases import AGEING_CAPACITY, MANY_FOUNDERS, on_threads, simulated
from validation.benchmarks.table import Check, Row, rounded, speed_up, within
from validation.benchmarks.timing import Stopwatch

_KEYS = on_threads(AGEING_CAPACITY, 1)
_CAPACITY, _END, _TOLERANCE = _KEYS["parameters"]["K"], _KEYS["time"]["end"], _KEYS["solver"]["tolerance"]
_MOST_STANDARD_ERRORS = 5


def sparse(watch: Stopwatch) -> Iterator[Row]:
    ours = watch.solve(_KEYS)
    theirs = watch.best(lambda: sparse_cohorts.size_distribution(_CAPACITY, _END, _TOLERANCE))
    # This model has no closed form, so the truth is the baseline, taken further.
    truth = sparse_cohorts.size_distribution(_CAPACITY, _END, _TOLERANCE / 30)
    gap = abs(ours.value["probability"].values - theirs.value).max()
    check = within(true_error(ours.value, truth), _TOLERANCE)
    check &= within(gap, 2 * _TOLERANCE, "P(n) differs from the baseline's by")
    work = "ageing_capacity to 1e-6, against the scheme on SciPy sparse matrices (one core)"
    yield speed_up(work, theirs.seconds, ours.seconds, 10, 30, check)


def simulation(watch: Stopwatch) -> Iterator[Row]:
    solved = watch.solve(_KEYS)
    chances, times = solved.value["probability"].values, solved.value["t"].values
    ours = watch.our_replicate(_KEYS)
    loop = watch.per_replicate(
        lambda count: simulation_loops.small_populations(np.random.default_rng(1), count, _CAPACITY, times)
    )
    count = loop.value[0].sum()
    spread = np.sqrt(np.maximum(chances * (1 - chances), 1 / count) / count)
    worst = (abs(loop.value / count - chances) / spread).max()
    agrees = within(worst, _MOST_STANDARD_ERRORS, "the loop's worst gap in standard errors is")
    needed = replicates_for_standard_error(chances, _TOLERANCE)
    scaled = Check(f"scaled to {needed:.2g} replicates")

    work = "ageing_capacity to 1e-6, against {} at that standard error (one core)"
    yield speed_up(work.format("our Monte Carlo"), needed * ours.seconds, solved.seconds, 2e5, check=scaled)
    yield speed_up(
        work.format("a numba loop"), needed * loop.seconds, solved.seconds, stretch=1e6, check=scaled & agrees
    )
    work = "one Monte Carlo replicate of ageing_capacity, against a numba loop (one core)"
    yield speed_up(work, loop.seconds, ours.seconds, 1 / 2, check=agrees)


def founders(watch: Stopwatch) -> Iterator[Row]:
    replicates = 8 if watch.quick else 32
    model = MANY_FOUNDERS["initial"]["count"], MANY_FOUNDERS["parameters"]["K"], MANY_FOUNDERS["time"]["end"]
    ours = watch.solve(on_threads(simulated(MANY_FOUNDERS, replicates), 1))
    loop = watch.best(lambda: simulation_loops.large_populations(np.random.default_rng(1), replicates, *model))
    # Both simulate one process, so the loop's count of events serves for both, to about 0.1%.
    sizes, events = loop.value
    spread = np.hypot(float(ours.value["mean_stderr"][-1]), sizes.std(ddof=1) / np.sqrt(replicates))
    gap = abs(float(ours.value["mean"][-1]) - sizes.mean()) / spread
    rates = [rounded(events / run.seconds / 1e6) for run in (loop, ours)]
    check = Check("{} and {} million events/s".format(*rates))
    check &= within(gap, _MOST_STANDARD_ERRORS, "the means' gap in standard errors is")
    work = "one Monte Carlo event with 100,000 founders, against a numba loop (one core)"
    yield speed_up(work, loop.seconds / events, ours.seconds / events, 1 / 1.5, check=check)
