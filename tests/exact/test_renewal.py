import math

import numpy as np
import pytest
from scipy import integrate

from agegrid import exact
from agegrid.case.case import Case
from agegrid.errors import Refusal


def check(form, name, truth):
    """The error estimate covers the true error, and is small."""
    assert abs(form.fields[name] - truth).max() <= form.errors[name] <= 1e-8 * np.max(truth)


def test_fertility_that_rises_with_age():
    # B = t + t * B gives sinh t.
    case = Case(model={"birth": "a", "death": 0.3}, time={"end": 3, "every": 1}, output={"age_step": 0.5})
    form, t = exact.volterra(case), case.times
    check(form, "birth_flux", np.sinh(t) * np.exp(-0.3 * t))
    check(form, "mean", np.cosh(t) * np.exp(-0.3 * t))
    counts = -np.diff(np.cosh(np.maximum(t[:, None] - case.age_edges, 0))) + np.eye(7)[::2]
    check(form, "density", counts * np.exp(-0.3 * t[:, None]) / 0.5)


def test_late_maturity():
    case = Case(model={"birth": "2 * (a >= 0.37)"}, time={"end": 3, "every": 0.5})
    truth = sum((2 * np.maximum(case.times - 0.37 * k, 0)) ** k / math.factorial(k) for k in range(10))
    check(exact.volterra(case), "mean", truth)


def test_max_age():
    case = Case(model={"birth": 1.5, "max_age": 1}, time={"end": 1.8, "times": [0.5, 1]})
    t = case.times
    truth = np.exp(1.5 * t) - (t >= 1) * np.exp(1.5 * (t - 1)) * (1 + 1.5 * (t - 1))
    form = exact.volterra(case)
    check(form, "mean", truth)
    assert form.errors["birth_flux"] >= 1.5  # the founder dies at an output time


def test_a_stable_age_distribution_with_a_hazard_that_is_unbounded_at_max_age():
    birth = 1 / integrate.quad(lambda a: (1 - a) * np.exp(-a), 0, 1)[0]
    case = Case(
        model={"birth": birth, "death": "1 / (1 - a)", "max_age": 1},
        initial={"age": {"density": "(1 - a) * exp(-a)", "range": [0, 1]}},
        time={"end": 1.2},
    )
    check(exact.volterra(case), "mean", np.exp(case.times))


def test_rates_in_both_age_and_time():
    case = Case(model={"birth": "a", "death": lambda a, t: 0 * a + t}, time={"end": 2, "every": 1})
    check(exact.volterra(case), "mean", np.cosh(case.times) * np.exp(-(case.times**2) / 2))


@pytest.mark.parametrize("shape", [0.5, 100])
def test_gamma_division(shape):
    model = {"reproduction": "fission", "birth": f"gamma_hazard(a, {shape}, 1 / {shape})"}
    case = Case(model=model, time={"end": 2.2}, output={"age_step": 1})
    check(exact.volterra(case), "mean", exact.division_mean_series(case.times, shape))


def test_twin_pairs():
    case = Case(model={"reproduction": "fission", "birth": 1}, initial={"count": 0, "twins": [0.3]}, time={"end": 1})
    pairs = exact.volterra(case).fields["doublet_density"] @ np.diff(case.age_edges)
    # Y' = 2 e^t - 2 Y
    np.testing.assert_allclose(pairs, (2 * np.exp(case.times) + np.exp(-2 * case.times)) / 3, rtol=1e-10)


@pytest.mark.parametrize("model", [{"death": "n"}, {"pair_birth": 1}, {"birth": "a < t / 2"}])
def test_refusals(model):
    with pytest.raises(Refusal):
        exact.volterra(Case(model=model, time={"end": 1}))
