import numpy as np
import pytest
from scipy import integrate, special, stats

from agegrid.errors import CaseError, Refusal
from agegrid.exact import erlang_chain


def test_pure_death_is_binomial_down_to_tiny_chances():
    times = np.array([2.0, 0.0, 0.05])
    found = erlang_chain(times, phases=3, phase_rate=2.0, founders=6, top=6)
    dead = stats.gamma.cdf(times, 3, scale=0.5)[:, None]
    exact = stats.binom.pmf(6 - np.arange(7), 6, dead)
    assert exact[2, 0] < 1e-22
    np.testing.assert_allclose(found, exact, rtol=1e-11)


def test_births_beyond_the_top_are_lost():
    found = erlang_chain([1.0], phases=1, phase_rate=0, founders=1, top=5, birth=lambda n, t: 1.5)[0]
    np.testing.assert_allclose(found, stats.geom.pmf(np.arange(6), np.exp(-1.5)), rtol=1e-12)


def test_seasonal_immigrants_are_poisson():
    found = erlang_chain(
        [2.0], phases=2, phase_rate=3.0, founders=0, top=26, immigration=lambda n, t: 1 + np.sin(3 * t)
    )[0]
    mean = integrate.quad(lambda s: (1 + np.sin(3 * s)) * special.gammaincc(2, 3 * (2 - s)), 0, 2)[0]
    exact = stats.poisson.pmf(np.arange(16), mean)
    assert exact[-1] < 1e-14
    np.testing.assert_allclose(found[:16], exact, rtol=1e-9)


@pytest.mark.parametrize("breaks", [(), (0.4,)])
def test_a_rate_that_jumps_in_time(breaks):
    found = erlang_chain(
        [1.0],
        phases=1,
        phase_rate=0,
        founders=3,
        top=3,
        death=lambda n, t: 2 if t > 0.4 else 0,
        breaks=breaks,
    )
    np.testing.assert_allclose(found[0], stats.binom.pmf(np.arange(4), 3, np.exp(-1.2)), rtol=1e-10)


def test_stiff_rates_reach_detailed_balance():
    found = erlang_chain([5.0], phases=1, phase_rate=1e8, founders=0, top=20, immigration=lambda n, t: 1e8 * (n < 20))[
        0
    ]
    np.testing.assert_allclose(found, stats.poisson.pmf(np.arange(21), 1), rtol=1e-11)


def test_stiff_rates_that_change_in_time():
    found = erlang_chain(
        [1.0], phases=1, phase_rate=0, founders=0, top=1,
        immigration=lambda n, t: 1e6 * (n < 1) * t, death=lambda n, t: 1e6 * (2 - t),
    )  # fmt: skip
    # p' = 1e6 (t - 2p) lags t/2 by its relaxation time.
    assert found[0, 1] == pytest.approx(0.5 - 0.25e-6, abs=1e-10)


def test_pair_births_wait_for_each_pair():
    found = erlang_chain([0.7], phases=1, phase_rate=0, founders=2, top=3, pair_birth=lambda n, t: 1.0)[0]
    np.testing.assert_allclose(found[2:], [np.exp(-0.7), (np.exp(-0.7) - np.exp(-2.1)) / 2], rtol=1e-12)


def test_fission_gives_the_renewal_mean():
    found = erlang_chain(
        [1.0], phases=3, phase_rate=3.0, founders=1, top=30, offspring=(0, 0, 1), divides=lambda n, t: 1.0
    )[0]
    k = np.arange(1, 30)
    assert found @ np.arange(31) == pytest.approx(1 + 2.0 ** (k - 1) @ special.gammainc(3 * k, 3), abs=1e-11)


def test_bad_input_is_refused():
    with pytest.raises(CaseError, match="n = 4"):
        erlang_chain([1], phases=1, phase_rate=1, founders=1, top=5, birth=lambda n, t: 3 - n)
    with pytest.raises(CaseError, match="founders"):
        erlang_chain([1], phases=1, phase_rate=1, founders=6, top=5)
    with pytest.raises(Refusal, match="states"):
        erlang_chain([1], phases=20, phase_rate=1, founders=1, top=100)
