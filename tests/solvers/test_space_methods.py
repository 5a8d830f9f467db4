"""In space, methods that share little code agree where the mathematics says that they must."""

import numpy as np
import pytest

import agegrid

RIVER = {"x": [-1, 1], "boundary": "absorbing", "diffusion": "0.1 + 0.2 * a", "drift": 0.4}
POND = {"x": [0, 1], "y": [0, 2], "boundary": "periodic", "diffusion": 0.1, "drift": [0.2, -0.1]}
LEANING = {"density": "2 + x"}
DEATH = "0.3 * exp(a * x)"


def solve(method, model, space=RIVER, initial=None, cells=3, step=0.25, order=None, top=None, times=(0.25,), **output):
    grid = {"step": step, "cells": cells, "max_population": top}
    keys = {"model": model, "space": space, "initial": initial or {"position": LEANING}, "output": output}
    solver = {"method": method, "order": order}
    return agegrid.solve(agegrid.Case(**keys, grid=grid, solver=solver, time={"end": 0.75, "times": times}))


def assert_same(first, second, names, within):
    for name in names:
        ours, theirs = first[name], second[name]
        common = {"n": slice(min(first.sizes["n"], second.sizes["n"]))} if "n" in ours.dims else {}
        assert abs(ours.isel(common) - theirs.isel(common)).max() <= within * max(1, float(theirs.max())), name


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ({"birth": "(2 + x) * (n < 3)", "death": DEATH, "immigration": "0.5 * (n < 3)"}, {}),
        ({"birth": "(1 + x * y) * (n < 2)", "offspring": [0.2, 0.3, 0.5]}, {"space": POND, "cells": 2}),
        ({"birth": "(2 + x + a) * (n < 3)", "death": DEATH, "reproduction": "fission"}, {"step": 0.5}),
        (
            {"pair_birth": "(1 + a * a2) * (n < 3)", "death": DEATH, "max_age": 0.6},
            {"initial": {"ages": [0.1, 0.4], "position": 0.3}},
        ),
        (
            {"pair_birth": "2 * (n < 3)", "birth": "(1 - x) * (n < 3)", "death": DEATH, "reproduction": "fission"},
            {"initial": {"count": 0, "twins": [0.2], "position": LEANING}, "step": 0.5},
        ),
    ],
)
def test_closure_of_full_order_is_the_hierarchy(model, keys):
    full, closed = (solve(name, model, order=3, pairs=True, charts=[2], **keys) for name in ("hierarchy", "closure"))
    assert full["probability"].sum("n").values == pytest.approx(1, abs=1e-12)
    assert_same(closed, full, ["probability", "density", "marginal", "pair_density", "f2", "birth_flux"], 1e-10)


@pytest.mark.parametrize("reproduction", ["budding", "fission"])
def test_moments_are_those_of_the_hierarchy(reproduction):
    model = {"birth": "0.02 * (2 + x + a)", "death": DEATH, "immigration": 0.01, "reproduction": reproduction}
    keys = {"initial": {"count": 2, "age": 0.1, "position": LEANING}, "cells": 2, "pairs": True}
    keys["times"] = []  # `branching` would not part the half steps at an earlier output
    full, moments = solve("hierarchy", model, top=7, **keys), solve("moments", model, **keys)
    assert_same(moments, full, ["mean", "variance", "density", "birth_flux"], 1e-4)
    by_position = [result[["pair_density"]].sum(["age", "age2"]) for result in (moments, full)]
    assert_same(*by_position, ["pair_density"], 1e-4)
    assert_same(solve("branching", model, **keys), full, ["probability"], 1e-4)
    if reproduction == "fission":
        assert abs(moments["doublet_density"] - full["doublet_density"]).max() < 0.01 * full["doublet_density"].max()


def test_absorbed_founders_are_binomial():
    from scipy import stats

    keys = {"initial": {"count": 5, "position": 0.8}, "cells": 4, "times": []}
    one = float(solve("meanfield", {}, **keys)["mean"][-1]) / 5
    assert 0.1 < one < 0.6
    for method in ("hierarchy", "closure", "branching"):
        found = solve(method, {}, **keys)["probability"].values
        assert found[0, 5] == pytest.approx(1), method
        assert found[-1, :6] == pytest.approx(stats.binom.pmf(np.arange(6), 5, one), abs=1e-6), method


def test_mean_field_with_twins_in_the_rates_ignores_a_closed_habitat():
    model = {"birth": "2 * a", "death": "0.3 * doublets + 0.1 * n", "pair_birth": 0.1, "reproduction": "fission"}
    keys = {"model": model | {"max_age": 1.5}, "time": {"end": 2}, "solver": {"method": "meanfield", "tolerance": 1e-3}}
    plain = agegrid.solve(agegrid.Case(**keys, initial={"twins": [0.5]}))
    placed = agegrid.solve(agegrid.Case(**keys, initial={"twins": [0.5]}, space={"x": [0, 1], "diffusion": 0.1}))
    assert placed["mean"].values == pytest.approx(plain["mean"].values, rel=1e-3)
    assert float(placed["doublet_density"][-1].sum()) == pytest.approx(float(plain["doublet_density"][-1].sum()), 1e-2)
