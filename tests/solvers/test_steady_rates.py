"""The mean field's one row of rates by age, against rates that it must work out for every step."""

import pytest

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
