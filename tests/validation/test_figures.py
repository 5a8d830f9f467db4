"""The figure scripts run, and the numbers behind their panels agree with closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import expm_multiply

from agegrid import exact
from agegrid.plots.style import age_edges
from validation import figure_3, figure_4
from validation.chapter import run_alone


def run_quickly(script, directory):
    """Run a script whole, and keep the results that it drew."""
    drawn, draw = [], script.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(script, "draw", lambda results: drawn.extend(results) or draw(results))
        assert run_alone(script.study, ["--quick", "--out", str(directory)]) == 0
    (picture,) = directory.iterdir()
    assert picture.read_bytes().startswith(b"\x89PNG")
    return drawn


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return run_quickly(figure_3, tmp_path_factory.mktemp("figure_3"))


@pytest.fixture(scope="module")
def columns(tmp_path_factory):
    return run_quickly(figure_4, tmp_path_factory.mktemp("figure_4"))


def test_pure_death_panels_are_binomial_with_independent_gamma_ages(rows):
    row = rows[0]
    times, edges = row.solved["t"].values, age_edges(row.solved)
    survival = np.exp(-(times**2) / 2) * (4 / (4 + times)) ** 4
    chances = stats.binom.pmf(np.arange(11), 10, survival[:, None])
    np.testing.assert_allclose(row.solved["probability"], chances, atol=1e-5)
    # Surviving to t = 2 tilts the founders' ages from the rate 4 to the rate 6.
    ages = np.diff(stats.gamma.cdf(edges - 2, 4, scale=1 / 6)) / np.diff(edges)
    for size in row.process.sizes:
        assert row.weight(size) == pytest.approx(chances[-1, size], rel=2e-3, abs=0)
        np.testing.assert_allclose(row.solved["marginal"][-1, size] / chances[-1, size], ages, atol=0.02)
    pairs = row.solved["pair_marginal"][-1] / chances[-1, 2:].sum()
    np.testing.assert_allclose(pairs, np.outer(ages, ages), atol=0.04)
    assert row.runs_ending_at(9) == 0


def test_budding_panels_obey_the_master_equation(rows):
    row, sizes = rows[1], np.arange(6)
    births, edges = sizes * (1 - sizes / 5), age_edges(row.solved)
    generator = np.diag(births[:-1], -1) - np.diag(births)
    # The dense expm loses digits on a triangular matrix whose neighbouring rates differ only by rounding.
    chances = np.array([expm_multiply(generator * time, np.eye(6)[1]) for time in row.solved["t"].values])
    np.testing.assert_allclose(row.solved["probability"], chances, atol=1e-6)
    for size in row.process.sizes:
        shares = row.solved["marginal"].values[-1, size] * np.diff(edges) / chances[-1, size]
        assert shares.sum() == pytest.approx(1, abs=1e-5)
        assert shares[edges[:-1] >= 5].sum() == pytest.approx(1 / size, abs=1e-4)  # only the founder
        assert row.runs_ending_at(size) == pytest.approx(20_000 * chances[-1, size], abs=300)


def test_division_panels_agree_with_the_closed_forms(columns):
    assert [column.shape for column in columns] == [1, 10, 100]
    for column in columns:
        mean_error, density_error = figure_4.errors(column)
        assert mean_error < 1e-6
        assert density_error < 1e-3
        last = column.simulated.isel(t=-1)
        truth = exact.division_mean_series(float(last["t"]), column.shape)
        assert abs(last["mean"] - truth) < 5 * last["mean_stderr"] + 0.01
        assert (column.simulated["path_size"].diff("t") >= 0).all()
