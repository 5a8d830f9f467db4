import numpy as np
import pytest
from scipy import integrate, special

from agegrid import exact
from agegrid.errors import CaseError

TIMES = np.array([0, 1e-6, 0.01, 0.25, 0.9, 1, 2.5, 5])


@pytest.mark.parametrize("shape", [0.5, 0.9, 1, 1.3, 2 - 1e-9, 2, 2 + 1e-9, 2.5, 3, 4.001, 10, 37.7, 99.999, 100])
def test_poles_and_cut_match_the_series(shape):
    np.testing.assert_allclose(exact.division_mean(TIMES, shape), exact.division_mean_series(TIMES, shape), rtol=1e-11)
    series = exact.division_rate_series(TIMES, shape)
    np.testing.assert_allclose(exact.division_rate(TIMES, shape), series, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("shape", [0.5, 2, 7.5])
def test_ages_add_up_to_the_mean(shape):
    born = integrate.quad(lambda root: 2 * root * exact.division_density(1.5 - root**2, 1.5, shape), 0, 1.5**0.5)[0]
    assert born + special.gammaincc(shape, 1.5 * shape) == pytest.approx(exact.division_mean(1.5, shape), rel=1e-8)


def test_markov_and_galton_watson_limits():
    np.testing.assert_allclose(exact.division_mean(TIMES, 1), exact.markov_mean(TIMES), rtol=1e-13)
    between = [0.5, 1.5, 2.5, 3.5]
    np.testing.assert_allclose(exact.division_mean(between, 4000), exact.galton_watson_mean(between), rtol=1e-9)


@pytest.mark.parametrize(("t", "shape"), [(-1, 2), (1, 0), (np.nan, 2)])
def test_bad_input(t, shape):
    with pytest.raises(CaseError):
        exact.division_mean(t, shape)
