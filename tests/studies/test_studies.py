import pytest

import agegrid
from agegrid.studies.comparisons import against_simulation


def model(factor=1.0):
    return {"birth": "1.5 * a * exp(-a / 2) * max(0, 1 - n / 4)", "death": f"{0.2 * factor} * a"}


@pytest.fixture(scope="module")
def right(solved):
    return solved(model(), "hierarchy", end=4, times=[1, 2, 3], output={"pairs": True, "age_step": 0.5})


def passes(result, simulation):
    return all(each.passed for each in against_simulation(result, simulation))


def test_a_right_solver_passes_over_many_seeds(solved, right):
    keys = {"end": 4, "times": [1, 2, 3], "output": {"pairs": True, "age_step": 0.5}, "replicates": 20_000}
    assert all(passes(right, solved(model(), "montecarlo", seed=seed, **keys)) for seed in range(40))


def test_a_rate_five_percent_off_fails(solved, right):
    assert not passes(right, solved(model(1.05), "montecarlo", end=4, times=[1, 2, 3], output={"age_step": 0.5}))


def test_validate_finds_the_closed_forms_and_other_methods(case_of):
    study = agegrid.validate(case_of({"birth": 0.5, "death": 0.3}, "branching", end=1, replicates=50_000))
    against = set(study["against"].values)
    assert study.attrs["passed"] == 1
    assert {"montecarlo", "master", "moments", "closure"} <= against
    assert {form.name for form in agegrid.exact.closed_forms(case_of({"birth": 0.5, "death": 0.3}, end=1))} <= against


@pytest.mark.parametrize("method", ["hierarchy", "closure"])
def test_converge_shows_second_order_and_the_cutoff(case_of, method):
    study = agegrid.converge(case_of(model(), method))
    assert study["observed_order"].values[-1, 0] == pytest.approx(2, abs=0.1)
    assert study["cutoff_change"].values[-1] < study["cutoff_change"].values[0]
