"""The short cut, compilation, memory and interruption."""

import signal
import threading
import tracemalloc

import numpy as np
import pytest

import agegrid
from agegrid.solvers.base import workspace
from agegrid.solvers.montecarlo import events, replicates
from agegrid.solvers.montecarlo.solver import MonteCarlo

AGEING = {"birth": "1.5 * a * exp(-a/2) * max(0, 1 - n/K)", "death": "0.2 * a"}


def case_with(capacity=5, count=1, model=AGEING, replicates=1000, every=1, **keys):
    solver = {"method": "montecarlo", "replicates": replicates, "seed": 1, "threads": 1}
    keys |= {"parameters": {"K": capacity}, "initial": {"count": count}, "time": {"end": 4, "every": every}}
    return agegrid.Case(model=model, solver=solver, **keys)


@pytest.mark.parametrize(
    "keys",
    [{}, {"capacity": 300, "count": 30}, {"model": {"birth": "1 + sin(3 * t)", "death": "a * n / 9"}, "every": 0.3}],
)
def test_the_short_cut_makes_the_paths_of_the_general_loop(monkeypatch, keys):
    monkeypatch.setattr(replicates, "_BUFFER", 500)
    simulator, runs = replicates.Simulator(case_with(**keys), 1, 1e9), []
    assert simulator.model[3] is True
    for plain in (True, False):
        simulator.model = (*simulator.model[:3], plain, *simulator.model[4:])
        # Short blocks: the two round differently, and the hazard that a replicate leaves to the next magnifies that.
        blocks = (simulator.block(number, 4) for number in range(75))
        batches = [(batch.sizes.copy(), batch.ages.copy()) for block in blocks for batch in block]
        runs.append([np.concatenate(column) for column in zip(*batches, strict=True)])
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-9)


def test_another_model_compiles_nothing():
    def signatures_after(**keys):
        agegrid.solve(case_with(replicates=2, **keys))
        return len(events.simulate.signatures)

    signatures_after()
    compiled = signatures_after(space={"x": [0, 1]})
    model = {"reproduction": "fission", "birth": "a * (n < K)", "immigration": 1, "max_age": 2}
    space = {"x": [0, 3], "y": [1, 2], "boundary": "absorbing", "diffusion": "a", "drift": [1, 0]}
    assert signatures_after(capacity=7.5, model=model) == signatures_after(model=model, space=space) == compiled == 2


def predicted_and_peak(case):
    agegrid.solve(case.with_settings({"solver.replicates": 2}))  # so that the kernels are loaded
    tracemalloc.start()
    try:
        with workspace(case) as space:
            solver = MonteCarlo(case, space)
            predicted = solver.quote().memory
            solver.solve()
        return predicted, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "keys",
    [
        {"capacity": 1e6, "count": 300_000, "replicates": 2, "every": 4, "model": {"death": "0.01 * a"}},
        {"space": {"x": [0, 1], "y": [0, 1], "diffusion": 0.1}, "grid": {"cells": 50}},
        {"space": {"x": [0, 1], "diffusion": 0.1}, "grid": {"cells": 60}, "output": {"pairs": True}},
        {"output": {"pairs": True, "age_step": 0.01}},
    ],
)
def test_memory_is_predicted(keys):
    predicted, peak = predicted_and_peak(case_with(**keys))
    assert peak > 3e7 and predicted == pytest.approx(peak, rel=0.25)


def test_memory_does_not_grow_with_the_replicates():
    some, many = (predicted_and_peak(case_with(replicates=count))[1] for count in (300_000, 900_000))
    assert many < 1.1 * some


def test_an_interrupt_stops_a_census_part_way(monkeypatch):
    """Its paths take 400 steps each, so the whole census would take half a minute."""
    space, simulate, seen = {"x": [0, 1], "diffusion": 1, "drift": 1}, events.simulate, []
    case = case_with(count=500_000, model={}, space=space, every=4)
    agegrid.solve(case_with(space=space, replicates=2))
    timer = threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])

    def watched(random, saved, *arguments):
        if saved[events.ALIVE] > 0 and len(arguments[-4]) > 500_000 and not seen:  # there is room for the census
            seen.append(saved)
            timer.start()
        return simulate(random, saved, *arguments)

    monkeypatch.setattr(events, "simulate", watched)
    with pytest.raises(KeyboardInterrupt):
        agegrid.solve(case)
    assert seen[0][events.WORK] < 500_000 * 100
