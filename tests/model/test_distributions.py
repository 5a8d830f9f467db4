import numpy as np
import pytest
from scipy import stats

from agegrid.model.distributions import Named

PAIRS = [
    (Named("gamma", 4.0, 0.0, 0.25), stats.gamma(4, scale=0.25)),
    (Named("gamma", 0.4, 0.0, 3.0), stats.gamma(0.4, scale=3)),
    (Named("exponential", None, 0.0, 2.0), stats.expon(scale=2)),
    (Named("uniform", None, 1.0, 2.0), stats.uniform(1, 2)),
    (Named("weibull", 2.5, 0.0, 1.5), stats.weibull_min(2.5, scale=1.5)),
    (Named("lognormal", 0.6, 0.0, 1.2), stats.lognorm(0.6, scale=1.2)),
    (Named("normal", None, 2.0, 0.7), stats.norm(2, 0.7)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_named_distributions_are_scipys(ours, theirs):
    ages, shares = np.array([-1, 0, 1e-9, 0.3, 1, 2.9, 3, 12.0]), np.array([0, 1e-15, 0.2, 0.9, 1])
    for name, points in {"pdf": ages, "cdf": ages, "sf": ages, "ppf": shares, "isf": shares}.items():
        assert getattr(ours, name)(points) == pytest.approx(getattr(theirs, name)(points), rel=1e-10), name
    assert ours.cdf(np.inf) == 1 and ours.support() == theirs.support()
    assert (ours.rvs(5, np.random.default_rng(1)) == theirs.rvs(5, random_state=np.random.default_rng(1))).all()
