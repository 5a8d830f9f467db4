"""The solvers in space, against answers that owe nothing to their grids."""

import numpy as np
import pytest

import agegrid
from agegrid import exact
from agegrid.solving.solve import solve_quietly
from validation.error_study_in_space import Dice, judge, random_case

# No product of a function of age and one of position solves this, so the splitting makes an error.
COUPLED = {
    "model": {"birth": "a * (1.5 + cos(pi * x))", "death": "0.2 + a * (1 - cos(pi * x))"},
    "initial": {"age": 0.25, "position": {"density": "2 - cos(pi * x)"}},
    "space": {"x": [0, 1], "diffusion": "0.05 + 0.1 * a"},
    "time": {"end": 1},
    "output": {"age_step": 0.25},
}


def in_patch(position, tolerance=1e-4, method="meanfield", end=2, **space):
    return agegrid.Case(
        model={"birth": 1, "death": 0.2},
        initial={"position": position},
        space={"x": [0, 2], "boundary": "absorbing", "diffusion": 0.05} | space,
        time={"end": end},
        solver={"method": method, "tolerance": tolerance, "time_limit": 0.5},
        grid={"cells": 10},
        output={"age_step": 0.5},
    )


@pytest.mark.parametrize("grids", [[(8, 256), (16, 256)], [(128, 4), (128, 8)]], ids=["step", "cells"])
def test_second_order_where_rates_couple_age_and_position(grids):
    truth, errors = exact.spectral(agegrid.Case(**COUPLED)).fields["mean"][-1], []
    for steps, cells in grids:
        case = agegrid.Case(**COUPLED, grid={"step": 1 / steps, "cells": cells}, solver={"method": "meanfield"})
        errors.append(abs(float(agegrid.solve(case)["mean"][-1]) - truth))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert errors[1] < 1e-3


def test_converge_refines_the_cells_with_the_step():
    keys = COUPLED | {"model": COUPLED["model"] | {"birth": COUPLED["model"]["birth"] + " * (n < 2)"}}
    study = agegrid.converge(agegrid.Case(**keys, solver={"method": "hierarchy"}), grids=4)
    assert np.ptp(study["cells"].values[:, 0] / study["steps"].values) == 0
    assert study["observed_order"].values[-1, :2] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
@pytest.mark.parametrize("method", ["hierarchy", "closure", "branching"])
def test_closed_edges_leave_the_sizes_as_they_are_without_space(method, boundary):
    model = {"birth": "2 * a" + " * (1 - n / 3)" * (method != "branching"), "death": "0.5 * a"}
    keys = {"model": model, "time": {"end": 1}, "solver": {"method": method, "order": 2}}
    space = {"x": [0, 1], "boundary": boundary, "diffusion": "0.1 + a", "drift": 0.3}
    plain = agegrid.solve(agegrid.Case(**keys, grid={"step": 0.25}))
    placed = agegrid.solve(agegrid.Case(**keys, grid={"step": 0.25, "cells": 4}, space=space))
    assert placed["probability"].values == pytest.approx(plain["probability"].values, abs=1e-7)


@pytest.mark.parametrize("drift", [0, 0.3])
def test_the_mean_is_steady_at_the_critical_patch_size(drift):
    length = np.pi * np.sqrt(0.2 / (0.8 - drift**2 / 0.8))
    assert exact.critical_patch_size(0.8, 0.2, drift) == pytest.approx(length)
    for factor, sign in ((0.99, -1), (1, 0), (1.01, 1)):
        position = {"density": f"exp({drift / 0.4} * x) * sin(pi * x / {factor * length})"}
        case = in_patch(position, x=[0, factor * length], diffusion=0.2, drift=drift)
        assert np.sign(round(float(agegrid.solve(case)["mean"][-1]) - 1, 3)) == sign


