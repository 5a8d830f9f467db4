"""Simulation in space, against series, first-passage laws and the grid methods."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import agegrid
from agegrid.exact.brownian import cell_chances
from agegrid.studies.comparisons import against_simulation

REPLICATES = 100_000


def case_in(space, model=None, initial=None, times=(1,), cells=8, output=None, **solver):
    keys = {"space": space, "model": model, "initial": initial, "grid": {"cells": cells}, "output": output}
    solver = {"method": "montecarlo", "replicates": REPLICATES, "seed": 1} | solver
    return agegrid.Case(**keys, time={"end": times[-1], "times": times}, solver=solver)


def simulate(*arguments, **keywords):
    return agegrid.solve(case_in(*arguments, **keywords))


def in_cells(result):
    """Expected individuals, as [time, x(, y)]."""
    widths = [np.diff(result[f"{axis}_bounds"][0])[0] for axis in result["density"].dims[1:]]
    return result["density"].sum("age").values * np.prod(widths)


def assert_chances(found, expected, draws=REPLICATES):
    expected = np.broadcast_to(expected, np.shape(found))
    spread = np.sqrt((abs(expected * (1 - expected)) + 1 / draws) / draws)
    assert (abs(found - expected) / spread).max() < 4.5


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting", "periodic"])
@pytest.mark.parametrize("drift", [0, -1.5])
def test_one_path_follows_the_series(boundary, drift):
    # A rate of 0 that draws candidates, so that the path is also looked at between the censuses.
    model, times = {"death": "30 * max(0, x - x)"}, (0.02, 0.3, 1.5)
    space = {"x": [-1, 0.5], "boundary": boundary, "diffusion": 0.2, "drift": drift}
    found = in_cells(simulate(space, model, {"position": 0.3}, times))
    for row, time in zip(found[1:], times, strict=True):
        assert_chances(row, cell_chances(0.3, time, np.linspace(-1, 0.5, 9), 0.2, drift, boundary)[0])


@pytest.mark.parametrize(("boundary", "time"), [("absorbing", 2e-7), ("reflecting", 2e-7), ("reflecting", 50)])
def test_a_habitat_far_narrower_than_a_path_wanders(boundary, time):
    space = {"x": [0, 1e-3], "boundary": boundary, "diffusion": 1, "drift": 3000}
    found = in_cells(simulate(space, initial={"position": 4e-4}, times=(time,), replicates=10_000))
    assert_chances(found[1], cell_chances(4e-4, time, np.linspace(0, 1e-3, 9), 1, 3000, boundary)[0], 10_000)


def test_two_dimensions_and_diffusion_that_grows_with_age():
    space = {"x": [0, 2], "y": [0, 1], "boundary": "absorbing", "diffusion": "0.1 * a + 0.1 * (a > 1.2)"}
    found = in_cells(simulate(space, initial={"position": [0.4, 0.6], "age": 0.5}, cells=[4, 3]))
    along_x, along_y = (
        cell_chances(start, 1, np.linspace(0, end, edges), 0.13, 0, "absorbing")[0]
        for start, end, edges in ((0.4, 2, 5), (0.6, 1, 4))
    )
    assert_chances(found[1], np.outer(along_x, along_y))


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting"])
def test_drift_with_diffusion_that_depends_on_age(boundary):
    """Against central differences on a fine grid, whose own error is below 1e-4."""
    count, drift = 240, 0.9
    width, ghost = 1 / count, -1 if boundary == "absorbing" else 1

    def change(age, mass):
        wide = np.concatenate(([ghost * mass[0]], mass, [ghost * mass[-1]]))
        flux = drift * (wide[1:] + wide[:-1]) / 2 - (0.02 + 0.4 * age**2) * np.diff(wide) / width
        flux[[0, -1]] *= ghost < 0
        return -np.diff(flux) / width

    start = np.diff(np.linspace(0, 1, count + 1) ** 2)
    mass = integrate.solve_ivp(change, (0, 0.8), start, "LSODA", rtol=1e-8, atol=1e-11, lband=1, uband=1).y[:, -1]
    space = {"x": [0, 1], "boundary": boundary, "diffusion": "0.02 + 0.4 * a^2", "drift": drift}
    found = in_cells(simulate(space, initial={"position": {"density": "x"}}, times=(0.8,), replicates=25_000))
    assert_chances(found[1], mass.reshape(8, -1).sum(axis=1), 25_000)


def test_an_absorption_lowers_the_size_at_its_true_time():
    """Of two founders, the one who is left dies at rate 2. First passages are inverse Gaussian."""
    passage = stats.invgauss(0.5 / 0.625, scale=0.625)  # of mean x / v and shape x^2 / 2D
    space = {"x": [0, 40], "boundary": "absorbing", "diffusion": 0.2, "drift": -1}
    result = simulate(space, {"death": "2 * (n == 1)"}, {"count": 2, "position": 0.5}, (0.8,))
    one = 2 * passage.sf(0.8) * integrate.quad(lambda s: passage.pdf(s) * np.exp(-2 * (0.8 - s)), 0, 0.8)[0]
    assert_chances(result["probability"].values[1, 1:], [one, passage.sf(0.8) ** 2])


def test_drift_alone():
    space, keys = {"x": [0, 1], "drift": 0.5}, {"initial": {"position": 0.5}, "times": (0.7, 1, 3), "replicates": 10}
    assert simulate(space | {"boundary": "absorbing"}, **keys)["mean"].values.tolist() == [1, 1, 0, 0]
    assert in_cells(simulate(space, **keys)).argmax(axis=1).tolist() == [4, 6, 7, 7]


@pytest.mark.parametrize(
    ("density", "below"),
    [
        (1, lambda x: x),
        ("exp(-((x - 0.5) / 1e-4)^2 / 2)", lambda x: special.ndtr((x - 0.5) / 1e-4)),
        ("1 / sqrt(x)", np.sqrt),
        ("0.3 < x < 0.4", lambda x: np.clip(10 * x - 3, 0, 1)),
        (lambda x: x * x, lambda x: x**3),
    ],
)
def test_founders_are_drawn_from_a_density(density, below):
    found = in_cells(simulate({"x": [0, 1]}, initial={"position": {"density": density}}, replicates=50_000))
    assert_chances(found, np.diff(below(np.linspace(0, 1, 9))), 50_000)


def test_founding_twins_are_placed_independently():
    initial = {"count": 0, "twins": [0.5], "position": {"density": "x * (y < 1)"}}
    output = {"pairs": True, "age_step": 4}
    result = simulate({"x": [0, 2], "y": [0, 2]}, {"reproduction": "fission"}, initial, cells=2, output=output)
    one = np.outer([0.25, 0.75], [1, 0])
    assert result["pair_density"].dims == ("t", "age", "age2", "x", "x2", "y", "y2")
    assert_chances(result["pair_density"].values[0, 0, 0] * 16 / 2, np.einsum("ik,jl->ijkl", one, one))


def test_an_immigrant_starts_anywhere_and_a_newborn_at_either_parent():
    """The founder is at 0.1. An immigrant comes at once, and then the pair has one newborn."""
    model = {"immigration": "1000 * (n == 1)", "pair_birth": "1000 * (n == 2) * (t > 0.6)"}
    result = simulate({"x": [0, 1]}, model, {"position": 0.1}, cells=4, output={"age_step": 0.5})
    by_age = result["density"].values[1] * 0.5 * 0.25
    assert_chances(by_age, np.array([[0.625, 0.125, 0.125, 0.125], [0.25] * 4, [1, 0, 0, 0]]))


@pytest.mark.parametrize(
    ("model", "space"),
    [
        (
            {"birth": "3 * x * (n < 2)", "death": "a * n * (1 - x)", "immigration": "n < 2"},
            {"boundary": "absorbing", "diffusion": 0.1, "drift": 0.2},
        ),
        (
            {"birth": "(1 + 3 * x) * (n < 3)", "death": "x * singlets", "reproduction": "fission"},
            {"diffusion": "0.1 + 0.1 * a"},
        ),
    ],
)
def test_rates_in_position_and_size_match_the_hierarchy(model, space):
    keys = {
        "initial": {"position": {"density": "sin(pi * x)"}},
        "cells": 2,
        "output": {"pairs": True, "age_step": 0.25},
    }
    case = case_in({"x": [0, 1]} | space, model, times=(0.5,), **keys)
    solved = agegrid.solve(case.with_settings({"solver.method": "hierarchy", "solver.tolerance": 5e-3}))
    simulated = agegrid.solve(case)
    assert all(simulated[name].dims == solved[name].dims for name in solved if not name.endswith("_error"))
    comparisons = against_simulation(solved, simulated)
    assert {"probability", "density", "marginal", "pair_density"} <= {each.variable for each in comparisons}
    assert [each for each in comparisons if not each.passed] == []


def test_standard_errors_are_the_spread_between_seeds():
    keys = {"model": {"birth": 1, "death": "x"}, "cells": 2, "output": {"pairs": True, "age_step": 2}}
    case = case_in({"x": [0, 1], "diffusion": 0.05}, replicates=1000, **keys)
    runs = [agegrid.solve(case.with_settings({"solver.seed": seed})).isel(t=1) for seed in range(30)]
    for name in ("density", "pair_density", "pair_marginal", "birth_flux"):
        claimed = np.mean([run[name + "_stderr"] ** 2 for run in runs])
        assert np.var([run[name] for run in runs], axis=0, ddof=1).mean() / claimed == pytest.approx(1, abs=0.5), name


@pytest.mark.parametrize("death", ["1 / x", "a * n / sqrt(1 - x)", lambda x: 1 / np.sqrt(x)])
def test_a_rate_that_is_unbounded_in_position_is_refused_at_once(death):
    with pytest.raises(agegrid.Refusal, match=r"model\.death rises to .* near x = .* Cap it"):
        simulate({"x": [0, 1], "diffusion": 0.1}, {"death": death})
