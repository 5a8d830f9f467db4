import numpy as np
import pytest

import agegrid
from agegrid.solving.extrapolation import Table

AGEING = {"birth": "1.5 * a * exp(-a / 2) * max(0, 1 - n / 5)", "death": "0.2 * a"}


@pytest.mark.parametrize(
    "error",
    [lambda h: h**2 / (1 + h), lambda h: 0.1 * h, lambda h: h**2 + 0.01 * h**1.5, lambda h: h**2 * np.cos(40 / h)],
    ids=["series", "first order", "hidden lower order", "erratic"],
)
@pytest.mark.parametrize("grids", [3, 4, 5, 6])
def test_the_estimate_survives_a_table_that_is_not_as_promised(error, grids):
    refinements = np.arange(2, 2 + grids)
    values = (1 + error(0.5 / refinements))[:, None]
    value, estimate = Table(refinements, range(2, 9), regular=True).best(values).of(values)
    assert abs(value - 1) <= 3 * estimate


def test_a_tolerance_out_of_reach_gives_the_best_result_and_advice(solved):
    with pytest.warns(agegrid.AccuracyWarning, match="solver.memory"):
        result = solved(AGEING, "hierarchy", end=5, tolerance=1e-11, memory="4 MB")
    # 0.38274149514 is from an independent sparse-matrix calculation.
    assert abs(result["extinction"].values[-1] - 0.38274149514) <= result.attrs["estimated_error"] < 1e-3


def test_a_truncation_counts_what_it_loses(solved):
    with pytest.warns(agegrid.AccuracyWarning, match="max_population"):
        result = solved({"birth": 1}, "hierarchy", end=1, grid={"max_population": 4})
    assert result["lost"].values[-1] == pytest.approx((1 - np.exp(-1)) ** 4, rel=1e-5)
    assert abs(result["mean"].values[-1] - np.e) <= 3 * result["mean_error"].values[-1]


def test_a_run_too_large_is_refused_with_its_size(solved):
    with pytest.raises(agegrid.Refusal, match=r"states and .* GB.*closure"):
        solved(AGEING, "hierarchy", grid={"step": 0.001})


def test_a_low_closure_order_reports_its_miss(solved):
    with pytest.warns(agegrid.AccuracyWarning, match="solver.order"):
        result = solved(AGEING, "closure", end=5, order=1)
    assert abs(result["extinction"].values[-1] - 0.38274149514) <= 3 * result["extinction_error"].values[-1]


@pytest.mark.parametrize(
    ("model", "count", "method"),
    [
        ({"birth": "max(0, 1 - n / 50)", "death": 0.3}, 5, "master"),
        ({"birth": "a", "death": 0.3}, 5, "branching"),
        ({"birth": "max(0, 1 - n / 90)", "death": "0.3 * a"}, 30, "closure"),
    ],
)
def test_auto_says_what_it_chose(case_of, model, count, method):
    case = case_of(model, initial={"count": count}, tolerance=1e-3)
    result = agegrid.solve(case)
    assert result.attrs["method"] == agegrid.check(case).method == method
    assert "cheapest" in result.attrs["method_chosen_because"]


def test_auto_simulates_to_the_tolerance_where_nothing_else_can(solved):
    ages = np.linspace(0, 3, 400).tolist()
    model = {"pair_birth": "0.002 * exp(-(a - a2)^2)", "death": "0.3 * a"}
    result = solved(model, end=1, initial={"ages": ages}, tolerance=0.03, time_limit=5)
    assert result.attrs["method"] == "montecarlo"
    assert "closure" in result.attrs["method_chosen_because"]
    assert 3 * result["probability_stderr"].max() <= result.attrs["estimated_error"] <= 0.03


def test_the_mean_field_of_an_interacting_model_is_labelled(solved):
    result = solved({"birth": "1 - n / 10"}, "meanfield", end=3, tolerance=1e-6)
    assert "approximation" in result.attrs["approximation"]
    assert result["mean"].values[-1] == pytest.approx(10 / (1 + 9 * np.exp(-3)), rel=1e-6)


def test_late_times_that_are_accurate_already_skip_the_finest_grids(solved):
    model = {"birth": "1.5 * a * exp(-a/2) * max(0, 1 - n/4)", "death": "0.2 * a"}
    result, finer = (solved(model, "hierarchy", 5, times=[1, 2, 3, 4], tolerance=each) for each in (1e-6, 1e-8))
    assert result.attrs["finest_grid_until"] < 5
    assert (abs(result["probability"] - finer["probability"]) <= 3 * result["probability_error"] + 1e-8).all()


def test_the_last_orders_correction_is_not_trusted_because_two_grids_agree(solved):
    # At t = 3 it is nearly the same on 8 and 12 steps, and 6% from its limit.
    cycle = "gamma_hazard(a, 4, 1 / 4)"
    model = {"reproduction": "fission", "birth": f"{cycle} * max(0, 1 - n / 16)", "death": f"{cycle} * min(1, n / 16)"}
    result = solved(model, "closure", 4, times=[1, 2, 3], tolerance=1e-3)
    rates = {"divides": lambda n, t: np.maximum(0, 1 - n / 16), "offspring": (0, 0, 1)}
    exact = agegrid.exact.erlang_chain(result["t"].values, phases=4, phase_rate=4, founders=1, top=16, **rates)
    assert (abs(result["mean"] - exact @ np.arange(17)) <= result["mean_error"]).all()
