"""The grid solvers against exact answers, and their observed order."""

import numpy as np
import pytest
from scipy import integrate, stats

import agegrid
from agegrid import exact
from agegrid.arrays import padded

ERLANG = {"birth": "1.2 * max(0, 1 - n / 3)", "death": "gamma_hazard(a, 2, 0.5) + 0.1 * (n - 1)"}
COLONY = {
    "reproduction": "fission",
    "birth": "gamma_hazard(a, 3, 1 / 3) * max(0, 1 - n / 4)",
    "death": "gamma_hazard(a, 3, 1 / 3) * min(1, n / 4)",
}


def erlang_truth(times):
    rates = {"birth": lambda n, t: 1.2 * np.maximum(0, 1 - n / 3), "death": lambda n, t: 0.1 * np.maximum(n - 1, 0)}
    return exact.erlang_chain(times, phases=2, phase_rate=2, founders=2, top=3, **rates)


def colony_truth(times):
    rates = {"offspring": (0, 0, 1), "divides": lambda n, t: np.maximum(0, 1 - n / 4)}
    return exact.erlang_chain(times, phases=3, phase_rate=3, founders=1, top=4, **rates)


def gap(result, truth):
    shape = len(truth), max(truth.shape[1], result.sizes["n"])
    return abs(padded(result["probability"].values, shape) - padded(truth, shape))


@pytest.mark.parametrize(
    ("model", "count", "truth", "fewest"), [(ERLANG, 2, erlang_truth, 96), (COLONY, 1, colony_truth, 32)]
)
def test_hierarchy_is_second_order(solved, model, count, truth, fewest):
    runs = [
        solved(model, "hierarchy", initial={"count": count}, grid={"step": 2 / steps})
        for steps in (fewest, 1.5 * fewest)
    ]
    coarse, fine = (gap(run, truth([0, 2])).max() for run in runs)
    assert np.log(coarse / fine) / np.log(1.5) == pytest.approx(2, abs=0.1)
    assert fine < 3e-4


@pytest.mark.parametrize("method", ["meanfield", "moments", "branching"])
def test_linear_methods_are_second_order_in_fission(solved, method):
    model, truth = {"reproduction": "fission", "birth": "gamma_hazard(a, 3, 1 / 3)"}, exact.division_mean_series(2.0, 3)
    coarse, fine = (abs(solved(model, method, grid={"step": 2 / n})["mean"].values[-1] - truth) for n in (64, 128))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("method", "tolerance"), [("hierarchy", 1e-5), ("closure", 1e-3)])
@pytest.mark.parametrize(("model", "count", "truth"), [(ERLANG, 2, erlang_truth), (COLONY, 1, colony_truth)])
def test_a_tolerance_is_met_and_its_estimate_is_true(solved, method, tolerance, model, count, truth):
    result = solved(model, method, initial={"count": count}, times=[1], tolerance=tolerance)
    errors = gap(result, truth(result["t"].values))
    assert errors.max() <= tolerance
    assert (errors <= 3 * result["probability_error"].values + 1e-11).all()


@pytest.mark.parametrize(("method", "count"), [("hierarchy", 3), ("closure", 10), ("branching", 10)])
def test_pure_death_is_binomial(solved, method, count):
    ages = {"distribution": "gamma", "shape": 4, "scale": 0.25}
    result = solved({"death": "a"}, method, initial={"count": count, "age": ages}, times=[0.5, 1, 1.5], tolerance=1e-5)
    survival = integrate.quad(lambda a: stats.gamma.pdf(a, 4, scale=0.25) * np.exp(-a - 0.5), 0, 20)[0]
    result = result.sel(t=1)
    errors = abs(result["probability"].values - stats.binom.pmf(result["n"].values, count, survival))
    assert errors.max() <= min(1e-5, 3 * result["probability_error"].values.max())


@pytest.mark.parametrize("shape", [0.5, 2.5, 100])
@pytest.mark.parametrize("method", ["meanfield", "branching"])
def test_mean_field_is_the_bellman_harris_mean(solved, method, shape):
    model = {"reproduction": "fission", "birth": f"gamma_hazard(a, {shape}, 1 / {shape})"}
    result = solved(model, method, tolerance=1e-4)
    error = abs(result["mean"].values[-1] - exact.division_mean_series(2.0, shape))
    assert error <= min(1e-4 * result["mean"].values[-1], 3 * result["mean_error"].values[-1])


def test_closure_gives_a_rare_extinction(solved):
    model = {"birth": "2.5 * max(0, 1 - n / 40)", "death": "gamma_hazard(a, 2, 1)"}
    result = solved(model, "closure", end=2, initial={"count": 13}, tolerance=1e-4)
    birth = {"birth": lambda n, t: 2.5 * np.maximum(0, 1 - n / 40)}
    truth = exact.erlang_chain([2], phases=2, phase_rate=1, founders=13, top=40, **birth)[0, 0]
    assert 1e-14 < truth < 1e-10
    assert result["extinction"].values[-1] == pytest.approx(truth, rel=0.1, abs=0)


