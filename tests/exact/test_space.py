"""The exact answers in space, against each other and against figures worked out in other ways."""

from itertools import combinations

import numpy as np
import pytest
from scipy import integrate, stats

from agegrid import Case, exact

SERIES, SPECTRAL, BACKWARD, RING = "Volterra", "spectral elements", "backward equation", "branching on a ring"
AGEING = {"birth": "1.5 * (a >= 0.5)", "death": "0.3 * a"}
UNIFORM = {"age": {"distribution": "uniform", "low": 0.25, "high": 0.75}}
TWINS = {"count": 1, "twins": [0.25]}


def case_in(model, initial=None, end=1, cells=10, output=None, **space):
    return Case(
        model=model,
        initial=initial,
        space={"x": [-1, 1], "diffusion": 0.2} | space,
        time={"end": end},
        grid={"cells": cells},
        output={"age_step": 0.25} | (output or {}),
    )


def forms_of(case):
    return {form.name: form for form in exact.closed_forms(case)}


@pytest.mark.parametrize(
    ("model", "initial", "space"),
    [
        (AGEING, {"position": 0.3}, {"boundary": "absorbing", "drift": -0.4}),
        (AGEING, {"position": {"density": "x > 0.1"}} | UNIFORM, {"drift": 0.5}),
        (AGEING | {"reproduction": "fission"}, {"position": -1} | TWINS, {"boundary": "periodic", "drift": 0.7}),
    ],
)
def test_series_and_spectral_elements_agree(model, initial, space):
    forms = forms_of(case_in(model, initial, **space))
    assert {SERIES, SPECTRAL} <= set(forms)
    for first, second in combinations(forms.values(), 2):
        for key in first.fields.keys() & second.fields.keys():
            allowed = first.errors[key] + second.errors[key]
            assert abs(first.fields[key] - second.fields[key]).max() <= allowed < 1e-4


@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
def test_far_from_the_edges_a_path_is_gaussian(boundary):
    edges = np.linspace(-3, 3, 31)
    expected = np.diff(stats.norm.cdf(edges, 0.2 + 0.4 * 0.5, np.sqrt(2 * 0.1 * 0.5)))
    assert exact.cell_chances(0.2, 0.5, edges, 0.1, 0.4, boundary)[0] == pytest.approx(expected, abs=1e-10)


def test_a_river_in_two_dimensions():
    space = {"x": [0, 2], "y": [0, 1], "boundary": "absorbing", "diffusion": 0.05, "drift": [0.3, 0]}
    form = forms_of(case_in({"birth": "1", "death": "0.2 * (1 + 0 * a)"}, {"position": [0.7, 0.5]}, 2, **space))[SERIES]
    assert form.fields["mean"][-1] == pytest.approx(2.1315476055, rel=1e-9)
    assert form.fields["density"][-1].sum() * 0.25 * 0.2 * 0.1 == pytest.approx(2.1315476055, rel=1e-9)


def test_diffusion_that_depends_on_age_spreads_a_cohort_by_its_integral():
    case = case_in({"death": 0.5}, {"position": {"density": "1 + sin(pi * x / 2)"}}, diffusion="0.1 + a * (a < 0.5)")
    edges, decay = case.cell_edges[0], np.exp(-((np.pi / 2) ** 2) * (0.1 + 0.125))
    expected = np.exp(-0.5) / 2 * np.diff(edges - 2 / np.pi * decay * np.cos(np.pi * edges / 2))
    forms = forms_of(case)
    assert "density" not in forms[SERIES].fields
    assert forms[SPECTRAL].fields["density"][-1].sum(axis=0) * 0.25 * 0.2 == pytest.approx(expected, abs=1e-9)


def test_closed_edges_keep_what_has_no_position():
    model = {"birth": "max(0, 1 - n / 4)", "death": 0.3, "immigration": "0.2 * (n < 4)"}
    (form,), (plain,) = exact.closed_forms(case_in(model)), exact.closed_forms(Case(model=model, time={"end": 1}))
    assert form.fields["probability"] == pytest.approx(plain.fields["probability"], abs=1e-14)
    assert not exact.closed_forms(case_in(model, boundary="absorbing"))
    assert not exact.closed_forms(case_in(model | {"death": "0.3 * x^2"}))


def test_pairs_on_a_ring_match_their_fourier_series():
    initial, space = {"count": 3, "age": 0.3}, {"boundary": "periodic", "diffusion": 0.02, "drift": 1}
    case = case_in({"birth": 1, "death": 0.4}, initial, output={"pairs": True}, **space)
    forms, k = forms_of(case), np.pi * np.arange(1, 4000, 2)
    pairs = forms[RING].fields["pair_density"][-1] * (0.25 * 0.2) ** 2
    mean, variance = (forms["linear birth and death"].fields[name][-1] for name in ("mean", "variance"))
    assert pairs.sum() == pytest.approx(variance + mean**2 - mean, rel=1e-9)
    # Both in the left half: a quarter of all pairs, and more from each odd mode.
    related = 2 * mean * np.expm1(0.6 - 2 * 0.02 * k**2) / (0.6 - 2 * 0.02 * k**2)
    assert pairs[:, :, :5, :5].sum() == pytest.approx(pairs.sum() / 4 + (2 * related / k**2).sum(), rel=1e-8)


def test_pairs_on_a_torus_have_the_ages_of_the_yule_process():
    initial, output = {"ages": [0, 0.3]}, {"pairs": True}
    case = case_in({"birth": 0.8}, initial, 1, [3, 2], output, y=[0, 1], boundary="periodic", diffusion=0)
    plain = Case(model={"birth": 0.8}, initial=initial, time={"end": 1}, output=output | {"age_step": 0.25})
    by_age = forms_of(case)[RING].fields["pair_density"].sum(axis=(3, 4, 5, 6)) / 9
    assert by_age == pytest.approx(forms_of(plain)["Yule-Furry"].fields["pair_density"], abs=1e-9)


def test_extinction_in_a_patch_settles_at_its_closed_form():
    length = exact.critical_patch_size(0.8, 0.2)
    assert length == pytest.approx(np.pi / 2)
    assert exact.critical_patch_size(0.8, 0.2, 0.8) > 1e6
    assert exact.patch_extinction(0.7, 0.999 * length, 1, 0.2, 0.2) == 1
    assert exact.patch_extinction([0, 50], 100, 1, 0.2, 0.2) == pytest.approx([1, 0.2], abs=1e-9)
    case = case_in({"birth": 1, "death": 0.2}, {"count": 2, "position": 0.4}, 60, boundary="absorbing")
    settled = forms_of(case)[BACKWARD].fields["extinction"][-1]
    assert settled == pytest.approx(exact.patch_extinction(1.4, 2, 1, 0.2, 0.2) ** 2, abs=1e-7)


def test_immigrants_between_lethal_edges_are_poisson():
    case = case_in({"death": 0.3, "immigration": 2}, {"count": 0}, boundary="absorbing", drift=0.3)
    places, weights = np.polynomial.legendre.leggauss(200)

    def alive(root):
        inside = exact.cell_chances(places, root**2, np.array([-1.0, 1.0]), 0.2, 0.3, "absorbing")[:, 0]
        return 2 * root * np.exp(-0.3 * root**2) * (weights @ inside) / 2

    mean = 2 * integrate.fixed_quad(np.vectorize(alive), 0, 1, n=6)[0]
    assert forms_of(case)[BACKWARD].fields["extinction"][-1] == pytest.approx(np.exp(-mean), abs=1e-6)
