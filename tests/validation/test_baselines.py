"""Each baseline of the benchmarks gives the right answer, and the table judges fairly."""

import math
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from agegrid import exact
from validation.benchmarks import accuracy, against_peers, cases, in_space, main, table
from validation.benchmarks.baselines import simulation_loops, sparse_cohorts
from validation.benchmarks.timing import solve

CAPACITY, END, REPLICATES = 3, 3, 100_000


@pytest.fixture(scope="module")
def chances():
    return sparse_cohorts.size_distribution(CAPACITY, END, 1e-7)


def test_sparse_scheme_gives_the_survival_of_a_founder_with_no_room_to_breed():
    alive = sparse_cohorts.size_distribution(1, 4, 1e-7)[:, 1]
    np.testing.assert_allclose(alive, np.exp(-0.1 * np.arange(5) ** 2), atol=1e-8)


def test_sparse_scheme_agrees_with_the_hierarchy(chances):
    keys = cases.changed(cases.AGEING_CAPACITY, parameters={"K": CAPACITY}, time={"end": END})
    assert accuracy.true_error(solve(keys), chances) < 1e-6


def test_loop_for_small_populations_samples_the_distribution(chances):
    times = np.arange(END + 1.0)
    counts = simulation_loops.small_populations(np.random.default_rng(1), REPLICATES, CAPACITY, times)
    assert (counts.sum(axis=1) == REPLICATES).all()
    np.testing.assert_allclose(counts / REPLICATES, chances, atol=2 / math.sqrt(REPLICATES))


def test_loop_for_large_populations_samples_the_distribution(chances):
    sizes, events = simulation_loops.large_populations(np.random.default_rng(1), REPLICATES, 1, CAPACITY, END)
    np.testing.assert_allclose(np.bincount(sizes) / REPLICATES, chances[-1], atol=2 / math.sqrt(REPLICATES))
    # With one place, the only possible event is the founder's death.
    sizes, events = simulation_loops.large_populations(np.random.default_rng(1), 1000, 1, 1, END)
    assert events == (sizes == 0).sum() > 0


@pytest.mark.skipif(not find_spec("pde"), reason="py-pde is not installed")
def test_py_pde_gives_the_mean():
    # Compiling would take far longer than this small grid does, and numba is turned off only at import.
    code = "from with_py_pde import compiled_mean; print(compiled_mean(400, 2)())"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(sparse_cohorts.__file__).parent,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    mean = float(solve(cases.changed(cases.MCKENDRICK, time={"end": 2}))["mean"][-1])
    assert float(printed) == pytest.approx(mean, rel=1e-3)


@pytest.mark.skipif(not find_spec("pde"), reason="py-pde is not installed")
def test_py_pde_gives_the_mean_in_space():
    code = "from py_pde_in_space import compiled_mean; print(compiled_mean(100, 12, 1)(1))"
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(sparse_cohorts.__file__).parent,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    keys = cases.changed(in_space.HOSTILE_GRADIENT, time={"end": 1}, solver={"tolerance": 1e-3})
    assert float(printed) == pytest.approx(float(solve(keys)["mean"][-1]), rel=3e-3)


def test_birdepy_gives_the_logistic_chain():
    pytest.importorskip("birdepy")
    from validation.benchmarks.baselines.with_birdepy import size_distribution

    truth = exact.erlang_chain(2, phases=1, phase_rate=0.5, founders=3, top=10, birth=lambda n, t: 1.2 * (1 - n / 10))
    np.testing.assert_allclose(size_distribution(1.2, 0.5, 10, 3, 2), truth[0], atol=1e-10)


def test_a_missing_peer_is_skipped_by_name(monkeypatch, tmp_path):
    monkeypatch.setattr(against_peers, "find_spec", lambda name: None)
    assert main(["--only", "py_pde", "birdepy", "--out", str(tmp_path)]) == 0
    written = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert "skipped: py-pde" in written
    assert "skipped: BirDePy" in written


def test_a_target_needs_both_the_speed_and_the_right_answer():
    row = table.speed_up("work", 20.0, 1.0, target=10, stretch=30)
    assert (row.target.met, row.stretch.met) == (True, False)
    for error in (1e-3, math.nan):
        assert not table.speed_up("work", 20.0, 1.0, target=10, check=table.within(error, 1e-6)).target.met
