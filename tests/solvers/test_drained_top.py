"""Draining the hierarchy's top level in one pass must give what sweeping it once for each term gives."""

import pytest

import agegrid
from agegrid.solvers.hierarchy import drain, plan

DRAWN = {"count": 2, "age": {"distribution": "uniform", "low": 0, "high": 0.5}}
MODELS = {
    "capacity": {"model": {"birth": "1.5 * a * exp(-a/2) * max(0, 1 - n/4)", "death": "0.2 * a"}},
    "truncated": {
        "model": {"birth": "0.4 * a", "death": "0.2 * a + 0.05 * n", "immigration": 0.3},
        "initial": {"ages": [0, 0.3]},
    },
    "drawn": {
        "model": {"birth": "0.4 * a", "death": "0.3 * a * (1 + sin(t))", "offspring": [0, 0.5, 0.5]},
        "initial": DRAWN,
    },
    "no births": {"model": {"death": "0.3 * a", "max_age": 1.25}, "initial": DRAWN | {"count": 4}},
    "triplets": {
        "model": {"reproduction": "fission", "birth": "0.4 * a", "death": 0.1, "offspring": [0.3, 0, 0, 0.7]},
        "initial": {"count": 2},
    },
    "in space": {
        "model": {"birth": "0.5 * a * x", "death": "0.2 * a + 0.3 * x"},
        "space": {"x": [0, 1], "diffusion": 0.02, "boundary": "absorbing"},
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_draining_changes_nothing_but_rounding(name, monkeypatch):
    grid = {"step": 0.1, "max_population": 4} | ({"cells": 2} if name == "in space" else {})
    case = agegrid.Case(**MODELS[name], time={"end": 1, "every": 0.5}, grid=grid, solver={"method": "hierarchy"})
    swept, runs, run = agegrid.solve(case), [], drain.Drain.run
    monkeypatch.setattr(plan, "FEWEST_DRAINED", 1)
    monkeypatch.setattr(plan, "spare_room", lambda states: 20 * states)
    monkeypatch.setattr(drain, "FEWEST_DRAINED", 1)
    monkeypatch.setattr(drain, "_LEAST_RATIO", 0)
    monkeypatch.setattr(drain.Drain, "run", lambda *arguments: runs.append(1) or run(*arguments))
    drained = agegrid.solve(case)
    assert len(runs) >= 5
    for variable in ("probability", "lost", "marginal"):
        assert drained[variable].values == pytest.approx(swept[variable].values, rel=1e-11, abs=1e-18)


def test_a_drained_run_is_the_same_on_any_number_of_threads():
    keys = MODELS["truncated"] | {"time": {"end": 1}, "grid": {"step": 1 / 30, "max_population": 5}}
    one, two = (agegrid.solve(agegrid.Case(**keys, solver={"method": "hierarchy", "threads": n})) for n in (1, 2))
    assert one.equals(two)
    assert float(one["probability"][-1].sum() + one["lost"][-1]) == pytest.approx(1, abs=1e-13)
