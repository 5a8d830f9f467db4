"""Solve in a fresh process, whose peak memory belongs to that solve alone."""

import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil
import xarray as xr

from validation.benchmarks.cases import Keys
from validation.benchmarks.timing import once, solve

_WORTH_REPEATING = 15.0  # seconds in all


@dataclass(frozen=True)
class Footprint:
    seconds: float
    peak: int  # resident bytes of the whole process
    resting: int  # the same, after the warm-up and before the solve
    result: xr.Dataset


def footprint(keys: Keys, warm_ups: Sequence[Keys], repeats: int = 1) -> Footprint:
    """`warm_ups` are small cases that use the same kernels. Only a short solve is repeated."""
    # Compile here, so that the child loads the kernels from disk and the compiler's memory is not counted.
    for small in warm_ups:
        solve(small)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(_measure, keys, warm_ups, repeats).result()


def _measure(keys: Keys, warm_ups: Sequence[Keys], repeats: int) -> Footprint:
    for small in warm_ups:
        solve(small)
    resting = psutil.Process().memory_info().rss
    first = once(lambda: solve(keys))
    peak, seconds = _peak_bytes(), [first.seconds]
    while len(seconds) < repeats and sum(seconds) < _WORTH_REPEATING:
        seconds.append(once(lambda: solve(keys)).seconds)
    return Footprint(min(seconds), peak, resting, first.value)


def _peak_bytes() -> int:
    if sys.platform == "linux":
        # Here getrusage would report the parent's peak, if that is higher.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
