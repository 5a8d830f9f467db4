"""Warm, best-of-several timings."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import xarray as xr

import agegrid
from validation.benchmarks.accuracy import replicates_for_tolerance
from validation.benchmarks.cases import Keys, simulated

Value = TypeVar("Value")


@dataclass(frozen=True)
class Timed(Generic[Value]):
    seconds: float
    value: Value


def solve(keys: Keys) -> xr.Dataset:
    """All that a user waits for: reading the case, choosing grids, solving and building the result."""
    return agegrid.solve(agegrid.Case(**keys))


def _forget_earlier_solves() -> None:
    """Empty agegrid's memoised tables, so that a repeat reuses nothing but compiled code."""
    for name, module in list(sys.modules.items()):
        if name.startswith("agegrid."):
            for item in vars(module).values():
                if hasattr(type(item), "cache_clear"):
                    item.cache_clear()


def once(work: Callable[[], Value]) -> Timed[Value]:
    _forget_earlier_solves()
    start = time.perf_counter()
    value = work()
    return Timed(time.perf_counter() - start, value)


@dataclass(frozen=True)
class Stopwatch:
    quick: bool = False

    def best(self, work: Callable[[], Value], warm: bool = False) -> Timed[Value]:
        """The fastest of 2 to 60 runs, as five seconds allow, after one to warm up unless already `warm`."""
        if not warm:
            work()
        runs = [once(work)]
        while not self.quick and len(runs) < 60 and (len(runs) < 2 or sum(run.seconds for run in runs) < 5):
            runs.append(once(work))
        return min(runs, key=lambda run: run.seconds)

    def solve(self, keys: Keys, warm: bool = False) -> Timed[xr.Dataset]:
        return self.best(lambda: solve(keys), warm)

    def per_replicate(self, simulate: Callable[[int], Value], fewest: int = 200) -> Timed[Value]:
        """The time that one more replicate adds. Scaling up a run's fixed costs would flatter its rival."""
        simulate(fewest)
        fixed = min(once(lambda: simulate(fewest)).seconds for _ in range(3))
        enough, replicates = max(0.2 if self.quick else 1.0, 3 * fixed), 4 * fewest
        while (run := once(lambda count=replicates: simulate(count))).seconds < enough:
            replicates = math.ceil(replicates * min(10, 1.3 * enough / run.seconds))
        seconds = run.seconds if self.quick else self.best(lambda: simulate(replicates), warm=True).seconds
        return Timed((seconds - fixed) / (replicates - fewest), run.value)

    def our_replicate(self, keys: Keys, fewest: int = 200) -> Timed[xr.Dataset]:
        return self.per_replicate(lambda replicates: solve(simulated(keys, replicates)), fewest)

    def simulation_at_equal_error(self, keys: Keys) -> float:
        """The seconds that agegrid's Monte Carlo would take to reach the case's tolerance."""
        replicate = self.our_replicate(keys)
        return replicate.seconds * replicates_for_tolerance(replicate.value, keys["solver"]["tolerance"])
