"""Age and position together: a race against py-pde, and a large map."""

from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec

import agegrid
from validation.benchmarks.cases import MCKENDRICK, Keys, changed, on_threads
from validation.benchmarks.memory import footprint
from validation.benchmarks.table import Check, Row, limit, speed_up, within
from validation.benchmarks.timing import Stopwatch, once

HOSTILE_GRADIENT = changed(
    MCKENDRICK,
    model={"death": "0.2 * a + x"},
    initial={"position": {"density": "1 + cos(pi * x)"}},
    space={"x": [0, 1], "diffusion": 0.05},
    time={"end": 5},
    solver={"tolerance": 1e-5},
)
# py-pde's error is 19.7 / ages² − 0.204 / cells². This is the coarsest grid on which each term is within 1e-5.
_PY_PDE_GRID = 1404, 143


def gradient(watch: Stopwatch) -> Iterator[Row]:
    work = "a habitat gradient to 1e-5, against py-pde (one core)"
    if not find_spec("pde"):
        yield Row(work, notes="skipped: py-pde is not installed. It comes with the `bench` extra.")
        return
    from validation.benchmarks.baselines.py_pde_in_space import compiled_mean

    end, tolerance = HOSTILE_GRADIENT["time"]["end"], HOSTILE_GRADIENT["solver"]["tolerance"]
    truth = agegrid.exact.spectral(agegrid.Case(**HOSTILE_GRADIENT)).fields["mean"][-1]
    ours, mean = watch.solve(on_threads(HOSTILE_GRADIENT, 1)), compiled_mean(*_PY_PDE_GRID, end)
    mean(end / 1000)
    share = 0.05 if watch.quick else 1.0  # all its steps cost the same
    theirs = once(lambda: mean(share * end))
    about = "py-pde {} on {:,} × {} cells".format(version("py-pde"), *_PY_PDE_GRID)
    check = within(abs(float(ours.value["mean"][-1]) / truth - 1), tolerance)
    if watch.quick:
        check &= Check(f"{about}, timed over {share:.0%} of the run")
    else:
        check &= within(abs(theirs.value / truth - 1), tolerance, f"{about} has error")
    yield speed_up(work, theirs.seconds / share, ours.seconds, 50, check=check)


def _map(ages: int, cells: int, threads: int) -> Keys:
    """One cohort of founders, and one for each step. The result has 10 ages, so that the solver is what is weighed."""
    return {
        "model": {"birth": "1.5 * a * exp(-a/2) * (1 + x * y)", "death": "0.2 * a + x"},
        "initial": {"count": 1, "age": 0, "position": {"density": "1 + cos(pi * x)"}},
        "space": {"x": [0, 1], "y": [0, 1], "diffusion": 0.05, "drift": [0.1, 0]},
        "time": {"end": 5},
        "grid": {"step": 5 / (ages - 1), "cells": cells},
        "solver": {"method": "meanfield", "threads": threads},
        "output": {"age_step": 0.5},
    }


def large_map(watch: Stopwatch) -> Iterator[Row]:
    ages, cells = (100, 128) if watch.quick else (200, 256)
    one, two = (footprint(_map(ages, cells, threads), [_map(10, 96, threads)]) for threads in (1, 2))
    work, state = f"a mean field on {ages} ages × {cells} × {cells} cells", 8 * ages * cells**2
    check = within(abs(float(one.result["mean"][-1] / two.result["mean"][-1]) - 1), 1e-12, "gap")
    yield speed_up(f"{work}: two threads, against one", one.seconds, two.seconds, 1.3, 1.7, check)
    added = two.peak - two.resting
    size = Check(f"{added / 1e6:,.0f} MB above a warm small run; the state is {state / 1e6:,.0f} MB")
    yield limit(f"{work}: peak memory", added / state, 3, "copies of its state", size)