@pytest.mark.parametrize(
    ("case", "known"),
    [
        (in_patch(0.37), "density"),
        (in_patch(0.02), "density"),
        (in_patch({"density": "exp(-((x - 0.37) / 0.01)^2)"}), "density"),
        (in_patch({"density": "abs(x - 0.371) < 0.013"}), "density"),
        (in_patch(0.3, method="hierarchy", diffusion=0.02, drift=0.8).with_settings({"model.birth": 0}), "extinction"),
    ],
    ids=["point", "point by an edge", "spot", "narrow box", "strong drift"],
)
def test_the_estimate_holds_for_a_point_of_release_and_for_strong_drift(case, known):
    result = solve_quietly(case)
    true, ratios = judge(result, exact.closed_forms(case))
    assert true <= result.attrs["estimated_error"] <= case.tolerance
    assert known in ratios and max(ratios.values()) <= 3


@pytest.mark.parametrize("seed", [2, 4, 12, 18, 24])
def test_random_models_meet_their_tolerance(seed):
    case = random_case(Dice(np.random.default_rng(seed)), interacting=False)
    true, ratios = judge(agegrid.solve(case), exact.closed_forms(case))
    assert true <= case.tolerance
    assert "mean" in ratios and max(ratios.values()) <= 3


def ring(method="moments", diffusion=0.05, **solver):
    return agegrid.Case(
        model={"birth": 1, "death": 0.5},
        initial={"count": 2},
        space={"x": [0, 2], "boundary": "periodic", "diffusion": diffusion},
        time={"end": 1},
        solver={"method": method, "tolerance": 1e-2, **solver},
        grid={"cells": 10},
        output={"pairs": True, "age_step": 0.5},
    )


def test_a_flat_population_gets_its_pair_density_right():
    truth = next(form for form in exact.closed_forms(ring()) if "pair_density" in form.fields).fields["pair_density"]
    result = agegrid.solve(ring())
    error = abs(result["pair_density"].values - truth).max()
    assert error < min(0.01 * truth.max(), 3 * result["pair_density_error"].max())
    assert "notes" not in result.attrs


def test_a_rough_density_is_announced():
    case = in_patch(0.9, 1e-2, "hierarchy", boundary="reflecting", diffusion=1e-4)
    assert "density is rough" in agegrid.solve(case.with_settings({"model.birth": 0, "grid.cells": 40})).attrs["notes"]


def test_the_closure_refuses_twins_on_many_cells_before_it_allocates():
    case = agegrid.Case(
        model={"reproduction": "fission", "birth": "(1 + sin(60 * t)) * max(0, 1 - n / 8)"},
        space={"x": [0, 1], "y": [0, 1], "diffusion": 0.1},
        time={"end": 3},
        solver={"method": "closure"},
    )
    with pytest.raises(agegrid.Refusal, match="moves in space"):
        agegrid.solve(case)


def by_a_border(position, method):
    return agegrid.Case(
        model={"birth": "1.5 * (x < 5)", "death": 0.5},
        initial={"position": position},
        space={"x": [0, 10]},
        time={"end": 2},
        solver={"method": method, "tolerance": 1e-2, "seed": 1},
    )


@pytest.mark.parametrize(("position", "growth"), [(4.8, 1), (4.93, 1), (5.06, -0.5)])
def test_founders_that_stand_still_stay_on_their_side_of_a_jump(position, growth):
    assert float(agegrid.solve(by_a_border(position, "meanfield"))["mean"][-1]) == pytest.approx(np.exp(2 * growth))


def test_founders_too_near_a_jump_are_left_to_simulation():
    with pytest.raises(agegrid.Refusal, match="position is so near"):
        agegrid.solve(by_a_border(4.9999, "meanfield"))
    assert float(agegrid.solve(by_a_border(4.9999, "auto"))["mean"][-1]) == pytest.approx(np.exp(2), rel=1e-2)


def test_the_estimate_covers_the_weight_of_a_small_round_patch():
    ponds = "((x - 27.3)^2 + (y - 28.4)^2 < 25) / 25 + ((x - 80)^2 + (y - 43.3)^2 < 0.49) / 0.49"
    case = agegrid.Case(
        model={"birth": "1.0 * (x > 60)"},
        initial={"position": {"density": ponds}},
        space={"x": [0, 100], "y": [0, 100]},
        time={"end": 1},
        solver={"method": "meanfield", "tolerance": 0.1},
    )
    result = solve_quietly(case).isel(t=-1)
    assert abs(result["mean"] - (1 + np.e) / 2) <= 3 * result["mean_error"]
