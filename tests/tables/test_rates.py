"""The rates that tables give, against arithmetic and known distributions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agegrid
from agegrid.demography.summaries import summaries
from agegrid.tables.durations import estimate_hazard, time_lived


def survival(case, age, start=0):
    changes = {"initial.age": start, "time.end": age - start, "solver.method": "meanfield"}
    return float(agegrid.solve(case.with_settings(changes))["mean"][-1])


def test_an_open_last_group_is_open(table_in):
    case = table_in("age,mx\n0,0\n80,0\n85+,0.25\n")
    assert summaries(case)["life_expectancy"] - 85 == pytest.approx(4, abs=1e-6)


def test_a_high_rate_over_a_wide_group_stays_a_rate(table_in):
    assert 1 - survival(table_in("age,mx\n0-4,0.5\n5-9,0.1\n"), 5) == pytest.approx(0.917915, abs=1e-6)


def test_q_is_not_a_hazard(table_in):
    assert survival(table_in("age,qx\n0,0.5\n1,0.5\n2,0.5\n3,0.5\n", "qx"), 3) == pytest.approx(0.125, rel=1e-9)


@pytest.mark.parametrize(("kind", "values"), [("qx", "0,0.5\n1,0.5\n2,1\n"), ("lx", "0,4\n1,2\n2,1\n3,0\n4,0\n")])
def test_a_table_that_closes_keeps_its_last_finite_rate(kind, values, table_in):
    case = table_in(f"age,{kind}\n{values}", kind)
    assert summaries(case)["life_expectancy"] == pytest.approx(1 / math.log(2), rel=1e-7)
    assert survival(case, 6) == pytest.approx(2**-6)


@pytest.mark.parametrize("labels", [("15-19", "20-24"), ("15", "20"), ("15-19", "20+"), ("15-20", "20-25")])
def test_fertility_is_0_outside_its_table(labels, table_in):
    steps = table_in("age,asfr\n{},0.1\n{},0.2\n".format(*labels), "fertility").tables["rate"].steps
    assert (steps.edges, steps.values) == ((15, 20, 25), (0, 0.1, 0.2, 0))


def hazard_of(times, censored=None):
    steps = estimate_hazard(times, np.zeros(len(times), bool) if censored is None else censored).steps
    return steps, time_lived(np.array([0, *steps.edges]), np.array(steps.values))


@pytest.mark.parametrize("grid", [1e-6, 1 / 3, 3, 10])
def test_times_on_a_grid_give_a_smooth_hazard_with_their_mean(grid):
    times = (grid * np.rint(np.random.default_rng(1).weibull(3, 20_000) * 50 / grid)).round(2)
    steps, mean = hazard_of(times)
    ages = np.linspace(25, 65, 400)
    assert mean == pytest.approx(times.mean(), rel=1e-9)
    assert steps(ages) == pytest.approx(3 * ages**2 / 50**3, rel=0.15 + grid / 25)


def test_censored_times_count_only_as_time_at_risk():
    waits, limits = np.random.default_rng(2).exponential(10, (2, 20_000))
    steps, mean = hazard_of(np.minimum(waits, limits), limits < waits)
    assert steps(np.linspace(0, 15, 50)) == pytest.approx(0.1, rel=0.25)
    assert mean == pytest.approx(10, rel=0.04)


@settings(max_examples=50)
@given(st.lists(st.integers(1, 12) | st.floats(0.01, 1000), min_size=1, max_size=60))
def test_any_times_keep_their_mean(times):
    assert hazard_of(np.array(times, float))[1] == pytest.approx(np.mean(times), rel=1e-6)
