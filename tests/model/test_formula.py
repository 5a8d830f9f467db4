import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import agegrid
from agegrid.model.expression import Steps
from agegrid.model.rate import Rate


def rate(source, **parameters):
    return Rate.read("model.birth", source, ["a", "n", "t"], parameters)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("2 * a^2", 18),
        ("-a^2", -9),
        ("2^a^2", 512),
        ("1 <= a < 3", 0),
        ("1 < a <= 3 != n", 1),
        ("a > 1 and not n > 5 or 0", 1),
        ("where(a > 5, log(-1), min(a, n, 7))", 3),
        ("floor(a / 2) + abs(-1) + cos(pi)", 1),
        ("lambda * 1e-1\n + 1", 1.2),
    ],
)
def test_formula_values(formula, value):
    assert rate(formula, **{"lambda": 2})(a=3, n=4, t=0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "distribution"),
    [
        ("gamma_hazard(a, 0.5, 2)", stats.gamma(0.5, scale=2)),
        ("gamma_hazard(a, 100, 0.01)", stats.gamma(100, scale=0.01)),
        ("weibull_hazard(a, 1.7, 2)", stats.weibull_min(1.7, scale=2)),
        ("lognormal_hazard(a, 0.6, 2)", stats.lognorm(0.6, scale=2)),
    ],
)
def test_hazards_match_scipy(formula, distribution):
    ages = np.linspace(0.01, 5, 50)
    assert rate(formula)(a=ages) == pytest.approx(agegrid.hazard(distribution)(ages), rel=1e-9)


def test_gamma_hazard_holds_where_survival_underflows():
    assert rate("gamma_hazard(a, 2, 1)")(a=5000.0) == pytest.approx(5000 / 5001, rel=1e-13)


def test_a_comparison_does_not_hide_a_nan():
    assert math.isnan(rate("max(0, log(a - 5) > 1)")(a=1.0))


def test_a_function_written_for_numbers_is_not_misread_on_arrays():
    assert rate(lambda a: np.sum([a, 1]) if np.ndim(a) == 0 else np.sum(a))(a=[1.0, 2.0]).tolist() == [2, 3]
    assert rate(lambda a, K: max(0, K - a), K=2)(a=[1.0, 3.0]).tolist() == [1, 0]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"an1.(),^*-<=[' ", "exp", "min", " if ", "not ", "__import__", "9e999"]), max_size=9))
def test_any_text_gives_a_rate_or_a_clear_error(tokens):
    try:
        assert rate("".join(tokens))(a=1.0, n=2, t=0).shape == ()
    except agegrid.CaseError as error:
        assert str(error).startswith("model.birth = ")


FORMULAS = st.recursive(
    st.sampled_from(["a", "n", "0", "0.5", "3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{} + {}", "{} - {}", "{} * {}", "({} < {})", "-({})", "max({}, {})", "table({})"]),
        inner,
        inner,
    ),
    max_leaves=10,
)


@given(FORMULAS)
def test_a_formula_means_what_it_does_in_python(formula):
    names = {"a": 0.75, "n": 2.0, "table": lambda age: 5.0 if age < 1 else 7.0}
    expected = float(eval(formula, names))
    assert rate(formula, table=Steps((1.0,), (5.0, 7.0)))(a=0.75, n=2) == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["(" * 400 + "a" + ")" * 400, "a+" * 3000 + "a", "-" * 5000 + "a", "a" * 20_000])
def test_a_huge_formula_is_refused(formula):
    with pytest.raises(agegrid.CaseError):
        rate(formula)
