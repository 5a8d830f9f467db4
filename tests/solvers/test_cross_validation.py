"""Methods that share nothing but the model must agree."""

import math

import numpy as np
import pytest
from scipy import stats

import agegrid
from agegrid.model.rate import Rate
from agegrid.solvers.montecarlo import program
from agegrid.solvers.montecarlo.intervals import bounds
from agegrid.studies.comparisons import against_answer, against_simulation, arrays

FISSION = {"reproduction": "fission"}
UNIFORM = {"distribution": "uniform", "low": 0, "high": 1}
INTERACTING = {
    "unbounded at birth": ({"birth": "n < 3", "death": "gamma_hazard(a, 0.5, 2)"}, {"count": 2}),
    "unbounded at max_age": ({"birth": "4 * (n < 3)", "death": "1 / (1 - a)", "max_age": 1}, {"ages": [0, 0.25]}),
    "max_age off the grid": ({"birth": "1.5 * (n < 4)", "max_age": 1.137}, {"count": 2, "age": UNIFORM}),
    "litters and seasons": ({"birth": "(1 + sin(4 * t)) * (n < 3)", "death": "a", "offspring": [0.2, 0.4, 0.4]}, {}),
    "pairs and arrivals": ({"pair_birth": "a * a2 * (n < 4)", "immigration": "n < 2", "death": 0.4}, {"count": 2}),
    "age and size together": ({"birth": "exp(-a * n / 3) * (n < 4)", "death": "0.5 * (a > t / 2)"}, {"count": 2}),
    "rates in doublets": (
        FISSION | {"birth": "a * (n < 5) * (1 + doublets)", "death": "0.2 * a * (1 + singlets)"},
        {"ages": [0.5], "twins": [0.25]},
    ),
    "twins at max_age": (FISSION | {"birth": "2 * a * (n < 4)", "max_age": 1, "offspring": [0.2, 0, 0.8]}, {}),
    "triplets": (FISSION | {"birth": "2 * a * (n < 3)", "offspring": [0.1, 0.2, 0.3, 0.4]}, {}),
}


def failures(comparisons):
    assert comparisons
    return [each for each in comparisons if not each.passed]


@pytest.mark.parametrize("name", INTERACTING)
def test_hierarchy_and_closure_match_simulation(solved, name):
    model, initial = INTERACTING[name]
    keys = {"initial": initial, "output": {"pairs": True, "age_step": 0.5}, "tolerance": 5e-3, "times": [1]}
    simulation = solved(model, "montecarlo", replicates=200_000, **keys)
    # The closure's explicit steps make it slow where a hazard has no finite integral.
    for method in ["hierarchy"] if name == "unbounded at max_age" else ["hierarchy", "closure"]:
        assert not failures(against_simulation(solved(model, method, **keys), simulation)), method


def test_closure_counts_adults_where_fertility_is_late(solved):
    model = {"birth": "8 * (a >= 1) * max(0, 1 - n / 14)", "death": "6 * exp(-4 * a) + 0.1 * a"}
    result = solved(model, "closure", initial={"count": 6}, tolerance=3e-3)
    assert result.attrs["age_of_maturity"] == pytest.approx(1)
    assert not failures(against_simulation(result, solved(model, "montecarlo", initial={"count": 6})))


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ({"birth": "0.3 * a", "death": "0.5 * a", "immigration": "0.2 * t"}, {"count": 1}),
        (FISSION | {"birth": "0.3 * a", "death": "0.6 * a"}, {"count": 0, "twins": [0.5]}),
    ],
)
def test_six_methods_agree_on_a_linear_model(solved, model, initial):
    keys = {"end": 1.5, "initial": initial, "output": {"pairs": True, "age_step": 0.5}, "tolerance": 3e-4}
    results = {
        name: solved(model, name, **keys) for name in ("hierarchy", "closure", "moments", "meanfield", "branching")
    }
    simulation = solved(model, "montecarlo", **keys)
    for name, result in results.items():
        assert not failures(against_simulation(result, simulation)), name
        assert not failures(against_answer(name, arrays(results["closure"]), arrays(result))), name


@pytest.mark.parametrize("method", ["moments", "meanfield", "branching"])
def test_linear_methods_with_litters_and_a_greatest_age(solved, method):
    model = {"birth": "1 + sin(t)", "max_age": 1, "offspring": [0.3, 0.5, 0.2], "immigration": 0.5}
    initial = {"count": {"distribution": "poisson", "mean": 2}, "age": UNIFORM}
    keys = {"initial": initial, "output": {"pairs": True, "age_step": 0.5}}
    assert not failures(against_simulation(solved(model, method, **keys), solved(model, "montecarlo", **keys)))


def test_simulated_charts_match_the_hierarchy(solved):
    output = {"charts": [3], "twin_charts": [[1, 1]], "age_step": 0.5}
    model = FISSION | {"birth": "2 * a * (n < 4)", "death": 0.2}
    exact, sampled = (solved(model, method, output=output, tolerance=1e-4) for method in ("hierarchy", "montecarlo"))
    for name in ("f3", "f1_1", "birth_flux"):
        assert exact[name].max() > 0.1
        allowed = 5 * sampled[name + "_stderr"] + 3 * exact[name + "_error"] + 1e-4
        assert (abs(exact[name] - sampled[name]) <= allowed).all()


@pytest.mark.parametrize(
    "death", [lambda a: 2 * a, lambda a: {"k": 2}["k"] * math.fsum([a]), agegrid.hazard(stats.weibull_min(2))]
)
def test_python_functions_work_as_formulas_do(solved, death):
    model = {"birth": lambda n: 1.0 if n < 3 else 0.0, "death": death}
    formula = solved({"birth": "n < 3", "death": "2 * a"}, "hierarchy")
    assert np.allclose(solved(model, "hierarchy")["probability"], formula["probability"], atol=1e-7)
    assert not failures(against_simulation(formula, solved(model, "montecarlo", replicates=20_000)))


def test_an_explosion_stops_with_a_message(solved):
    with pytest.raises(agegrid.Refusal, match="explodes"):
        solved({"birth": 1}, "montecarlo", end=60, memory="20 MB")


@pytest.mark.parametrize(
    "formula",
    [
        "gamma_hazard(a, 0.4, 1) + gamma_hazard(a, 60, 0.02) + lognormal_hazard(a, 0.5, 1) / n",
        "where(a < 1 or n == 2, sin(3 * a)^2, tanh(a - 2)^3) - min(a, 1) * max(cos(a), 0)",
        "sqrt(a) * exp(-abs(a - 1)) + log(1 + a) * floor(a) + weibull_hazard(a, 0.8, n) * (a >= 2)",
    ],
)
def test_the_interpreter_and_the_bounds_agree_with_numpy(formula):
    rate, ages = Rate.read("rate", formula, ["a", "n"], {}), np.linspace(0.01, 4, 200)
    compiled, values = program.Program([rate]), rate(a=ages, n=2)
    for age, value in zip(ages, values, strict=True):
        compiled.registers[[program.AGE, program.SIZE]] = age, 2
        program.evaluate(compiled.code, *compiled.entries[0, :2], compiled.registers)
        assert compiled.registers[compiled.entries[0, 2]] == pytest.approx(value, rel=1e-11)
    low, high = bounds(rate.expression, {"a": (ages - 0.005, ages + 0.03), "n": (np.array(1.0), np.array(3.0))})
    assert (low <= values).all() and (values <= high).all()
