"""Threads that run one kernel together, and wait for each other between its phases.

Phases last microseconds, too short to return to Python between them. numba's own parallel loops are no
use here: their default threading layer aborts the process when two solves run at once.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from agegrid.arrays import Ints
from agegrid.compiled import atomic_add, atomic_read, call_procedure, inner_kernel

Result = TypeVar("Result")

# Slots of the gate, an int64 array. The busy ones are a cache line apart.
SIZE, _YIELD, _ABANDONED, _ARRIVED, _OPENED, _CLAIMED = 0, 1, 2, 16, 32, 48
_APART = 16
_SPINS_BEFORE_YIELDING = 2000


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


_YIELD_ADDRESS = _yield_address()


@inner_kernel
def claim(gate: Ints, member: int, tasks: int) -> int:
    """A task that nobody has taken since the team last met, or -1.

    Each member starts with the same tasks every time, so that their data stay in its cache. Then it helps the others.
    """
    for offset in range(gate[SIZE]):
        owner = (member + offset) % gate[SIZE]
        task = owner + gate[SIZE] * atomic_add(gate, _CLAIMED + _APART * owner, 1)
        if task < tasks:
            return int(task)
    return -1


@inner_kernel
def meet(gate: Ints) -> None:
    """Wait until every member of the team has come here."""
    opened = atomic_read(gate, _OPENED)
    if atomic_add(gate, _ARRIVED, 1) == gate[SIZE] - 1:
        for member in range(gate[SIZE]):
            gate[_CLAIMED + _APART * member] = 0
        atomic_add(gate, _ARRIVED, -gate[SIZE])
        atomic_add(gate, _OPENED, 1)
    spins = 0
    while atomic_read(gate, _OPENED) == opened and not atomic_read(gate, _ABANDONED):
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            call_procedure(gate[_YIELD])


class Team:
    """Up to `size` threads, for one solve."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.pool = ThreadPoolExecutor(size, thread_name_prefix="agegrid")

    def run(self, members: int, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call `function(member, gate, *arguments)` on that many threads, and return member 0's result."""
        gate = np.zeros(_CLAIMED + _APART * self.size, dtype=np.int64)
        gate[SIZE], gate[_YIELD] = max(1, min(members, self.size)), _YIELD_ADDRESS
        if gate[SIZE] == 1:
            return function(0, gate, *arguments)

        def work(member: int) -> Result:
            try:
                return function(member, gate, *arguments)
            except BaseException:
                gate[_ABANDONED] = 1
                raise

        try:
            others = [self.pool.submit(work, member) for member in range(1, gate[SIZE])]
            result = work(0)
            for other in others:
                other.result()
        finally:
            gate[_ABANDONED] = 1  # after Ctrl-C, nobody is left waiting for this thread
        return result

    def each(self, jobs: Sequence[Callable[[], Result]], together: bool) -> list[Result]:
        """The results of separate jobs, which are done side by side if they are large enough to gain by it."""
        others = [self.pool.submit(job) for job in jobs[1:]] if together and self.size > 1 else None
        return [job() for job in jobs] if others is None else [jobs[0](), *(other.result() for other in others)]

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
