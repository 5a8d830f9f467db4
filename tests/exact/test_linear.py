import numpy as np
import pytest
from scipy import integrate, linalg, stats

from agegrid import exact


def master_equation(t, birth, death, founders, top):
    n = np.arange(top + 1.0)
    generator = np.diag(birth * n[:-1], -1) + np.diag(death * n[1:], 1) - np.diag((birth + death) * n)
    return linalg.expm(generator * t)[:, founders]


@pytest.mark.parametrize(
    ("birth", "death"), [(1, 0.4), (0.7, 0.7), (0.7, 0.7 + 1e-13), (0.2, 1), (0, 1), (1, 0), (0, 0)]
)
def test_birth_and_death_solve_the_master_equation(birth, death):
    truth, n = master_equation(0.8, birth, death, 3, 100), np.arange(101)
    np.testing.assert_allclose(exact.birth_death_distribution(0.8, birth, death, 3, top=100), truth, atol=1e-14)
    assert exact.birth_death_mean(0.8, birth, death, 3) == pytest.approx(truth @ n, rel=1e-11)
    variance = truth @ (n - truth @ n) ** 2
    assert exact.birth_death_variance(0.8, birth, death, 3) == pytest.approx(variance, rel=1e-11)


def test_thousands_of_founders():
    chances, n = exact.birth_death_distribution(1, 1, 1, 2000, top=3000), np.arange(3001)
    assert chances.min() >= 0
    np.testing.assert_allclose([chances.sum(), chances @ n, chances @ (n - 2000) ** 2], [1, 2000, 4000], rtol=1e-11)


def test_long_runs_reach_the_ultimate_extinction():
    np.testing.assert_allclose(exact.birth_death_distribution(1e4, 2, 1, 2, top=2), [0.25, 0, 0])
    np.testing.assert_allclose(exact.birth_death_distribution(1e4, 1, 2, 2, top=2), [1, 0, 0])


def test_yule_sizes_solve_the_master_equation():
    found = exact.yule_distribution(np.arange(41), 0.9, 1.3, 2)
    np.testing.assert_allclose(found, master_equation(0.9, 1.3, 0, 2, 40), atol=1e-14)


@pytest.mark.parametrize(("low", "high"), [(0.2, 0.7), (0.5, 1.6), (1.2, 2), (0, np.inf)])
def test_yule_windows_match_simulation(low, high):
    generator, runs = np.random.default_rng(1), 100_000
    ages = [1 + generator.exponential(1 / 2, runs), 1 - generator.exponential(1 / 1.2, runs)]
    while ages[-1].max() > 0:
        ages.append(ages[-1] - generator.exponential(1 / (1.2 * len(ages)), runs))
    counts = sum((low <= age) & (age < high) for age in ages)
    squares = (counts - counts.mean()) ** 2
    assert abs(exact.yule_window_mean(low, high, 1, 1.2, 2) - counts.mean()) < 4 * stats.sem(counts)
    assert abs(exact.yule_window_variance(low, high, 1, 1.2, 2) - squares.mean()) < 4 * stats.sem(squares)


def test_yule_density_integrates_to_the_window_mean():
    found = integrate.quad(exact.yule_density, 0.5, 1.6, (1, 1.2, 2), points=[1])[0]
    assert found == pytest.approx(exact.yule_window_mean(0.5, 1.6, 1, 1.2, 2), rel=1e-12)
