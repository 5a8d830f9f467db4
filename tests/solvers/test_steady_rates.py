"""The mean field's one row of rates by age, against rates that it must work out for every step."""

import math
import warnings

import pytest

import agegrid

FOUNDERS = [
    {"count": 2},
    {"ages": [0, 0.25, 0.37, 1]},
    {"count": 3, "age": {"distribution": "uniform", "low": 0, "high": 1}},
    {"count": 3, "age": {"distribution": "uniform", "low": 0.5, "high": 1.3}},
]
MODELS = [
    {"birth": "2 * a * exp(-a)", "death": "0.3 * a"},
    {"birth": "1.5 * (a >= 0.6)", "death": "0.2", "immigration": 0.7, "max_age": 1.75},
    {"birth": "a", "death": "0.1 * a", "reproduction": "fission"},
    {"birth": "0.8", "death": "a^2", "offspring": [0.1, 0.5, 0.4], "max_age": 1.9},
    {"death": "0.5 * a"},
]


@pytest.mark.parametrize("initial", FOUNDERS)
@pytest.mark.parametrize("model", MODELS)
def test_a_rate_that_names_time_in_vain_gives_the_same(solved, model, initial):
    timed = model | {"death": f"({model['death']}) * (t >= 0)"}
    steady, stepwise = (
        solved(each, "meanfield", 2, initial, times=[1], grid={"step": 0.125}) for each in (model, timed)
    )
    for name in stepwise:
        assert steady[name].values == pytest.approx(stepwise[name].values, rel=1e-10, abs=1e-12), name


@pytest.mark.parametrize("method", ["meanfield", "branching"])
@pytest.mark.parametrize(("shape", "power"), [(0.5, -0.4), (0.8, -0.5), (3, -0.5)])
def test_the_founders_birth_flux_with_a_hazard_unbounded_at_birth(solved, method, shape, power):
    initial = {"age": {"distribution": "gamma", "shape": shape, "scale": 0.5}}
    with warnings.catch_warnings(action="ignore", category=agegrid.AccuracyWarning):
        result = solved({"birth": f"0.3 * a^{power}", "death": 0.3}, method, 2, initial, tolerance=1e-3, time_limit=2)
    exact = 0.3 * 0.5**power * math.gamma(shape + power) / math.gamma(shape)
    assert result["birth_flux"][0] == pytest.approx(exact, rel=1e-5)


def test_the_founders_birth_flux_is_exact_on_a_single_grid(solved):
    initial = {"age": {"distribution": "exponential", "scale": 0.5}}
    result = solved({"birth": "a"}, "meanfield", 2, initial, grid={"step": 0.25})
    assert result["birth_flux"][0] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("age", [{"distribution": "uniform", "low": 1e7, "high": 1e7 + 1}, 1e20])
def test_founders_far_older_than_the_run_is_long(solved, age):
    result = solved({"death": "0.5 * tanh(a)"}, "meanfield", 2, {"age": age}, memory="200 MB")
    assert result["mean"][-1] == pytest.approx(math.exp(-1), rel=1e-4)
