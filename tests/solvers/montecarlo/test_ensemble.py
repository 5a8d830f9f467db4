import pickle

import numpy as np
import pytest

from agegrid.errors import CaseError
from agegrid.solvers.base import workspace
from agegrid.solvers.montecarlo.ensemble import simulate_in_parts
from agegrid.solvers.montecarlo.solver import MonteCarlo


def through_pickle(function, items):
    def copied(value):
        return pickle.loads(pickle.dumps(value))

    return [copied(copied(function)(copied(item))) for item in items]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("agegrid.solvers.montecarlo.solver._WORK_PER_BLOCK", 5000)


RIVER = {"space": {"x": [0, 1], "boundary": "absorbing", "diffusion": 0.02, "drift": 0.1}, "grid.cells": 3}


@pytest.mark.parametrize(("parts", "threads", "changes"), [(1, 2, {}), (3, 1, {}), (7, 3, {}), (3, 2, RIVER)])
def test_parts_give_the_numbers_of_a_local_run(case_of, parts, threads, changes):
    model = {"reproduction": "fission", "birth": "a * max(0, 1 - n/9)", "death": 0.3}
    initial = {"count": 2, "age": {"distribution": "gamma", "shape": 2, "scale": 0.3}}
    output = {"pairs": True, "paths": 700, "charts": [2], "age_step": 1}
    case = case_of(model, "montecarlo", initial=initial, output=output, replicates=5000, threads=1).with_settings(
        changes
    )
    with workspace(case) as space:
        local = MonteCarlo(case, space).solve()
    fractions = []
    shared = simulate_in_parts(
        case.with_settings({"solver.threads": threads}), through_pickle, parts, lambda _, done: fractions.append(done)
    )
    assert shared.attributes == local.attributes and shared.fields.keys() == local.fields.keys()
    for name, values in local.fields.items():
        np.testing.assert_array_equal(shared.fields[name], values, err_msg=name)
    assert len(fractions) == parts and fractions[-1] == 1


def test_an_error_in_a_part_reaches_the_caller(case_of):
    def failing(function, items):
        return [CaseError("model.death is negative") for _ in items]

    with pytest.raises(CaseError, match="is negative"):
        simulate_in_parts(case_of({"death": 1}, "montecarlo", replicates=50_000), failing, 2, None)
