"""The heat kernel, and its action on packed states."""

from functools import reduce
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agegrid.grid.heat import heat_kernel
from agegrid.grid.shuffle import Shuffle
from agegrid.grid.sites import Sites
from agegrid.grid.tuples import Tuples

SCALES = st.sampled_from([0, 1e-9, 1e-3, 0.3, 10, 1e6])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.sampled_from(["reflecting", "periodic", "absorbing"]), SCALES, SCALES, st.booleans())
def test_kernel_is_positive_and_conservative(cells, boundary, diffusion, speed, leftwards):
    kernel = heat_kernel(cells, 1 / cells, boundary, diffusion, -speed if leftwards else speed, 0.1)
    assert kernel.min() >= 0
    assert kernel.sum(axis=0).max() <= 1 + 1e-14
    assert boundary == "absorbing" or kernel.sum(axis=0) == pytest.approx(1, abs=1e-14)


def test_a_step_that_diffuses_less_than_a_cell_has_the_right_moments():
    spread, x = heat_kernel(21, 0.1, "periodic", 0.01, 0.0, 0.02)[:, 10], 0.1 * (np.arange(21) - 10)
    assert spread @ x**2 == pytest.approx(2 * 0.01 * 0.02, rel=1e-10)
    assert heat_kernel(21, 0.1, "periodic", 0.01, 0.7, 0.02)[:, 10] @ x == pytest.approx(0.7 * 0.02, rel=1e-10)


def test_drift_between_walls_settles_to_the_exponential():
    profile = np.exp(2.0 * (np.arange(8) + 0.5) / 8 / 0.1)
    assert heat_kernel(8, 1 / 8, "reflecting", 0.1, 2.0, 50)[:, 0] == pytest.approx(profile / profile.sum())


def test_sites_past_sixteen_bits_keep_their_numbers():
    assert (Tuples(70_000, 1).listed(1)[:, 0] == np.arange(70_000)).all()


@pytest.mark.parametrize("of_multisets", [False, True])
def test_shuffle_is_the_kernel_on_each_axis_of_the_dense_tensor(of_multisets):
    random, order = np.random.default_rng(1), 4
    sites = Sites(np.arange(2), np.zeros(2, int), np.full(2, order), np.zeros(2), np.zeros(0, int)).over_cells(3)
    tuples, kernels = Tuples(6, order), {0: random.random((3, 3)), 3: random.random((3, 3))}
    listed, repeats = tuples.listed(order), tuples.repeats[tuples.of_size(order)] if of_multisets else 1
    values, tensor = random.random(len(listed)), np.zeros((6,) * order)
    for axes in permutations(range(order)):
        tensor[tuple(listed.T[list(axes)])] = values * repeats
    whole = np.block([[kernels[0], np.zeros((3, 3))], [np.zeros((3, 3)), kernels[3]]])
    expected = reduce(lambda part, _: np.tensordot(part, whole, axes=(0, 1)), range(order), tensor)

    Shuffle(tuples.members, tuples.of_size(order), sites).apply(values[:, None], kernels, of_multisets)
    assert values * repeats == pytest.approx(expected[tuple(listed.T)], rel=1e-12)
