"""What must hold for any model."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

MODELS = st.fixed_dictionaries(
    {
        "birth": st.sampled_from([0, 0.8, "a * (n < 3)", "2 * (a > 0.4) * (1 + sin(t))", "gamma_hazard(a, 0.7, 1)"]),
        "death": st.sampled_from([0, 0.5, "a + 0.2 * n", "exp(-a * n)", "40 * (a > 0.8)"]),
        "pair_birth": st.sampled_from([0, 0, 0.3, "exp(-(a - a2)^2)"]),
        "immigration": st.sampled_from([0, 0, "0.5 * t"]),
        "reproduction": st.sampled_from(["budding", "fission"]),
        "offspring": st.sampled_from([None, None, [0.2, 0.3, 0.4, 0.1], [0.3, 0, 0.7]]),
        "max_age": st.sampled_from([None, None, 0.9]),
    }
)
FOUNDERS = st.sampled_from(
    [
        {"count": 2},
        {"ages": [0.1, 0.5, 0.5]},
        {"count": 2, "age": {"distribution": "uniform", "low": 0.1, "high": 0.7}},
        {"count": {"distribution": "poisson", "mean": 0.7}, "age": {"density": "1 + a", "range": [0, 0.5]}},
    ]
)
OUTPUT = {"pairs": True, "charts": [3], "age_step": 0.3}
GRID = {"step": 0.25, "max_population": 4}


@settings(max_examples=30)
@given(MODELS, FOUNDERS)
def test_hierarchy_conserves_and_is_positive_and_symmetric(solved, model, initial):
    result = solved(model, "hierarchy", end=1, initial=initial, output=OUTPUT, grid=GRID).isel(t=-1)
    chances, sizes, chart = result["probability"].values, result["n"].values, result["f3"].values
    assert chances.sum() + result["lost"] == pytest.approx(1, abs=1e-13)
    assert all((result[name] >= 0).all() for name in ("probability", "density", "marginal", "pair_density", "f3"))
    assert result["marginal"].values[1:].sum(axis=1) * 0.3 == pytest.approx(chances[1:], abs=1e-13)
    assert result["density"].sum() * 0.3 == pytest.approx(chances @ sizes, abs=1e-12)
    assert result["pair_density"].sum() * 0.3**2 == pytest.approx(chances @ (sizes * (sizes - 1)), abs=1e-12)
    assert result["pair_marginal"].sum() * 0.3**2 == pytest.approx(chances[2:].sum(), abs=1e-13)
    assert chart.sum() * 0.3**3 == pytest.approx(math.factorial(3) * chances[3:4].sum(), abs=1e-12)
    assert np.allclose(chart, chart.swapaxes(0, 1)) and np.allclose(chart, chart.swapaxes(1, 2))
    assert np.allclose(result["pair_density"], result["pair_density"].values.T)
    if "doublet_density" in result:
        assert np.allclose(result["density"], result["singlet_density"] + 2 * result["doublet_density"])


@settings(max_examples=20)
@given(MODELS, FOUNDERS)
def test_closure_is_the_hierarchy_while_all_are_in_view(solved, model, initial):
    keys = {"end": 1, "initial": initial, "output": OUTPUT, "grid": {"step": 1 / 3, "max_population": 3}, "order": 3}
    full, closed = (solved(model, method, **keys) for method in ("hierarchy", "closure"))
    for name in ("probability", "lost", "density", "pair_density", "f3", "birth_flux"):
        ours, theirs = closed[name].fillna(0), full[name].sel({"n": closed["n"]} if name == "probability" else {})
        np.testing.assert_allclose(ours, theirs, atol=1e-11, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("births", [{"birth": "2 * a * (n < 6)"}, {"pair_birth": "a * a2 * (n < 6)"}])
def test_closure_approaches_the_hierarchy(solved, births):
    keys = {"initial": {"ages": [0.1, 0.6]}, "grid": {"step": 0.4}}
    full = solved(births | {"death": "0.4 * a"}, "hierarchy", **keys)["probability"]
    runs = (solved(births | {"death": "0.4 * a"}, "closure", order=order, **keys) for order in (2, 3, 4, 5))
    gaps = [float(abs(run["probability"] - full).max()) for run in runs]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < gaps[0] / 30


@pytest.mark.parametrize(
    "method", ["hierarchy", "closure", "moments", "meanfield", "branching", "master", "montecarlo"]
)
@pytest.mark.parametrize("count", [0, 3])
def test_the_count_is_kept_when_nothing_happens(solved, method, count):
    result = solved(
        {}, method, initial={"count": count, "age": {"distribution": "exponential", "scale": 1}}, replicates=100
    )
    assert result["mean"].values == pytest.approx(count, abs=1e-11)


@pytest.mark.parametrize("method", ["hierarchy", "closure", "montecarlo"])
def test_threads_do_not_change_the_numbers(solved, method):
    model = {"birth": "a * max(0, 1 - n / 5)", "death": "0.3 * a"}
    keys = {"grid": {"step": 0.1}, "order": 3, "replicates": 150_000}
    one, three = (solved(model, method, threads=threads, **keys) for threads in (1, 3))
    assert one.equals(three)