def test_master_follows_a_changing_capacity(solved):
    model = {"birth": "2 * max(0, 1 - n / (20 + 8 * sin(3 * t)))", "death": 0.7}
    result = solved(model, "master", initial={"count": 5}, tolerance=1e-5)
    birth = {"birth": lambda n, t: 2 * np.maximum(0, 1 - n / (20 + 8 * np.sin(3 * t)))}
    truth = exact.erlang_chain([0, 2], phases=1, phase_rate=0.7, founders=5, top=28, **birth)
    assert gap(result, truth).max() <= min(1e-5, 3 * result.attrs["estimated_error"] + 1e-9)


def test_master_is_not_slowed_by_stiffness_at_100000_sizes(solved):
    result = solved({"immigration": 1e11, "death": 1e6}, "master", initial={"count": 99_000})
    assert abs(result["probability"].values[-1] - stats.poisson.pmf(result["n"].values, 1e5)).max() < 1e-6


def test_branching_reaches_a_large_population(solved):
    result = solved({"birth": 1}, "branching", end=9, tolerance=1e-3)
    assert result.sizes["n"] > 100_000
    geometric = stats.geom.cdf(result["n"].values, np.exp(-9))
    assert abs(np.cumsum(result["probability"].values[-1]) - geometric).max() < 1e-3


def test_yule_age_windows(solved):
    initial = {"age": {"distribution": "exponential", "scale": 0.5}}
    result = solved({"birth": 1}, "moments", initial=initial, output={"age_step": 0.5}, order=4, tolerance=1e-6)
    for window in (0.5, 1.5), (1, 2.5):
        assert agegrid.window_mean(result, window)[-1] == pytest.approx(
            exact.yule_window_mean(*window, 2, 1, 2), rel=1e-4
        )
        variance = exact.yule_window_variance(*window, 2, 1, 2)
        assert agegrid.window_variance(result, window)[-1] == pytest.approx(variance, rel=1e-4)
    parts = [(0, 1), (1, np.inf)]
    total = sum(agegrid.window_covariance(result, one, other)[-1] for one in parts for other in parts)
    assert total == pytest.approx(result["variance"].values[-1], rel=1e-6)
    fourth = 24 * np.exp(2) * (np.exp(2) - 1) ** 3  # of a geometric size
    assert result["factorial_moment4"].values[-1].sum() * 0.5**4 == pytest.approx(fourth, rel=1e-6)
    with pytest.raises(agegrid.AgegridError, match="age_step"):
        agegrid.window_mean(result, (0.2, 1))


def test_mean_field_takes_10000_steps(solved):
    result = solved(
        {"birth": "1.5 * a * exp(-a / 2)", "death": "0.2 * a"}, "meanfield", end=100, times=[99], grid={"step": 0.01}
    )
    assert np.log(result["mean"].values[2] / result["mean"].values[1]) == pytest.approx(
        float(result["growth_rate"]), rel=1e-4
    )


@pytest.mark.parametrize("birth", [0, 1e-30])
@pytest.mark.parametrize("founders", [10, 2000])
def test_the_closure_knows_the_error_of_each_size_in_a_fast_decline(birth, founders, solved):
    result = solved({"birth": birth, "death": "1 + a"}, "closure", 1, {"count": founders}, tolerance=1e-5)
    truth = stats.binom.pmf(result["n"], founders, np.exp(-1.5))
    assert (abs(result["probability"][-1] - truth) <= 3 * result["probability_error"][-1] + 1e-17).all()


def test_drawn_founders_reach_six_digits_on_few_steps(solved):
    initial = {"count": 10, "age": {"distribution": "gamma", "shape": 4, "scale": 0.25}}
    result = solved({"death": "a"}, "closure", 2, initial, tolerance=1e-6)
    assert abs(result["probability"][-1] - stats.binom.pmf(range(11), 10, np.exp(-2) / 1.5**4)).max() < 1e-6
    assert result.attrs["grid_steps"][-1] <= 64


def test_master_follows_growth_whose_tail_is_long(solved):
    result = solved({"birth": 1, "death": 0.5}, "master", 12).isel(t=-1)
    grown = np.exp(6)
    extinct, ratio = (grown - 1) / (2 * grown - 1), 2 * (grown - 1) / (2 * grown - 1)
    truth = np.append(extinct, (1 - extinct) * stats.geom.pmf(result["n"][1:], 1 - ratio))
    assert (abs(result["probability"] - truth) <= 3 * result["probability_error"] + 1e-15).all()
