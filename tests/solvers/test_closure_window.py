"""A closure run starts with an earlier run's window, which must not change its answer."""

import numpy as np
import pytest

import agegrid
from agegrid.arrays import aligned
from agegrid.solvers.base import workspace
from agegrid.solvers.closure.runs import Run, Runs


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("model", "initial", "maturity"),
    [
        ({"birth": "1.2 * max(0, 1 - n/60)", "death": "0.3 * a"}, {"count": 3}, None),
        # The widest window comes late, and has left the founders' level behind.
        ({"birth": "0.1 * exp(-a)", "death": 0.1, "immigration": 120}, {"count": 1}, None),
        ({"birth": "(a > 1) * max(0, 1 - n/14)", "death": 0.3}, {"count": 8, "age": 0.9}, 1.0),
    ],
)
def test_a_run_does_not_depend_on_those_before_it(model, initial, maturity, order):
    case = agegrid.Case(model=model, initial=initial, time={"end": 2}, solver={"tolerance": 1e-7})
    with workspace(case) as space:
        runs, run = Runs(case, space), Run(maturity, order, 2)
        runs.get(Run(maturity, 1, 1))
        later, alone = runs.get(run), Runs(case, space).get(run)
    np.testing.assert_allclose(*aligned((later["probability"], alone["probability"])), atol=1e-8)
    assert later["probability"].sum(axis=1) == pytest.approx(1, abs=1e-12)
