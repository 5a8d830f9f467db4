"""Cases in which a single value's error is easy to miss, against exact answers."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import gamma, poisson

import agegrid
from agegrid.arrays import aligned
from agegrid.grid.poisson import jump_chances


def assert_within_errors(result, exact, slack=2e-10, times=2.5):
    for name, values in exact.items():
        found, error, values = aligned((result[name].values, result[name + "_error"].values, values))
        assert (abs(found - values) <= times * error + slack).all(), name


@pytest.mark.parametrize("tail", [1e-7, 1e-10, 1e-24])
def test_the_weights_of_jumps_are_chances_with_the_right_mean(tail):
    for expected in [0, *np.geomspace(1e-9, 700, 300)]:
        weights = jump_chances(expected, tail)
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1, abs=1e-14)
        assert poisson.sf(len(weights) - 1, expected) <= tail
        assert weights @ np.arange(len(weights)) == pytest.approx(expected, rel=1e-12)


def test_slow_change_among_fast_events_loses_far_less_than_the_tail():
    generator = np.array([[-20.0, 20, 0], [19, -20, 1], [0, 0, 0]])
    jump = np.eye(3) + generator / 40
    series = sum(weight * np.linalg.matrix_power(jump, k) for k, weight in enumerate(jump_chances(8, 1e-5)))
    assert abs(series - expm(generator / 5)).max() < 1e-10


@pytest.mark.parametrize(
    ("method", "fertility", "fast", "phases", "life", "founders", "end", "outputs", "tolerance"),
    [
        ("hierarchy", 40.851, 20, 3, 2.5, 1, 1.51, 2, 1.28e-5),
        ("hierarchy", 1.46, 0, 3, 1.82, 1, 3.91, 7, 2.75e-6),
        ("closure", 50.81, 24.6, 2, 2.27, 2, 1.83, 3, 2.64e-5),
    ],
    ids=["a dying population's series", "rare sizes in the first steps", "many events in a step"],
)
def test_crowded_births(solved, method, fertility, fast, phases, life, founders, end, outputs, tolerance):
    model = {
        "birth": f"{fertility} * max(0, 1 - n / 6)",
        "death": f"gamma_hazard(a, {phases}, {life / phases}) + {fast}",
    }
    times = np.linspace(0, end, outputs + 1)
    result = solved(model, method, end, {"count": founders}, times=times[1:-1].tolist(), tolerance=tolerance)
    rates = {"birth": lambda n, t: fertility * np.maximum(0, 1 - n / 6), "death": lambda n, t: fast}
    chances = agegrid.exact.erlang_chain(
        times, phases=phases, phase_rate=phases / life, founders=founders, top=6, **rates
    )
    mean = chances @ np.arange(7)
    exact = {"probability": chances, "mean": mean, "variance": chances @ np.arange(7) ** 2 - mean**2}
    assert_within_errors(result, exact)


@pytest.mark.parametrize(
    ("model", "method", "end", "initial", "times", "tolerance"),
    [
        (
            {"birth": "1.15 * (a >= 1)", "death": "weibull_hazard(a, 2.98, 1.65)"},
            *("meanfield", 4.57, {"count": 3, "age": {"distribution": "uniform", "low": 0, "high": 1}}, None, 1.2e-7),
        ),
        ({"birth": "1.84 * (a >= 1.33)", "reproduction": "fission"}, "branching", 3, None, None, 2.1e-5),
        (
            {
                "birth": "gamma_hazard(a, 5.77, 0.484)",
                "death": "0.0516 * exp(0.552 * a)",
                "reproduction": "fission",
                "immigration": 0.79,
            },
            *("moments", 4, None, [2], 8.7e-5),
        ),
    ],
    ids=["a flux that agrees by luck", "a jump beside a cell's edge", "a cell that every grid leaves empty"],
)
def test_independent_individuals(case_of, model, method, end, initial, times, tolerance):
    case = case_of(model, method, end, initial, times=times, tolerance=tolerance)
    result, forms = agegrid.solve(case), agegrid.exact.closed_forms(case)
    assert {"birth_flux", "density"} <= {name for form in forms for name in form.fields}
    for form in forms:
        for name in form.fields.keys() & result.keys():
            assert_within_errors(result, {name: form.fields[name]}, form.errors[name])


@pytest.mark.parametrize("method", ["meanfield", "moments", "branching"])
def test_a_fertile_window_at_awkward_ages_is_solved_without_aligning(case_of, method):
    # Aligned grids would need steps of 0.002.
    model, initial = {"birth": "1.67 * (0.798 <= a < 2)"}, {"age": {"distribution": "exponential", "scale": 0.6}}
    case = case_of(model, method, 4, initial, tolerance=1e-4)
    result, exact = agegrid.solve(case), agegrid.exact.volterra(case)
    assert result.attrs["grid_steps"][-1] < 400
    assert_within_errors(result, {"mean": exact.fields["mean"]}, exact.errors["mean"])


def test_the_tail_of_the_founders_ages_that_the_grid_cuts_off_is_counted(case_of):
    initial = {"age": {"distribution": "gamma", "shape": 4, "scale": 0.25}}
    case = case_of({"death": "0.2 * a"}, "meanfield", 10, initial, {"age_step": 0.25})
    exact = -np.diff(gamma.sf(case.age_edges, 4, scale=0.25)) / 0.25
    assert_within_errors(agegrid.solve(case).isel(t=0), {"density": exact}, slack=0, times=1)
