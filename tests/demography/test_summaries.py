import numpy as np
import pytest
from scipy import optimize

import agegrid
from agegrid.demography.summaries import summaries

AGEING = {"birth": "1.5 * a * exp(-a / 2)", "death": "0.2 * a"}


@pytest.mark.parametrize("fertility", [0.1, 0.004], ids=["growing", "shrinking"])
def test_a_fertile_window_that_misses_every_grid(solved, fertility):
    first, last, death = 19.317, 44.871, 0.03
    result = solved({"birth": f"{fertility} * ({first} <= a < {last})", "death": death}, "meanfield", end=3)

    def births(growth):
        return fertility * (np.exp(-(death + growth) * first) - np.exp(-(death + growth) * last)) / (death + growth)

    assert result["net_reproduction"] == pytest.approx(births(0), rel=1e-8)
    assert result["growth_rate"] == pytest.approx(
        optimize.brentq(lambda r: births(r) - 1, -1, 1.01, xtol=1e-14), rel=1e-7
    )
    assert result["life_expectancy"] == pytest.approx(1 / death, rel=1e-8)
    assert result["generation_time"] == pytest.approx(-np.log(births(1e-6) / births(-1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(("birth", "death"), [(1, 0.4), (0.1, 1), (0.5, 0.5)])
@pytest.mark.parametrize("reproduction", ["budding", "fission"])
def test_constant_rates(solved, birth, death, reproduction):
    result = solved(
        {"birth": birth, "death": death, "reproduction": reproduction}, "meanfield", output={"age_step": 0.5}
    )
    renewal = birth * (2 if reproduction == "fission" else 1)
    assert result["growth_rate"] == pytest.approx(birth - death, abs=1e-8)
    assert result["ultimate_extinction"] == pytest.approx(min(1, death / birth), abs=1e-7)
    assert result["stable_age"].values[0] == pytest.approx(-np.expm1(-renewal / 2) * 2, rel=1e-7)
    assert result["reproductive_value"].values == pytest.approx(1, rel=1e-7)


def test_what_is_undefined_is_nan(solved):
    result = solved({"death": "a"}, "meanfield")
    assert np.isnan(result["growth_rate"]) and np.isnan(result["generation_time"])
    assert result["life_expectancy"] == pytest.approx(np.sqrt(np.pi / 2), rel=1e-9)


def test_discounted_reproductive_value_is_a_martingale(solved):
    result = solved(
        AGEING, "montecarlo", end=4, times=[1.005, 2.005, 3.005], output={"age_step": 0.01}, replicates=200_000
    )
    total = (result["density"] * result["reproductive_value"]).sum("age") * 0.01
    discounted = (total * np.exp(-result["growth_rate"] * result["t"])).values
    # The value of one line varies about as its size does. Cells of 0.01 shift a founder on an edge by 0.003.
    assert (abs(discounted - 1) <= 5 * (result["mean_stderr"] / result["mean"]).values + 0.004).all()


def test_leslie_eigenvalue_tends_to_the_growth_rate(case_of):
    case = case_of(AGEING, "meanfield")
    growth = float(agegrid.solve(case)["growth_rate"])
    rates = [np.log(np.linalg.eigvals(agegrid.leslie_matrix(case, step)).real.max()) / step for step in (0.4, 0.2, 0.1)]
    errors = abs(np.array(rates) - growth)
    assert (errors[1:] < errors[:-1] / 3).all() and errors[-1] < 2e-3


@pytest.mark.parametrize(
    ("birth", "death", "end"), [(1000, 2000, 1000), (1, 0.5, 1e7), (1e6, 0, 1e3), (3e-4, 1e-4, 1e14), (1e9, 2e9, 1)]
)
def test_summaries_do_not_depend_on_the_length_of_the_run(case_of, birth, death, end):
    found = summaries(case_of({"birth": birth, "death": death}, end=end))
    assert found["growth_rate"] == pytest.approx(birth - death, rel=1e-8)
    assert found["net_reproduction"] == pytest.approx(birth / death if death else np.inf, rel=1e-8)
    assert found["ultimate_extinction"] == pytest.approx(min(1, death / birth), abs=1e-8)


@pytest.mark.parametrize(("birth", "death"), [("exp(-a)", "3 / (1 + a)"), ("0.5 * exp(-a) * (1 + a)^-2", 0.1)])
def test_there_is_no_growth_rate_where_the_renewal_equation_has_no_root(case_of, birth, death):
    assert np.isnan(summaries(case_of({"birth": birth, "death": death}))["growth_rate"])


def test_a_leslie_step_of_many_generations_is_refused(case_of):
    with pytest.raises(agegrid.CaseError, match="step"):
        agegrid.leslie_matrix(case_of({"birth": 1e6, "death": 1}), 0.5, 3)
