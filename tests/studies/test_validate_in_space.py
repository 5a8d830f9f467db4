"""`validate` in space passes a right solver, and sees faults that leave the sizes as they are."""

import pytest

import agegrid
from agegrid.studies.batches import simulate
from agegrid.studies.comparisons import against_simulation

CASE = agegrid.Case(
    model={"birth": "1 + 0.5 * cos(pi * x)", "death": "0.5 * a"},
    initial={"count": 2, "position": {"density": "1 + sin(pi * x)"}},
    space={"x": [0, 2], "boundary": "periodic", "diffusion": 0.1, "drift": 0.2},
    time={"end": 1},
    solver={"method": "moments", "tolerance": 1e-3, "replicates": 6400},
    grid={"cells": 6},
    output={"pairs": True, "age_step": 0.5},
)


@pytest.fixture(scope="module")
def right():
    return agegrid.solve(CASE)


def failures(result, changes):
    simulation = simulate(CASE.with_settings(changes))
    return {each.variable for each in against_simulation(result, simulation.result, simulation.sums) if not each.passed}


def test_a_right_solver_passes_over_several_seeds(right):
    assert not set().union(*(failures(right, {"solver.seed": seed}) for seed in range(2)))


@pytest.mark.parametrize(
    ("change", "noticed"),
    [
        ({"space.diffusion": 0.125}, "pairs within a distance"),
        ({"space.drift": 0.25}, "density below x"),
    ],
)
def test_a_model_that_is_a_little_off_fails(right, change, noticed):
    assert noticed in failures(right, change | {"solver.seed": 1, "solver.replicates": 100_000})


def test_validate_uses_the_exact_answers_and_draws_positions(tmp_path):
    study = agegrid.validate(
        CASE.with_settings({"solver.method": "meanfield", "solver.seed": 1, "output.pairs": False})
    )
    assert study.attrs["passed"] == 1
    assert {"montecarlo", "spectral elements", "branching"} <= set(study["against"].values)
    assert study["simulated_position_density_stderr"].min() > 0
    assert len(agegrid.plot(agegrid.save(study, tmp_path / "validation.nc"), tmp_path)) == 2
