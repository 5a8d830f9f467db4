import numpy as np
import pytest
from scipy import stats

from agegrid import exact
from agegrid.case.case import Case
from agegrid.errors import Refusal

DRAWN = {"distribution": "exponential", "scale": 1}


def test_survivors_of_unlike_founders():
    np.testing.assert_allclose(exact.survivor_distribution([0.5, 0.2], [2, 1]), [0.2, 0.45, 0.3, 0.05])


def test_immigrants_add_a_poisson_number():
    found = exact.survivor_distribution(1.0, 2, poisson_mean=3.0)
    np.testing.assert_allclose(found, stats.poisson.pmf(np.arange(len(found)) - 2, 3), rtol=1e-12)


@pytest.mark.parametrize("poisson", [False, True])
def test_pure_death_chart(poisson):
    count = {"distribution": "poisson", "mean": 3} if poisson else 3
    case = Case(model={"death": "a"}, initial={"count": count, "age": DRAWN}, time={"end": 1})
    # A survivor's starting age is exponential with rate 2.
    survival, ages = np.exp(-0.5) / 2, np.array([[1.2, 2.5], [0.9, 1.5]])
    two = stats.poisson.pmf(2, 3 * survival) if poisson else stats.binom.pmf(2, 3, survival)
    truth = 2 * two * stats.expon.pdf(ages - 1, scale=0.5).prod(axis=1)
    np.testing.assert_allclose(exact.pure_death_chart(case, ages, 1), truth, rtol=1e-11)


@pytest.mark.parametrize("model", [{"death": "n"}, {"birth": 1}])
def test_pure_death_chart_refuses_other_models(model):
    with pytest.raises(Refusal):
        exact.pure_death_chart(Case(model=model, initial={"age": DRAWN}, time={"end": 1}), [1.5], 1)
